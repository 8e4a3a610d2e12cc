"""A blob for each message, built on the best reference that its node holds."""

import secrets
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from m22_flwr.adaptive import Adaptive
from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.noise import derived_seed
from m22_flwr.codecs import Codec
from m22_flwr.codecs.tensors.measures import is_identical, raw_bytes
from m22_flwr.errors import BudgetError
from m22_flwr.exchange.global_model import GlobalModel
from m22_flwr.exchange.server.holdings import Copies, Delivery, Holding, Holdings, Reads, ServerCopy
from m22_flwr.log import logger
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

# The ledger's word for each reference.
_WAYS = {"copy": "change", "base": "base", "nothing": "whole"}


class Downlink:
    """Encodes a model once for all nodes that hold the same reference.

    `initial` is the model that nodes may hold as their base. By default it is the first one sent.
    """

    def __init__(self, planner: Planner, initial: Tensors | None) -> None:
        self.holdings = Holdings()
        self.training = Training()
        self._planner, self._copies = planner, Copies()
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
        return {
            "history": self._history.state(),
            "identity": self._identity,
            "initial": self._initial if self.holdings.has_bases else {},
            "first_round": self._first_round,
            "training": self.training.state(),
            **self.holdings.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._history.restore(state["history"])
        self._identity, self._first_round = state["identity"], state["first_round"]
        self._initial = state["initial"] or aligned(self._initial, self._history.model)
        self._listing = Listing.of(self._initial)
        self.training.restore(state["training"])
        self.holdings.restore(state, self._copies)

    def begin_phase(self, nodes: Collection[int], connected: int) -> None:
        """Let go of what was encoded for the last one. All of these nodes are treated alike."""
        self._made, self._asks_for_bases = {}, self.holdings.has_bases is not False
        self.holdings.expect(nodes, connected)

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

    def _advance(self, number: int, model: GlobalModel) -> None:
        """Make `model` the newest version in the history."""
        if self._history.version < 0:
            self._begin(number, model)
        if model.identity != self._identity:
            self._identity = model.identity
            self._history.advance(model.arrays, self.training)
            self.training, self._errors = Training(self.training.subspace), {}
        # A resumed server lists only what its own base has, and that may be little of the model.
        self.holdings.layout = {**self._history.model, **self._listing.layout}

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
            reads_version_3=holding.reads_steps,
        )
        copy = new if blob.keep else None
        if copy and error:
            self._errors[blob.name] = error
        data = blob_v1.pack_whole(blob) if is_v1 else blob.pack()
        listed = tuple(blob.base.layout)
        return Delivery(
            way=_WAYS[kind], name=blob.name, blob=data, listed=listed, copy=copy, error=error
        )


def _new_name() -> int:
    """Random, so that no two runs or restarts share one. 0 stands for no copy."""
    return 1 + secrets.randbits(62)
