"""The segments' codes in runs, each with a probability table and a stream of its own."""

import zlib
from collections.abc import Mapping, Sequence

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.arrays import read_integers, write_integers
from m22_flwr.bitstream.stream import Reader, Writer, inflate, require
from m22_flwr.codecs.unbiased.segments import Segment

# A run ends after this many codes, so that runs can be coded side by side.
_LONGEST_RUN = 1 << 20
# No section of a `Writer` begins with this byte, if it has a plain bit.
_DEFLATED = b"\0"
# Huffman codes lose about 0.05 bits a value against ANS, and more at a lower rate than this.
_LEAST_HUFFMAN_RATE = 3


def group_into_runs(classes: Mapping[int, int], segments: Sequence[Segment]) -> list[list[int]]:
    """The numbers of the segments in each run. Those of a run have one class."""
    runs: list[list[int]] = []
    length = 0
    for index in sorted(classes, key=classes.__getitem__):
        if not runs or classes[runs[-1][0]] != classes[index] or length >= _LONGEST_RUN:
            runs.append([])
            length = 0
        runs[-1].append(index)
        length += segments[index].length
    return runs


def pack_run(codes: Array, rate: float, *, is_quick: bool) -> bytes:
    """Codes of about `rate` bits each. If it `is_quick`, zlib's Huffman coder may replace ANS."""
    if is_quick and codes.dtype == np.int8 and rate >= _LEAST_HUFFMAN_RATE:
        coder = zlib.compressobj(
            wbits=-zlib.MAX_WBITS, memLevel=zlib.DEF_MEM_LEVEL + 1, strategy=zlib.Z_HUFFMAN_ONLY
        )
        return b"".join([_DEFLATED, coder.compress(codes.data), coder.flush()])
    out = Writer()
    write_integers(out, codes)
    return out.finish()


def unpack_run(run: bytes, count: int) -> Array:
    """The `count` codes that `pack_run` was given."""
    if run.startswith(_DEFLATED):
        codes = np.frombuffer(inflate(run[len(_DEFLATED) :], count), np.int8)
        require(len(codes) == count, "a run is cut short")
        return codes
    source = Reader(run)
    codes = read_integers(source, count)
    source.finish()
    return codes
