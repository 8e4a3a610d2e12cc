"""A model against a reference, into a blob and out again.

Each tensor goes one of seven ways, whatever the reference is:

    unchanged  the reference has it, and nothing travels
    retyped    the reference has it in another dtype, and only the dtype travels
    folded     it has moved inside the subspace only, so its short form is all that travels
    stepped    its steps since are known, as strong directions and short forms, and those travel
    changed    its difference from the reference travels
    whole      the reference has nothing like it, so it travels by itself
    exact      it is frozen and the reference lacks it, so it travels once, bit for bit
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import float_count, is_float, is_number, like_of
from m22_flwr.bitstream.stream import require
from m22_flwr.codecs import Codec
from m22_flwr.codecs.payload import opened
from m22_flwr.codecs.tensors.measures import difference, energy, finite_sample, is_identical
from m22_flwr.model.decoding import stream_model
from m22_flwr.model.encoding import encode_model, route_model
from m22_flwr.model.policy import Policy, Subspace
from m22_flwr.references import catching_up
from m22_flwr.references.blob import ENVELOPE_BYTES, Blob
from m22_flwr.references.history import History
from m22_flwr.references.probes import agree, probes
from m22_flwr.references.steps import Step
from m22_flwr.store.lazy import Lazy, Read, Stream, Tensor, reader, rows_in, whole
from m22_flwr.store.npy import detached

# A reference whose difference has more than this share of the model's energy is of another model.
_FOREIGN = 0.5
# So many values tell an inner product to a thousandth of the two lengths.
_MEASURED_VALUES = 1 << 20
_MEASURED_TENSORS = 16
#: Values. For a whole model of more, ANS would take each side about a second or longer.
MOST_UNHURRIED_VALUES = 1 << 25


@dataclass(frozen=True)
class Reference:
    """Arrays that a node holds, and the version of the server's model that they stand for."""

    arrays: Tensors = field(default_factory=dict)
    version: int = 0


@dataclass
class Split:
    """The tensors that travel, by their way."""

    retyped: dict[str, Array] = field(default_factory=dict)
    folded: dict[str, Array] = field(default_factory=dict)
    changed: dict[str, Array] = field(default_factory=dict)
    whole: dict[str, Array] = field(default_factory=dict)
    exact: dict[str, Array] = field(default_factory=dict)
    subspace: Subspace | None = None
    #: Of the folded tensors: the rows that have not moved, and the short form's count of values.
    still_rows: dict[str, Array] = field(default_factory=dict)
    short_values: float = 0.0
    stepped: dict[str, Array] = field(default_factory=dict)
    #: The count of values in their short forms, and the tensors that are equal to one of them.
    step_values: float = 0.0
    twins: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Codecs:
    """The codec for each way, and the policy of all."""

    folded: Codec
    changed: Codec
    whole: Codec
    #: Its rate is for each value of a short form.
    stepped: Codec
    policy: Policy


class Sent(NamedTuple):
    blob: Blob
    #: What the node will hold, if it is to keep that.
    copy: Tensors | None
    #: The node's model less the server's, in the first values of some tensors. A change that lags
    #: is left out: it points against the next update, though no training undoes it.
    error: dict[str, Array]


def split(
    model: Tensors,
    reference: Reference,
    history: History,
    *,
    lossless: bool,
    may_step: bool = False,
) -> Split:
    """How `model`, the newest version in `history`, goes to a node that holds `reference`."""
    found = Split()
    for name, tensor in model.items():
        held = reference.arrays.get(name)
        if held is not None and is_identical(tensor, held):
            continue
        if not lossless and held is not None and history.is_unchanged(name, tensor, held):
            if held.dtype != tensor.dtype:
                found.retyped[name] = tensor
        elif not lossless and history.is_frozen(name):
            found.exact[name] = tensor
        elif not lossless and held is not None and _is_comparable(tensor, held):
            found.changed[name] = tensor
        else:
            found.whole[name] = tensor
    if _is_foreign(found.changed, reference.arrays):
        found.whole, found.changed = found.whole | found.changed, {}
        return found
    if may_step:
        _step(found, reference, history)
    is_inside = any(history.stayed_inside(name, reference.version) for name in found.changed)
    if is_inside or found.stepped:
        _fold(found, reference.version, history)
    return found


