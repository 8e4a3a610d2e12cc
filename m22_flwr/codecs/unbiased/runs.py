"""The segments' codes in runs, each with a probability table and a stream of its own."""

from collections.abc import Mapping, Sequence

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.arrays import read_integers, write_integers
from m22_flwr.bitstream.stream import Reader, Writer, inflate, require
from m22_flwr.codecs.unbiased.segments import Segment

# A run ends after this many codes, so that runs can be coded side by side.
_LONGEST_RUN = 1 << 20
# A run of version 3 may begin with this byte, as no section of a `Writer` does. It is deflated.
_DEFLATED = b"\0"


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


def pack_run(codes: Array) -> bytes:
    """The codes under a table of their own."""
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
