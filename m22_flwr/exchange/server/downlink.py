"""A blob for each message: the step from what its node holds to the newest version."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

from m22_flwr.adaptive import Adaptive
from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import float_count, is_float, layout_text
from m22_flwr.codecs import Codec, M22Plus
from m22_flwr.codecs.tensors.measures import (
    difference,
    energy,
    finite_sample,
    is_identical,
    raw_bytes,
)
from m22_flwr.errors import BudgetError
from m22_flwr.exchange.global_model import GlobalModel
from m22_flwr.exchange.server.holdings import Delivery, Holding, Holdings, Reads
from m22_flwr.log import logger
from m22_flwr.planner.constants import FIRST_BITS, LEAST_BYTES
from m22_flwr.planner.downlink import Spacings, awaits_nodes, is_worth_an_inquiry, keeps_version
from m22_flwr.planner.planner import Planner
from m22_flwr.planner.probe import first_values, measured_share
from m22_flwr.reply.encoding import encode_model, route_model
from m22_flwr.reply.matcher import aligned
from m22_flwr.reply.policy import Policy
from m22_flwr.store.base import Listing
from m22_flwr.store.lazy import whole
from m22_flwr.versions.blob import Blob
from m22_flwr.versions.history import History
from m22_flwr.versions.kinds import Kind
from m22_flwr.versions.publication import Publication, Spacing
from m22_flwr.versions.step import write_step
from m22_flwr.versions.version import (
    Model,
    Published,
    Rounded,
    Twin,
    Version,
    all_values,
    exactly,
    new_name,
    values_of,
)

# A blob's header and lengths, around a codec's payload.
_ENVELOPE_BYTES = 32
# So many values tell a tensor's energy to about 6%.
_SAMPLE = 512


class Downlink:
    """Codes each step once, for all nodes that hold the same version.

    `initial` is the model that nodes may hold as their base. By default it is the first one sent.
    """

    def __init__(self, planner: Planner, initial: Tensors | None) -> None:
        self.holdings, self.history = Holdings(), History()
        self.initial, self._listing = initial or {}, Listing({}, {})
        #: The version that a restored server had published last.
        self.restored: Version | None = None
        self._planner, self._model = planner, GlobalModel({})
        #: Counts the distinct models. Tensors that equal the initial ones had these kinds at first.
        self._number = 0
        self._first_kinds: dict[str, Kind] = {}
        #: For each tensor: the number of the model in which it last moved.
        self._moved_in: dict[str, int] = {}
        self._publications: dict[object, Publication] = {}
        #: For one phase of a round: the versions with their errors, and the blobs.
        self._versions: dict[object, tuple[Version, Tensors]] = {}
        self._made: dict[object, Delivery] = {}
        self._evaluates = False
        #: Whether the user has named a base, whether nodes had one when this phase began, and
        #: whether the model is worth an inquiry where neither is known.
        self._has_named_base = bool(initial)
        self._had_bases: bool | None = None
        self._is_worth_asking = False

    def begin_phase(self, *, evaluates: bool) -> None:
        """Let go of what was coded for the last one. All its nodes are treated alike."""
        self._versions, self._made, self._evaluates = {}, {}, evaluates
        self._had_bases = self.holdings.has_bases
        self.holdings.trim(self.initial)

    def resembles(self, model: GlobalModel) -> bool:
        """Whether these arrays are mostly tensors of the model, by name and shape."""
        known = self.history.model
        alike = {n: t for n, t in model.arrays.items() if n in known and known[n].shape == t.shape}
        return 2 * raw_bytes(alike) > raw_bytes(model.arrays)

    def advance(self, model: GlobalModel) -> None:
        """Follow the server to a `model` that it sends."""
        if model is self._model:
            return
        arrays, history, is_first = model.arrays, self.history, not self._model.arrays
        exact = set(filter(self._planner.rates.is_exact, arrays))
        plan = self._planner.sketch(arrays, history)
        if history.advance(arrays, exact, plan, model.seed):
            self._number += 1
            self._moved_in |= {n: self._number for n, t in history.tracks.items() if t.has_moved}
        self._model, self._versions, self._made = model, {}, {}
        if is_first:
            self._find_initial(arrays)
        # A resumed server lists only what its own base has, and that may be little of the model.
        self.holdings.layout = {**arrays, **self._listing.layout}

    def first_try(self, node: int, model: GlobalModel) -> Delivery | None:
        """An inquiry for a node that may have a base, or else what `serve` gives."""
        self.advance(model)
        holding = self.holdings[node]
        is_new = holding.base is None and holding.expected is None
        is_likely = self._is_worth_asking if self._had_bases is None else self._had_bases
        may_gain = (is_likely or self._has_named_base) and holding.reads is not Reads.ARRAYS
        if is_new and may_gain and float_count(self._listing.layout) > LEAST_BYTES:
            return self.inquiry(self._listing)
        return self.serve(node, model)

    @staticmethod
    def inquiry(listing: Listing | None = None) -> Delivery:
        """A blob that any node with M22 answers, without running its app."""
        blob = Blob(name=new_name(), is_inquiry=True, base=listing or Listing({}, {}))
        listed = tuple(blob.base.layout)
        return Delivery(way="inquiry", name=blob.name, blob=blob.pack(), listed=listed)

    def serve(self, node: int, model: GlobalModel) -> Delivery | None:
        """The blob for this node, or None if it must get plain arrays."""
        holding, planner = self.holdings[node], self._planner
        if holding.reads is Reads.ARRAYS:
            return None
        self.advance(model)
        setting = planner.downlink_setting(planner.situation.round, node, model.arrays)
        keep = keeps_version(planner.situation, planner.last_round) or holding.expected is not None
        key = repr(setting), holding.expected, holding.base or None, keep
        if key not in self._made:
            self._made[key] = self._make(holding, setting, keep=keep)
        return self._made[key]

    def _find_initial(self, model: Tensors) -> None:
        """It is the server's base if `model` has moved on from that, or else `model` itself."""
        base = aligned(self.initial, model)
        is_deployed = self._planner.is_deployed
        self._is_worth_asking = bool(self.initial) or not is_deployed or is_worth_an_inquiry(model)
        if self.initial and not base:
            logger.warning("M22: the server's base= has no tensor of the model, and is not used.")
        unmoved = {name for name, tensor in base.items() if is_identical(tensor, model[name])}
        self.initial = base if len(unmoved) < len(base) else model
        self._listing = Listing.of(self.initial)
        names = unmoved if self.initial is base else model
        self._first_kinds = {name: self.history.tracks[name].kind for name in names}

    def _make(self, holding: Holding, setting: Adaptive | Codec, *, keep: bool) -> Delivery:
        """A step to the published model. Under a codec, or above a cap, a coded change instead."""
        held, base = holding.expected, holding.base or frozenset()
        is_exact = isinstance(setting, Codec) and setting.lossless
        cap = setting.max_rate if isinstance(setting, Adaptive) else None
        codec = M22Plus(rate=cap) if cap else None if is_exact else setting
        has_own_copy = held is not None and not held.is_reproducible
        is_behind = held.number < self._number if held else self._has_left(base)
        step = partial(self._step, None if has_own_copy else held, base, setting, keep=keep)

        if not isinstance(codec, Codec):
            return step()
        if not is_behind:
            kept = held and self._delivery(
                held, held, held.tensors, Blob(name=held.name), keep=True
            )
            if kept or not cap:
                return kept or step()
        if cap and not has_own_copy:
            stepped = step()
            fits = 8 * len(stepped.blob) <= cap * float_count(self._model.arrays)
            if fits or stepped.way == "whole":
                return stepped
        age = 1 if cap else max(self._number - (held.number if held else 1), 1)
        return self._change(held, base, codec, age, keep=keep) or step()

    def _step(
        self, held: Version | None, base: frozenset[str], setting: Adaptive | Codec, *, keep: bool
    ) -> Delivery:
        version, errors = self._published(base, setting)
        start = held.tensors if held else exactly(self._base(base))
        sections, is_used = ([], True) if held is version else write_step(start, version.tensors)
        is_exact = isinstance(setting, Codec) and setting.lossless
        blob = Blob(name=version.name, is_exact=is_exact, step=sections)
        held, start = (held, start) if is_used else (None, {})
        return replace(self._delivery(version, held, start, blob, keep=keep), errors=errors)

    def _change(
        self, held: Version | None, base: frozenset[str], codec: Codec, age: int, *, keep: bool
    ) -> Delivery | None:
        """The user's codec on x − w. Its rate is for each model that the node has missed.

        None if a first model is cheaper, if w is another model, or if the rate cannot be met.
        """
        if codec._rate and codec._rate * age > max(codec._rate, FIRST_BITS):
            return None
        start = held.tensors if held else exactly(self._base(base))
        reference, frozen = whole(all_values(start)), self._frozen(held) if held else {}
        model = {n: reference[n] if n in frozen else t for n, t in self._model.arrays.items()}
        if _is_foreign(reference, model):
            return None
        codec = codec.with_rate(codec._rate * age) if codec._rate else codec
        codec = codec._seeded("downlink", self._model.seed, self._number)
        policy = Policy(
            rates=self._planner.rates, shared=False, least_error=True, spent=_ENVELOPE_BYTES
        )
        try:
            encoded = encode_model(
                route_model(model, reference, codec, policy), codec, decoded=True
            )
        except BudgetError:
            return None
        tensors = exactly(whole(encoded.model())) | frozen
        version = Version(tensors, self._number, is_reproducible=False)
        blob = Blob(name=version.name, payload=encoded.payload)
        return self._delivery(version, held, start, blob, keep=keep)

    def _frozen(self, held: Version) -> dict[str, Published]:
        """The tensors that a version has as they were rounded, and that have not moved since."""
        names = held.tensors.keys() & self._model.arrays.keys()
        still = {name: held.tensors[name] for name in names if self._moved_in[name] <= held.number}
        rounded = {name for name, tensor in still.items() if isinstance(tensor.root, Rounded)}
        twins = {n for n, t in still.items() if isinstance(t.root, Twin) and t.root.name in rounded}
        return {name: still[name] for name in rounded | twins}

    def _delivery(
        self, version: Version, held: Version | None, start: Model, blob: Blob, *, keep: bool
    ) -> Delivery:
        """`blob` leads to `version` from `start`, which is that of `held`, a base, or nothing."""
        old, new = ({n: t.like for n, t in each.items()} for each in (start, version.tensors))
        listing = self._listing.only(() if held else start)
        layout = None if layout_text(old) == layout_text(new) else new
        blob = replace(blob, held=held.name if held else 0, keep=keep, base=listing, layout=layout)
        way = "kept" if held is version else "change" if held else "base" if start else "whole"
        return Delivery(
            way=way,
            name=version.name,
            blob=blob.pack(),
            listed=tuple(listing.layout),
            held=blob.held,
            version=version,
            keep=keep,
        )

    def _published(
        self, base: frozenset[str], setting: Adaptive | Codec
    ) -> tuple[Version, Tensors]:
        """The newest version for nodes with this base, and the first values of its errors."""
        key = base, setting.lossless if isinstance(setting, Codec) else setting.quality
        if key not in self._publications:
            unmoved = base & self._first_kinds.keys()
            roots = {name: (self.initial[name], self._first_kinds[name]) for name in unmoved}
            self._publications[key] = Publication(roots, self.restored)
        if key not in self._versions:
            spacing = self._spacing(setting)
            version = self._publications[key].publish(self.history, spacing, self._number)
            self._versions[key] = version, {} if self._evaluates else self._errors(version)
        return self._versions[key]

    def _spacing(self, setting: Adaptive | Codec) -> Spacing | None:
        """Under a codec, nothing measures the harm of a rounding, so each is a first model's."""
        price, rates, evaluates = self._planner.price, self._planner.rates, self._evaluates
        if isinstance(setting, Adaptive):
            tracks = self.history.tracks
            awaits = awaits_nodes(self._planner.situation, evaluates=evaluates)
            return Spacings(
                setting.quality, price, rates, tracks, evaluates=evaluates, awaits_nodes=awaits
            )
        if setting.lossless:
            return None
        first = Spacings("normal", price, rates, {}, evaluates=evaluates)
        return lambda name, track, _: first(name, replace(track, steps=()), None)

    def _errors(self, version: Version) -> Tensors:
        model, share = self._model.arrays, measured_share(self._model.arrays)
        tracks, tensors = self.history.tracks, version.tensors
        return {
            name: difference(*(first_values(t, share) for t in (values_of(tensors, name), tensor)))
            for name, tensor in model.items()
            if tensors[name].rounded and not (tensors[name].open or tracks[name].kind.is_vector)
        }

    def _base(self, names: Collection[str]) -> Tensors:
        return {name: tensor for name, tensor in self.initial.items() if name in names}

    def _has_left(self, base: frozenset[str]) -> bool:
        """Whether a base has most of the model, which has moved on from it."""
        model, own = self._model.arrays, self._base(base)
        has_moved = self._number > 1 or self.initial is not model
        return has_moved and own.keys() >= model.keys()


def _is_foreign(held: Tensors, model: Tensors) -> bool:
    """Whether the difference has over half of the model's energy, judged by a sample."""
    gap = total = 0.0
    for name, tensor in model.items():
        if is_float(tensor.dtype) and tensor.size:
            own = finite_sample(tensor, _SAMPLE)
            is_held = (
                name in held and held[name].shape == tensor.shape and is_float(held[name].dtype)
            )
            old = finite_sample(held[name], _SAMPLE) if is_held else 0
            gap += tensor.size / len(own) * energy(own - old)
            total += tensor.size / len(own) * energy(own)
    return 2 * gap > total
