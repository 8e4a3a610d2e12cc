import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from m22_flwr import PayloadError
from m22_flwr.bitstream import arrays, tables
from m22_flwr.bitstream.ans import TABLE_TOTAL
from m22_flwr.bitstream.stream import Reader, Writer


def written(write, *arguments):
    out = Writer()
    write(out, *arguments)
    return out.finish()


def read_back(read, section, *arguments):
    source = Reader(section)
    values = read(source, *arguments)
    source.finish()
    return values


def test_fields_worked_out_by_hand():
    out = Writer()
    out.natural(4)  # 00101
    out.integer(-2, 1)  # zigzag 3, plus 2: 0101
    out.bits(5, 3)
    assert out.finish() == bytes([2, 0b00101_010, 0b1_101_0000])


@given(st.lists(st.tuples(st.integers(-(2**40), 2**40), st.integers(0, 9), st.binary(max_size=9))))
def test_fields_come_back_in_order(fields):
    out = Writer()
    for value, order, blob in fields:
        out.integer(value, order)
        out.blob(blob)
    source = Reader(out.finish())
    assert [(source.integer(o, most=2**40), o, source.blob()) for _, o, _ in fields] == fields
    source.finish()


def test_the_coder_uses_exactly_our_integer_table():
    """The ANS decoder of spec/payload.md, in plain integers, reads what the coder wrote."""
    table = tables.frequencies([10**9, 70_000, 0, 3])
    symbols = np.random.default_rng(0).integers(0, 4, 300)
    section = written(Writer.symbols, symbols, table)[1:]
    words = [int.from_bytes(section[i : i + 4], "little") for i in range(0, len(section), 4)]
    starts, state, decoded = np.cumsum([0, *table]).tolist(), 0, []
    for _ in symbols:
        while state < 2**32 and words:
            state = state << 32 | words.pop()
        state, slot = divmod(state, TABLE_TOTAL)
        decoded.append(sum(start <= slot for start in starts) - 1)
        state = state * int(table[decoded[-1]]) + slot - starts[decoded[-1]]
    assert decoded == symbols.tolist()
    assert state == 0


@given(st.integers(0, 255), st.integers(0, 15), st.booleans(), st.integers(2, 144))
def test_every_law_gives_a_complete_table(scale, shape, signed, size):
    table = tables.law_table(scale, shape, signed, size)
    assert (len(table), table.sum()) == (size, TABLE_TOTAL)
    assert table.min() >= 1


def test_the_integer_law_is_the_real_one():
    # Scale 32 and shape 4 stand for P(k) ∝ 2^−k.
    expected = 2.0 ** -np.arange(8)
    assert tables.law_table(32, 4, False, 8) / TABLE_TOTAL == pytest.approx(
        expected / expected.sum(), rel=0.1
    )


@given(st.lists(st.integers(0, 20) | st.integers(0, 2**36 - 1)))
def test_naturals_round_trip(values):
    section = written(arrays.write_naturals, np.array(values, np.int64))
    assert read_back(arrays.read_naturals, section, len(values)).tolist() == values


@given(st.lists(st.just(0) | st.integers(-(2**28), 2**28)), st.integers(0, 500))
def test_integers_round_trip_dense_or_sparse(values, zeros):
    values = values + [0] * zeros
    section = written(arrays.write_integers, np.array(values, np.int64))
    assert read_back(arrays.read_integers, section, len(values)).tolist() == values


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int16, np.int32, np.uint32, np.uint64])
def test_naturals_are_written_alike_from_any_dtype(dtype):
    largest = min(np.iinfo(dtype).max, 2**36 - 1)
    values = np.array([largest >> shift for shift in range(36)])
    section = written(arrays.write_naturals, values.astype(dtype))
    assert section == written(arrays.write_naturals, values)
    assert np.array_equal(read_back(arrays.read_naturals, section, len(values)), values)


@pytest.mark.parametrize("density", [0.001, 0.05, 0.6, 0.99])
def test_positions_cost_their_entropy(density):
    size = 400_000
    positions = np.flatnonzero(np.random.default_rng(0).random(size) < density)
    section = written(arrays.write_positions, positions, size)
    p = len(positions) / size
    entropy = -size * (p * np.log2(p) + (1 - p) * np.log2(1 - p))
    assert 8 * len(section) < 1.003 * entropy + 100
    assert np.array_equal(read_back(arrays.read_positions, section, size), positions)


def test_symbols_never_cost_more_than_their_width():
    symbols = np.random.default_rng(0).integers(0, 256, 1000)
    section = written(arrays.write_symbols, symbols, 256)
    assert len(section) <= 1000 + 6
    assert np.array_equal(read_back(arrays.read_symbols, section, 1000, 256), symbols)


def test_positions_outside_the_tensor_are_refused():
    section = written(arrays.write_positions, np.array([3, 120]), 127)
    with pytest.raises(PayloadError, match="outside"):
        arrays.read_positions(Reader(section), 100)


def test_a_section_must_be_read_to_its_end_and_no_further():
    section = written(Writer.bits, 7, 16)
    with pytest.raises(PayloadError, match="longer"):
        read_back(Reader.bits, section, 8)
    with pytest.raises(PayloadError, match="cut short"):
        read_back(Reader.bits, section, 17)
