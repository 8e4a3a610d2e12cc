"""A blob for each message, built on the best reference that its node holds."""

import logging
import secrets
from collections import defaultdict
from collections.abc import Mapping, Set
from dataclasses import replace
from functools import partial
from typing import Any

from m22_flwr.adaptive import Adaptive
from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.noise import derived_seed
from m22_flwr.codecs import Codec
from m22_flwr.codecs.tensors.measures import is_identical, raw_bytes
from m22_flwr.errors import BudgetError
from m22_flwr.exchange.answers import Receipt, Refusal
from m22_flwr.exchange.global_model import GlobalModel
from m22_flwr.exchange.server.holdings import Copies, Delivery, Holding, Reads, ServerCopy
from m22_flwr.log import Once, logger, one_line
from m22_flwr.model.matching.matcher import aligned
from m22_flwr.planner.constants import MOST_DRAWS
from m22_flwr.planner.downlink import DownlinkPlan, Option, is_worth_an_inquiry
from m22_flwr.planner.planner import Planner
from m22_flwr.references import blob_v1, coding
from m22_flwr.references.blob import Blob
from m22_flwr.references.coding import Reference
from m22_flwr.references.history import History, Training
from m22_flwr.references.steps import Step
from m22_flwr.store.base import Listing

# Tensors of zeros or ones match by chance. A base with less than this share is none.
_LEAST_BASE = 0.01
# The ledger's word for each reference.
_WAYS = {"copy": "change", "base": "base", "nothing": "whole"}


