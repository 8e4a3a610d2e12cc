"""Entropy codes for arrays whose length the reader knows. Each carries its own table.

symbols     below 256, under their own counts
naturals    tokens under counts or a fitted law, whichever is shorter, plus plain low bits
positions   the gaps between them, as naturals
integers    magnitudes and signs; when few are non-zero, their positions first
"""

from math import isqrt

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream import tables
from m22_flwr.bitstream.ans import TABLE_TOTAL
from m22_flwr.bitstream.stream import Reader, Writer, golomb_bits, require, zigzag
from m22_flwr.bitstream.tables import DIRECT_TOKENS, TOKEN_START, TOKEN_WIDTH

#: No magnitude of `write_integers` may exceed this.
MAX_MAGNITUDE = 1 << 28
# Under one non-zero in three, gaps are as short as a symbol for each value, and quicker.
_SPARSE = 3
_FEW_SYMBOLS = 8
# A token tells a number's three leading bits. So from this times 2^p on, bit p travels plain.
_LEAST_WITH_A_BIT = 8
# For a guess: the token of each number up to 2^14, and what a table spends on a token.
_TOKENS = np.searchsorted(TOKEN_START, np.arange(1 << 14), "right") - 1
_TABLE_BITS_A_TOKEN = 4


class _CountedTable:
    """A table sent as the square roots of the counts: the precision that a count deserves."""

    def __init__(self, counts: Array) -> None:
        roots: list[int] = np.rint(np.sqrt(counts)).astype(int).tolist()
        previous = [isqrt(int(counts.sum())), *roots[:-1]]
        self._fields = [(zigzag(r - p), _order(p)) for r, p in zip(roots, previous, strict=True)]
        self.frequencies = tables.frequencies([root * root for root in roots])
        self.bits = _bits(counts, self.frequencies) + sum(golomb_bits(*f) for f in self._fields)

    def write(self, out: Writer) -> None:
        for value, order in self._fields:
            out.natural(value, order)

    @staticmethod
    def read(source: Reader, count: int, size: int) -> Array:
        root, weights = isqrt(count), []
        for _ in range(size):
            root += source.integer(_order(root), most=count + 1)
            require(root >= 0, "a count is negative")
            weights.append(root * root)
        require(any(weights), "a table is empty")
        return tables.frequencies(weights)


def _order(previous_root: int) -> int:
    return max(previous_root.bit_length() - 1, 0)


def _bits(counts: Array, frequencies: Array) -> float:
    return float(counts @ np.log2(TABLE_TOTAL / frequencies))


def _counts(symbols: Array) -> Array:
    """`np.bincount` of a non-empty array. For a few symbols, a pass for each is quicker."""
    if (size := int(symbols.max()) + 1) > _FEW_SYMBOLS:
        return np.bincount(symbols)
    return np.array([np.count_nonzero(symbols == symbol) for symbol in range(size)])


def write_symbols(out: Writer, symbols: Array, alphabet: int) -> None:
    """A non-empty array of symbols below `alphabet`, at no more than log2(alphabet) bits each."""
    table = _CountedTable(_counts(symbols))
    counted = table.bits < len(symbols) * np.log2(alphabet)
    out.flag(counted)
    if counted:
        out.natural(len(table.frequencies) - 1, 1)
        table.write(out)
    out.symbols(symbols, table.frequencies if counted else tables.frequencies([1] * alphabet))


def read_symbols(source: Reader, count: int, alphabet: int) -> Array:
    if source.flag():
        size = source.natural(1, most=alphabet - 1) + 1
        return source.symbols(count, _CountedTable.read(source, count, size))
    return source.symbols(count, tables.frequencies([1] * alphabet))


def write_naturals(out: Writer, values: Array, *, signed: bool = False) -> None:
    """Integers from 0 to 2^36 − 1. `signed` says that they are magnitudes."""
    if not len(values):
        return
    if not values.any():
        out.natural(0, 2)
        return
    tokens, large = _tokens(values)
    counts = np.bincount(tokens)
    out.natural(len(counts) - 1, 2)
    table = _CountedTable(counts)
    scale, shape = tables.fit_law(counts, signed)
    fitted = tables.law_table(scale, shape, signed, len(counts))
    counted = table.bits < _bits(counts, fitted) + tables.SCALE_BITS + tables.SHAPE_BITS
    out.flag(counted)
    if counted:
        table.write(out)
    else:
        out.bits(scale, tables.SCALE_BITS)
        out.bits(shape, tables.SHAPE_BITS)
    out.symbols(tokens, table.frequencies if counted else fitted)
    plane = 0
    while len(large):
        out.flags((large >> plane) & 1)
        plane += 1
        large = large.compress(large >= _LEAST_WITH_A_BIT << plane)


