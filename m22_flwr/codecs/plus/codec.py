"""M22Plus: its settings, and how it shares a budget out."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.container import Body
from m22_flwr.bitstream.stream import Reader, Writer
from m22_flwr.checks import Problems
from m22_flwr.codecs.base import Codec
from m22_flwr.codecs.budget import fill_budget
from m22_flwr.codecs.payload import PreviewedBody
from m22_flwr.codecs.plus import coefficients
from m22_flwr.codecs.plus.classes import Classes
from m22_flwr.codecs.plus.transform import analysis
from m22_flwr.codecs.tensors.inputs import peak
from m22_flwr.codecs.tensors.roles import split_vectors
from m22_flwr.codecs.tensors.vectors import MOST_PRECISION, pack_vectors, unpack_vectors
from m22_flwr.quantizer import MAX_M

# The step is 2^(12 − setting / 512) times the power of two above the largest weight.
_STEP_BITS, _STEPS_AN_OCTAVE, _COARSEST_OCTAVE = 14, 512, 12
_LEAST_EXPONENT = -120
# Past this share of the budget, the bases and scales are planned again, for fewer bits.
_MOST_SIDE_SHARE = 0.7


@dataclass(frozen=True, kw_only=True)
class M22Plus(Codec, name="m22plus"):
    """The least error for its bytes: a transform codec, with M22's M-weighted levels.

        weights ─ DCT over taps ─ rotate rows, columns ─ classes ─┬─ trellis ───┬─ ANS
                                  onto eigenvectors      by scale └─ dead zone ─┘
        biases, norm statistics ─ steps of their own ─ ANS

    Its decode is shorter than the update, so on an uplink it needs error feedback, which the
    strategies give it. It suits a downlink, or an update that is stored.

    Args:
        rate: The all-in budget, in bits for each floating-point value.
        m: From 0 to 10, the power in the distortion |x|^m (x − x̂)². 0 gives the least error.

    Raises:
        SettingsError: If a field is out of range.

    Examples:
        >>> import numpy as np
        >>> from m22_flwr import M22Plus
        >>> update = {"w": np.random.default_rng(0).normal(size=(200, 200))}
        >>> len(M22Plus(rate=0.3).encode(update)) <= 0.3 * 40_000 / 8
        True
    """

    rate: float = 0.3
    m: float = 0

    def _validate(self, problems: Problems) -> None:
        if self.rate is None:
            problems.add("It needs a rate, in bits for each value.")
        problems.number("m", self.m, 0, MAX_M)

    _memory_gain = 0.6

    @property
    def _has_least_error(self) -> bool:
        return not self.m

    @property
    def default_memory(self) -> float:
        return 1.0

    def compress(self, update: Tensors, budget: int | None) -> Body:
        assert budget is not None
        weights, vectors = split_vectors(update)
        moved = sum(tensor.size for tensor in weights.values() if tensor.any())
        room = _vector_room(budget, vectors, moved)
        section = pack_vectors(vectors, update, room, MOST_PRECISION)
        body = self._weights(weights, budget - len(section)) if moved else Body()
        if isinstance(body, PreviewedBody):
            preview = body.preview
            body = replace(body, preview=lambda: {**preview(), **unpack_vectors(section, vectors)})
        return replace(body, vectors=section)

    def _weights(self, weights: Tensors, budget: int) -> Body:
        exponent = max(math.frexp(max(map(peak, weights.values())))[1], _LEAST_EXPONENT)
        for planned in (budget, budget / 8, 0):
            out = Writer()
            out.integer(exponent, 3)
            transforms, classes = analysis.analyse(out, weights, 2.0**-exponent, 8 * planned)
            if len(side := out.finish()) <= _MOST_SIDE_SHARE * budget:
                break
            classes.values.clear()
        else:
            return Body()
        settings = np.arange(0, 2**_STEP_BITS, 32)
        steps = 2.0 ** (_COARSEST_OCTAVE - settings / _STEPS_AN_OCTAVE)
        coded = coefficients.Coefficients(classes.values)
        guesses = coded.plan(steps, 8 * (budget - len(side)))

        def attempt(setting: int) -> Body:
            if not setting:
                return Body()
            out = Writer()
            out.bits(setting, _STEP_BITS)
            written = coded.write(out, _step(setting), self.m)
            return PreviewedBody(
                values=out.finish(), preview=partial(preview, written), maker=M22Plus
            )

        def preview(written: list[coefficients.Quantized]) -> Tensors:
            coefficients.fill_classes(classes.values, written, 2.0**exponent)
            return _unmoved(analysis.synthesise(transforms, classes, weights), weights)

        def predict(size: float) -> int:
            return round(float(np.interp(8 * size, guesses, settings, right=2**_STEP_BITS)))

        finest = max(map(peak, classes.values)) / coefficients.MOST_STEPS
        body = fill_budget(budget, len(side), attempt, predict, int(settings[steps > finest][-1]))
        return replace(body, side=side) if body.values else body

    @classmethod
    def decompress(cls, body: Body, like: Tensors) -> Tensors:
        weights, vectors = split_vectors(like)
        update = unpack_vectors(body.vectors, vectors)
        side, values = Reader(body.side), Reader(body.values)
        if body.side:
            exponent = side.integer(3, most=-_LEAST_EXPONENT)
            transforms = analysis.read_transforms(side, weights)
            classes = Classes([transform.scales for transform in transforms])
            step = _step(values.bits(_STEP_BITS)) * 2.0**exponent
            coefficients.read_classes(values, classes.values, step)
            update |= analysis.synthesise(transforms, classes, weights)
        for reader in (side, Reader(body.positions), values):
            reader.finish()
        return _unmoved(update, like)


def _unmoved(update: dict[str, Array], like: Tensors) -> Tensors:
    """`update`, with zeros for the tensors that it lacks."""
    return update | {n: np.zeros(t.size, np.float32) for n, t in like.items() if n not in update}


def _step(setting: int) -> float:
    return float(2.0 ** (_COARSEST_OCTAVE - setting / _STEPS_AN_OCTAVE))


def _vector_room(budget: int, vectors: Tensors, weights: int) -> int:
    """The bytes for biases and norm statistics, beside so many weights that have moved."""
    if not weights:
        return budget
    count = sum(vector.size for vector in vectors.values())
    share = count / (count + weights)
    rate = 8 * budget / (count + weights)
    # One bit more than a weight at a rate of 0.03, four more from 0.5 up; and each one's scale.
    wanted = count * (rate + math.log2(1 + 32 * min(rate, 0.5))) / 8 + 2 * len(vectors) + 12
    return int(min(wanted, budget * min(max(0.25, 1.5 * share), 0.9)))