class Downlink:
    """Encodes a model once for all nodes that hold the same reference.

    `initial` is the model that nodes may hold as their base. By default it is the first one sent.
    """

    def __init__(self, planner: Planner, initial: Tensors | None) -> None:
        self.holdings: dict[int, Holding] = defaultdict(Holding)
        #: Whether a node of this fleet has a base. None until one has said.
        self.has_bases: bool | None = None
        #: Whether a node has answered a blob, and cannot read steps.
        self.has_older_nodes = False
        self.training = Training()
        self._planner, self._copies, self._once = planner, Copies(), Once()
        self._history, self._identity = History(), ""
        self._initial, self._listing = initial or {}, Listing({}, {})
        self._first_round, self._asks_for_bases = 1, True
        #: The errors of the newest version's copies, by their names.
        self._errors: dict[int, Mapping[str, Array]] = {}
        self._made: dict[object, tuple[int, dict[int, Delivery]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": {}, "_errors": {}}

    def state(self) -> dict[str, Any] | None:
        """None if no model has gone down yet."""
        if self._history.version < 0:
            return None
        copies = {each.copy.name: each.copy for each in self.holdings.values() if each.copy}
        return {
            "history": self._history.state(),
            "identity": self._identity,
            "initial": self._initial if self.has_bases else {},
            "first_round": self._first_round,
            "has_bases": self.has_bases,
            "training": self.training.state(),
            "stepping": [node for node, each in self.holdings.items() if each.reads_steps],
            "copies": [vars(copy) | {"arrays": copy.load()} for copy in copies.values()],
            "holdings": [
                [node, each.reads.name, each.copy and each.copy.name, _listed(each.base)]
                for node, each in self.holdings.items()
            ],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._history.restore(state["history"])
        self._identity, self._first_round = state["identity"], state["first_round"]
        self._initial = state["initial"] or aligned(self._initial, self._history.model)
        self._listing, self.has_bases = Listing.of(self._initial), state["has_bases"]
        self.training.restore(state["training"])
        copies = {}
        for saved in state["copies"]:
            if saved["arrays"] is not None:
                copy = copies[saved["name"]] = ServerCopy(**saved | {"arrays": None})
                self._copies.hold(copy, saved["arrays"])
        for node, reads, name, base in state["holdings"]:
            base = None if base is None else frozenset(base)
            self.holdings[node] = Holding(reads=Reads[reads], copy=copies.get(name), base=base)
        for node in state["stepping"]:
            self.holdings[node].reads_steps = True

    def begin_phase(self) -> None:
        """Let go of what was encoded for the last one. All of its nodes are treated alike."""
        self._made, self._asks_for_bases = {}, self.has_bases is not False

    def resembles(self, model: GlobalModel) -> bool:
        """Whether these arrays are mostly tensors of the model, by name and shape."""
        known = self._history.model
        alike = {n: t for n, t in model.arrays.items() if n in known and known[n].shape == t.shape}
        return 2 * raw_bytes(alike) > raw_bytes(model.arrays)

    def first_try(self, node: int, number: int, model: GlobalModel, place: int) -> Delivery | None:
        """An inquiry for a node that may have a base, or else what `serve` gives."""
        self._advance(number, model)
        holding = self.holdings[node]
        is_new = holding.base is None and holding.reads in (Reads.UNKNOWN, Reads.BLOBS)
        may_gain = is_new and holding.copy is None and self._asks_for_bases
        if may_gain and is_worth_an_inquiry(self._listing.layout):
            return self.inquiry(self._listing)
        return self.serve(node, number, model, place)

    @staticmethod
    def inquiry(listing: Listing | None = None) -> Delivery:
        """A blob that any node with M22 answers, without running its app."""
        blob = Blob(name=_new_name(), is_inquiry=True, base=listing or Listing({}, {}))
        return Delivery(
            way="inquiry", name=blob.name, blob=blob.pack(), listed=(*blob.base.layout,)
        )

    def serve(self, node: int, number: int, model: GlobalModel, place: int) -> Delivery | None:
        """The blob for this node, or None if it must get plain arrays."""
        holding = self.holdings[node]
        if holding.reads is Reads.ARRAYS:
            return None
        setting = self._planner.downlink_setting(number, node, model.arrays)
        copy_name = holding.copy and holding.copy.name
        key = (
            model.identity,
            repr(setting),
            holding.reads is Reads.BLOBS_V1,
            holding.reads_steps,
            copy_name,
            holding.base,
        )
        draws, made = self._made.get(key, (1, {}))
        if place % draws not in made:
            self._advance(number, model)
            draws, delivery = self._make(holding, number, model, setting, place)
            made[place % draws] = delivery
            self._made[key] = draws, made
        return made[place % draws]

    def confirm(self, node: int, delivery: Delivery, receipt: Receipt | None) -> None:
        """The node has built the model. With no `receipt`, other code has taken that out."""
        if receipt is not None and delivery.copy and Receipt.KEPT not in receipt:
            text = (
                "M22: node %d cannot keep its copy of the model, so it is sent more bytes in each "
                "round. Give it the node config m22-state-mb with more megabytes, or "
                "m22-state-dir with a folder on a larger disk."
            )
            self._once.log("not kept", logging.WARNING, text, node)
        holding = self.holdings[node]
        if receipt is not None:
            self._note_release(holding, reads_steps=Receipt.READS_STEPS in receipt)
        receipt = receipt or Receipt(0)
        if holding.reads is not Reads.BLOBS_V1:
            holding.reads = Reads.BLOBS
        holding.copy = delivery.copy if Receipt.KEPT in receipt else None
        if Receipt.HAS_BASE in receipt:
            self.has_bases = True

    def refuse(self, node: int, delivery: Delivery, refusal: Refusal) -> None:
        """The node has said what it holds, or what it lacks."""
        holding, cause = self.holdings[node], one_line(refusal.cause)
        holding.reads = Reads.BLOBS
        self._note_release(holding, reads_steps=refusal.reads_steps)
        if delivery.listed and refusal.blob is not None:  # A damaged blob shows nothing of a base.
            flags = zip(delivery.listed, refusal.base or "", strict=False)
            holding.base = self._recognised(node, {n for n, flag in flags if flag == "1"}, refusal)
            self.has_bases = self.has_bases or refusal.base is not None
        if delivery.way != "inquiry":
            holding.copy = None
            level = logging.WARNING if refusal.is_lasting else logging.INFO
            text = "M22: node %d is sent the model again: %s"
            self._once.log((delivery.way, level), level, text, node, cause)

    def _note_release(self, holding: Holding, *, reads_steps: bool) -> None:
        holding.reads_steps = reads_steps
        self.has_older_nodes |= not reads_steps

    def _recognised(self, node: int, names: set[str], refusal: Refusal) -> frozenset[str]:
        # A resumed server lists only what its own base has, and that may be little of the model.
        layout = {**self._history.model, **self._listing.layout}
        share = sum(layout[name].nbytes for name in names) / raw_bytes(layout)
        if refusal.base is not None and share < _LEAST_BASE:
            text = (
                "M22: the base of node %d matches nothing of the server's initial model, so the "
                "node is sent all of it. %s"
            )
            advice = (
                "Check that both sides load the same weights. A server that resumes from a "
                "checkpoint needs them too, as base=."
            )
            cause = one_line(refusal.cause)
            self._once.log("no base", logging.WARNING, text, node, f"{cause}." if cause else advice)
        elif refusal.base is not None:
            text = "M22: node %d holds %.1f%% of the initial model already, in %d of %d tensors."
            values = node, 100 * share, len(names), len(layout)
            self._once.log(len(names), logging.INFO, text, *values)
        return frozenset(names if share >= _LEAST_BASE else ())

    def _advance(self, number: int, model: GlobalModel) -> None:
        """Make `model` the newest version in the history."""
        if self._history.version < 0:
            self._begin(number, model)
        if model.identity != self._identity:
            self._identity = model.identity
            self._history.advance(model.arrays, self.training)
            self.training, self._errors = Training(self.training.subspace), {}

    def _begin(self, number: int, model: GlobalModel) -> None:
        """Start the history at the server's base if `model` has moved on from it, or at `model`."""
        base = aligned(self._initial, model.arrays)
        if self._initial and not base:
            logger.warning("M22: the server's base= has no tensor of the model, and is not used.")
        if all(is_identical(tensor, model.arrays[name]) for name, tensor in base.items()):
            self._initial, self._identity, self._first_round = model.arrays, model.identity, number
        else:
            self._initial = base
        self._listing = Listing.of(self._initial)
        self._history.advance(self._initial, Training())
        # A checkpoint has come of training in the subspace that this run holds again.
        self.training.subspace = self._planner.last.policy.subspace if self._planner.last else None

    def _make(
        self,
        holding: Holding,
        number: int,
        model: GlobalModel,
        setting: Adaptive | Codec,
        place: int,
    ) -> tuple[int, Delivery]:
        """The count of draws for this reference, and the one for this place."""
        copy, lossless = holding.copy, isinstance(setting, Codec) and setting.lossless
        if copy is not None and copy.identity == model.identity and (copy.shared or not lossless):
            name = copy.name
            blob = Blob(
                name=name, copy=name, keep=True, shared=copy.shared, checksum=model.checksum
            )
            error = self._errors.get(name, {})
            return 1, Delivery(way="kept", name=name, blob=blob.pack(), copy=copy, error=error)
        references = self._references(holding, number)
        may_step = holding.reads_steps and isinstance(setting, Adaptive) and not setting.max_rate
        split = partial(coding.split, lossless=lossless, may_step=may_step)
        options = [
            Option(kind=kind, ways=split(model.arrays, reference, self._history), age=age)
            for kind, (reference, age) in references.items()
        ]
        plan = self._planner.message(setting, model.arrays, options)
        reference, step = references[plan.option.kind][0], None
        if shapes := {name: tensor.shape for name, tensor in plan.option.ways.stepped.items()}:
            step = self._history.steps.sum_after(reference.version, shapes)
            if step is None:  # Their files are gone, and the log has forgotten them.
                return self._make(holding, number, model, setting, place)
        try:
            delivery = self._encode(holding, number, model, plan, reference.arrays, place, step)
            return plan.draws, delivery
        except BudgetError:  # The few tensors that have changed cannot meet the user's rate.
            plan = self._planner.message(setting, model.arrays, options[-1:])
            return plan.draws, self._encode(holding, number, model, plan, {}, place)

    def _references(self, holding: Holding, number: int) -> dict[str, tuple[Reference, int]]:
        """What the node can build on, each with its age in rounds."""
        found = {}
        # Changes in a subspace would never repair a copy that has proved too coarse.
        copy, finer = holding.copy, self._planner.record.finer_bits
        if copy is not None and copy.finer_bits + 1 > finer and (arrays := copy.load()) is not None:
            age = min(self._history.version - copy.version, number - copy.round)
            found["copy"] = Reference(arrays, copy.version), max(age, 1)
        if holding.base:
            base = {name: t for name, t in self._initial.items() if name in holding.base}
            found["base"] = Reference(base, 0), max(number - self._first_round, 1)
        return found | {"nothing": (Reference(), 1)}

    def _encode(
        self,
        holding: Holding,
        number: int,
        model: GlobalModel,
        plan: DownlinkPlan,
        reference: Tensors,
        place: int,
        step: Step | None = None,
    ) -> Delivery:
        kind, codecs, is_v1 = plan.option.kind, plan.codecs, holding.reads is Reads.BLOBS_V1
        held = holding.copy if kind == "copy" else None
        # It must not depend on which node asks first: the `Strategy` API asks from threads.
        draw = held.seed if held else place % plan.draws
        seed = derived_seed("downlink", model.checksum, number, draw)
        codecs = replace(
            codecs,
            folded=codecs.folded._seeded(seed, "folded"),
            changed=codecs.changed._seeded(seed, "changed"),
            whole=codecs.whole._seeded(seed, "whole"),
            stepped=codecs.stepped._seeded(seed, "stepped"),
        )
        keep = plan.keep and not is_v1 and (plan.is_shared or self._copies.has_room(model.arrays))
        blob = Blob(
            name=_new_name(),
            copy=held.name if held else 0,
            base=self._listing.only(reference if kind == "base" else ()),
            keep=keep,
            shared=codecs.whole.lossless,
            checksum=model.checksum,
        )
        new = ServerCopy(
            name=blob.name,
            identity=model.identity,
            version=self._history.version,
            round=number,
            shared=blob.shared,
            seed=seed,
            finer_bits=held.finer_bits if held else self._planner.record.finer_bits,
        )
        hold = partial(self._copies.hold, new)
        is_measured = self._planner.last is not None and (
            not held or plan.is_shared or place < MOST_DRAWS
        )
        blob, _, error = coding.encode(
            model.arrays,
            reference,
            plan.option.ways,
            codecs,
            blob,
            hold,
            step=step,
            measures=is_measured,
        )
        copy = new if blob.keep else None
        if copy and error:
            self._errors[blob.name] = error
        data = blob_v1.pack_whole(blob) if is_v1 else blob.pack()
        listed = tuple(blob.base.layout)
        return Delivery(
            way=_WAYS[kind], name=blob.name, blob=data, listed=listed, copy=copy, error=error
        )


def _listed(names: Set[str] | None) -> list[str] | None:
    return None if names is None else sorted(names)


def _new_name() -> int:
    """Random, so that no two runs or restarts share one. 0 stands for no copy."""
    return 1 + secrets.randbits(62)