def encode(
    model: Tensors,
    reference: Tensors,
    ways: Split,
    codecs: Codecs,
    blob: Blob,
    hold: Callable[[Stream], Tensors | None] = whole,
    *,
    step: Step | None = None,
    measures: bool = False,
    reads_version_3: bool = False,
) -> Sent:
    """`blob` with the model in it.

    If the node is to keep the result, `hold` is given that as a stream. It returns it as arrays, or
    None if it has no room. `step` is that of the stepped tensors. `measures` asks for the error.
    """
    policy = replace(codecs.policy, shared=False, keeps_structure=True, spent=ENVELOPE_BYTES)
    arrived: dict[str, Tensor] = dict(reference)

    def payload(tensors: Tensors, source: Tensors, codec: Codec, policy: Policy) -> bytes:
        if not tensors:
            return b""
        routing = route_model(tensors, source, codec, policy)
        for name in routing.updates.keys() & ways.still_rows.keys():
            routing.updates[name] = _without_rows(routing.updates[name], ways.still_rows[name])
        is_wanted = blob.keep or (measures and codec._is_unbiased)
        encoded = encode_model(routing, codec, decoded=is_wanted and not codec.lossless)
        if is_wanted:
            arrived.update(tensors if codec.lossless else encoded.model())
        return encoded.payload

    if step is not None:
        steps, stepped = catching_up.encode(step, ways.twins, model, reference, codecs.stepped)
        blob = replace(blob, steps=steps)
        arrived |= stepped
    against = replace(policy, least_error=True, unchanged=ways.retyped.keys())
    inside = replace(against, subspace=ways.subspace, tolerance=None)
    rates = policy.rates.at_least(codecs.whole._rate or 0)
    is_quick = reads_version_3 and float_count(ways.whole) > MOST_UNHURRIED_VALUES
    alone = replace(policy, rates=rates, whole=True, exact=ways.exact.keys(), is_quick=is_quick)
    by_itself = {name: t for name, t in model.items() if name in ways.whole or name in ways.exact}
    pool = {name: place for place, name in enumerate({**reference, **by_itself})}
    blob = replace(
        blob,
        folded=payload(ways.folded, reference, codecs.folded, inside),
        changed=payload(ways.changed | ways.retyped, reference, codecs.changed, against),
        whole=payload(by_itself, {}, codecs.whole, replace(alone, tolerance=None, max_rate=None)),
        order=() if list(pool) == list(model) else tuple(pool[name] for name in model),
    )
    copy = hold({name: arrived[name] for name in model}) if blob.keep else None
    blob = replace(blob, keep=copy is not None)
    if copy is not None and blob.copy:
        blob = replace(blob, probes=tuple(probes(copy)))
    is_noisy = measures and codecs.whole._is_unbiased
    noisy = ways.whole | ways.folded | ways.stepped
    return Sent(blob, copy, _error(copy or arrived, noisy) if is_noisy else {})


def _error(arrived: Stream, meant: Tensors) -> dict[str, Array]:
    """The first values of the error in the largest of these tensors."""
    floats = [name for name, tensor in meant.items() if is_float(tensor.dtype)]
    names = sorted(floats, key=lambda name: -meant[name].size)[:_MEASURED_TENSORS]
    share = _MEASURED_VALUES / max(sum(meant[name].size for name in names), _MEASURED_VALUES)
    counts = {name: int(share * meant[name].size) for name in names}
    return {
        name: difference(reader(arrived[name])(0, count), reader(meant[name])(0, count)).astype(
            "f4"
        )
        for name, count in counts.items()
        if count
    }


def decode(blob: Blob, reference: Stream) -> dict[str, Array]:
    """The model in `blob`."""
    pool = dict(reference) | (catching_up.decode(blob.steps, reference) if blob.steps else {})
    for payload, source in ((blob.folded, reference), (blob.changed, reference), (blob.whole, {})):
        if payload:
            pool |= stream_model(opened(payload, source), source)
    names = list(pool)
    require(all(0 <= place < len(names) for place in blob.order), "a tensor has no place")
    model = detached({names[place]: pool[names[place]] for place in blob.order} or pool)
    is_right = not blob.probes or agree(probes(model), np.array(blob.probes))
    require(is_right, "the node's copy has drifted from the server's")
    return model


def _without_rows(update: Tensor, rows: Array) -> Tensor:
    """`update` with zeros in these rows."""
    if not len(rows):
        return update
    is_kept, length = np.ones(len(update), bool), update.size // len(update)
    is_kept[rows] = False

    def open_update() -> Read:
        read = reader(update)

        def masked(start: int, stop: int) -> Array:
            touched, counts = rows_in(start, stop, length)
            return np.where(is_kept[touched].repeat(counts), read(start, stop), 0)

        return masked

    return Lazy(like_of(update), open_update)


def _is_comparable(tensor: Array, held: Array) -> bool:
    is_alike = is_float(tensor.dtype) == is_float(held.dtype)
    return tensor.shape == held.shape and is_alike and is_number(tensor.dtype)


def _is_foreign(tensors: Tensors, reference: Tensors) -> bool:
    """Whether most values are about as far from the reference as from zero."""
    far = 0
    for name, tensor in tensors.items():
        if is_float(tensor.dtype):
            new, old = finite_sample(tensor, 256), finite_sample(reference[name], 256)
            if energy(new - old) > _FOREIGN * energy(new):
                far += tensor.size
    return 2 * far > float_count(tensors)


def _step(ways: Split, reference: Reference, history: History) -> None:
    """Move to `stepped` the tensors whose steps are known, and find their twins."""
    since = reference.version
    for name, share in history.steps.short_shares(since).items():
        if name not in ways.changed or not share:  # With no step, it differs by drift alone.
            continue
        tensor = ways.stepped[name] = ways.changed.pop(name)
        still = len(history.still_rows(name, since)) / len(tensor) if tensor.ndim > 1 else 0
        ways.step_values += (1 - still) * share * tensor.size
    for name, tensor in list(ways.changed.items()):
        alike = (other for other, each in ways.stepped.items() if each.shape == tensor.shape)
        if twin := next((n for n in alike if is_identical(ways.stepped[n], tensor)), None):
            ways.twins[name] = twin
            del ways.changed[name]


def _fold(ways: Split, since: int, history: History) -> None:
    """Move to `folded` what has stayed inside the subspace, and what is too small to be folded."""
    assert history.subspace is not None
    ways.subspace = replace(history.subspace, across=())
    for name, tensor in list(ways.changed.items()):
        fold = ways.subspace.folds.get(name, 1)
        if fold > 1 and not history.stayed_inside(name, since):
            continue
        ways.folded[name] = ways.changed.pop(name)
        moving = 1.0
        if tensor.ndim > 1 and tensor.size:
            ways.still_rows[name] = history.still_rows(name, since)
            moving -= len(ways.still_rows[name]) / len(tensor)
        ways.short_values += moving * tensor.size / fold