def _tokens(values: Array) -> tuple[Array, Array]:
    """Each value's token, and the values that have plain bits too."""
    tokens = values.astype(np.uint8)
    places = (values >= DIRECT_TOKENS).nonzero()[0]
    large = values.take(places)
    widths = np.frexp(large)[1].astype(large.dtype) - 3
    tokens[places] = DIRECT_TOKENS + 4 * (widths - 2) + ((large >> widths) & 3)
    return tokens, large


def read_naturals(source: Reader, count: int, *, signed: bool = False) -> Array:
    size = source.natural(2, most=len(TOKEN_START) - 1) + 1 if count else 1
    if size == 1:
        return np.zeros(count, np.int32)
    if source.flag():
        table = _CountedTable.read(source, count, size)
    else:
        scale = source.bits(tables.SCALE_BITS)
        table = tables.law_table(scale, source.bits(tables.SHAPE_BITS), signed, size)
    values = source.symbols(count, table)
    if size > DIRECT_TOKENS:
        dtype = np.int32 if TOKEN_START[size - 1] <= MAX_MAGNITUDE else np.int64
        values = values.astype(dtype, copy=False)
        places = (values >= DIRECT_TOKENS).nonzero()[0]
        starts = TOKEN_START[:size].astype(dtype).take(values.take(places))
        values[places] = starts + _plain_bits(source, starts, 0)
    return values


def _plain_bits(source: Reader, starts: Array, plane: int) -> Array:
    """The bits from this `plane` up, of numbers whose tokens have these `starts`."""
    bits = source.flags(len(starts)).astype(starts.dtype)
    bits <<= plane
    is_wider = starts >= _LEAST_WITH_A_BIT << (plane + 1)
    if is_wider.all() and len(starts):
        bits += _plain_bits(source, starts, plane + 1)
    elif len(places := is_wider.nonzero()[0]):
        bits[places] += _plain_bits(source, starts.take(places), plane + 1)
    return bits


def write_positions(out: Writer, positions: Array, size: int) -> None:
    """Ascending positions below `size`, and how many they are."""
    out.natural(len(positions), size.bit_length() // 2)
    write_naturals(out, _gaps(positions, size))


def guess_positions_bits(positions: Array, size: int) -> float:
    """About what `write_positions` takes, in a small part of its time."""
    tokens = _TOKENS.take(_gaps(positions, size), mode="clip")
    counts = np.bincount(tokens)
    used = counts[counts > 0]
    entropy = used @ np.log2(len(positions) / used)
    return float(entropy + counts @ TOKEN_WIDTH[: len(counts)] + _TABLE_BITS_A_TOKEN * len(used))


def _gaps(positions: Array, size: int) -> Array:
    gaps: Array = positions.astype(np.int32 if size < 1 << 31 else np.int64)
    gaps[1:] -= gaps[:-1] + 1
    return gaps


def read_positions(source: Reader, size: int) -> Array:
    gaps = read_naturals(source, source.natural(size.bit_length() // 2, most=size))
    positions = gaps.astype(np.int64, copy=False)
    positions[1:] += 1
    np.cumsum(positions, out=positions)
    # The largest is checked and not the last, which may have wrapped around.
    require(positions.max(initial=-1) < size, "a position lies outside its tensor")
    return positions


def write_integers(out: Writer, values: Array) -> None:
    """Signed integers whose law is roughly symmetric about zero."""
    if not len(values):
        return
    positions = np.flatnonzero(values != 0)
    nonzero = values.take(positions)
    sparse = len(positions) * _SPARSE < len(values)
    out.flag(sparse)
    if sparse:
        write_positions(out, positions, len(values))
        write_naturals(out, np.abs(nonzero) - 1)
    else:
        write_naturals(out, np.abs(values), signed=True)
    out.flags(nonzero < 0)


def read_integers(source: Reader, count: int) -> Array:
    if not count:
        return np.zeros(0, np.int32)
    if source.flag():
        positions = read_positions(source, count)
        magnitudes = read_naturals(source, len(positions))
        magnitudes += 1
        require(magnitudes.max(initial=0) <= MAX_MAGNITUDE, "a value is out of range")
        values = np.zeros(count, np.int32)
        values[positions] = magnitudes * _signs(source, len(positions))
        return values
    magnitudes = read_naturals(source, count, signed=True)
    require(magnitudes.max() <= MAX_MAGNITUDE, "a value is out of range")
    positions, signs = np.flatnonzero(magnitudes != 0), np.ones(count, np.int8)
    signs[positions] = _signs(source, len(positions))
    values = magnitudes.astype(np.int32, copy=False)
    values *= signs
    return values


def _signs(source: Reader, count: int) -> Array:
    return 1 - 2 * source.flags(count).view(np.int8)
