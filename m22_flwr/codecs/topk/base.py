"""The frame of the paper's codecs: keep the K largest weights, and code where they are."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.arrays import read_positions, read_symbols, write_positions, write_symbols
from m22_flwr.bitstream.container import Body
from m22_flwr.bitstream.stream import Reader, Writer
from m22_flwr.checks import Problems
from m22_flwr.codecs.base import Codec
from m22_flwr.codecs.budget import fill_budget
from m22_flwr.codecs.payload import MeasuredBody
from m22_flwr.codecs.tensors.measures import energy
from m22_flwr.codecs.tensors.roles import split_vectors
from m22_flwr.codecs.tensors.vectors import pack_vectors, unpack_vectors
from m22_flwr.codecs.topk.cost import count_for, densest
from m22_flwr.codecs.topk.selection import Selector

# Under a rate, biases and norm statistics take at most this share, unless they are most values.
_VECTOR_SHARE = 0.15
# The search for K seldom ends further than this above its first guess.
_HEADROOM = 1.2


@dataclass(frozen=True, kw_only=True)
class TopKCodec(Codec):
    """Selection, positions, vectors and the budget. A subclass codes the kept values."""

    #: Bits for each kept value, the paper's R.
    bits: int = 1
    #: K as a fraction of all floating-point values. Give this or `rate`.
    keep: float | None = None
    #: The all-in budget, in bits for each floating-point value. K is then solved for.
    rate: float | None = None

    def _validate(self, problems: Problems) -> None:
        if (self.keep is None) == (self.rate is None):
            problems.add("Give either keep, a fraction of the values, or rate, in bits per value.")
        if self.keep is not None:
            problems.positive("keep", self.keep, 1)

    @abstractmethod
    def _write_kept(
        self, side: Writer, out: Writer, kept: list[Array], where: list[Array]
    ) -> list[Array] | None:
        """Write each tensor's kept values. `where` has their positions; none is empty.

        Return what they decode to, or None if only a decoder could tell.
        """

    @classmethod
    @abstractmethod
    def _read_kept(cls, side: Reader, source: Reader, where: list[Array]) -> list[Array]: ...

    def compress(self, update: Tensors, budget: int | None) -> Body:
        weights, vectors = split_vectors(update)
        flat = [tensor.ravel() for tensor in weights.values()]
        selector = Selector(flat, headroom=1 if budget is None else _HEADROOM)
        energies = {name: energy(tensor) for name, tensor in weights.items()}
        attempt = partial(self._body, selector, energies)
        total = sum(tensor.size for tensor in update.values())
        if budget is None:
            assert self.keep is not None
            section = pack_vectors(vectors, update, None)
            body = attempt(min(max(round(self.keep * total), 1), selector.nonzero))
        else:
            share = max(_VECTOR_SHARE, 1 - selector.nonzero / max(total, 1)) if vectors else 0
            section = pack_vectors(vectors, update, int(share * budget))
            body = self._filling(selector, attempt, budget, len(section))
        if isinstance(body, MeasuredBody) and body.errors is not None:
            decoded = unpack_vectors(section, vectors)
            errors = {name: energy(v.ravel() - decoded[name]) for name, v in vectors.items()}
            body = replace(body, errors={**body.errors, **errors})
        return replace(body, vectors=section)

    def _filling(
        self, selector: Selector, attempt: Callable[[int], Body], budget: int, spent: int
    ) -> Body:
        """The body of the largest K that fits."""
        most = min(math.ceil(densest(self.bits) * selector.size), selector.nonzero)
        predict = partial(count_for, selector, self.bits)
        body = fill_budget(budget, spent, attempt, predict, most)
        # Equal magnitudes are kept in order, so their positions cost nothing at any density.
        if most and body.nominal_bits == most * self.bits and selector.with_ties(most) > most:
            return fill_budget(budget, spent, attempt, predict, selector.with_ties(most))
        return body

    def _body(self, selector: Selector, energies: Mapping[str, float], count: int) -> Body:
        """The weights' part, with each one's error if that is known, so that no node decodes it."""
        if not count:
            return Body(nominal_bits=0)
        side, positions, values = Writer(), Writer(), Writer()
        kept, where = {}, []
        for name, tensor, chosen in zip(
            energies, selector.tensors, selector.largest(count), strict=True
        ):
            positions.flag(len(chosen.values) > 0)
            if len(chosen.values):
                write_positions(positions, chosen.positions, tensor.size)
                kept[name] = chosen.values
                where.append(chosen.positions)
        decoded = self._write_kept(side, values, list(kept.values()), where)
        return MeasuredBody(
            side=side.finish(),
            positions=positions.finish(),
            values=values.finish(),
            nominal_bits=count * self.bits,
            errors=None if decoded is None else _errors(energies, kept, decoded),
        )

    @classmethod
    def decompress(cls, body: Body, like: Tensors) -> Tensors:
        weights, vectors = split_vectors(like)
        update = {name: np.zeros(tensor.size, np.float32) for name, tensor in like.items()}
        side, positions, values = Reader(body.side), Reader(body.positions), Reader(body.values)
        if body.positions:
            read = {
                n: read_positions(positions, t.size) for n, t in weights.items() if positions.flag()
            }
            where = {name: chosen for name, chosen in read.items() if len(chosen)}
            kept = cls._read_kept(side, values, list(where.values()))
            for (name, chosen), decoded in zip(where.items(), kept, strict=True):
                update[name][chosen] = decoded
        for reader in (side, positions, values):
            reader.finish()
        return update | unpack_vectors(body.vectors, vectors)


@dataclass(frozen=True, kw_only=True)
class LevelCodec(TopKCodec):
    """A top-K codec in which each tensor's kept values become one of its 2^bits levels."""

    @abstractmethod
    def _quantize(self, side: Writer, values: Array) -> Array:
        """Write what `_levels` needs, and return each value's index among the levels."""

    @classmethod
    @abstractmethod
    def _levels(cls, side: Reader, bits: int, indexes: Array) -> Array:
        """A tensor's levels. Only those at `indexes` need be right."""

    def _write_kept(
        self, side: Writer, out: Writer, kept: list[Array], where: list[Array]
    ) -> list[Array]:
        side.bits(self.bits - 1, 3)
        indexes = [self._quantize(side, values) for values in kept]
        for each in indexes:
            write_symbols(out, each, 2**self.bits)
        written = Reader(side.finish())
        bits = written.bits(3) + 1
        return [self._values(written, bits, each) for each in indexes]

    @classmethod
    def _read_kept(cls, side: Reader, source: Reader, where: list[Array]) -> list[Array]:
        bits = side.bits(3) + 1
        return [cls._values(side, bits, read_symbols(source, len(at), 2**bits)) for at in where]

    @classmethod
    def _values(cls, side: Reader, bits: int, indexes: Array) -> Array:
        return cls._levels(side, bits, indexes).astype(np.float32).take(indexes)


def _errors(energies: Mapping[str, float], kept: Tensors, decoded: list[Array]) -> dict[str, float]:
    """A tensor's error is the energy of what it drops, and the error of what it keeps."""
    errors = dict(energies)
    for (name, values), found in zip(kept.items(), decoded, strict=True):
        errors[name] = max(energies[name] - energy(values), 0) + energy(values - found)
    return errors
