"""A payload's last section: how much of what its encoder meant to send arrives, and a few facts."""

import math
import struct
from dataclasses import dataclass
from typing import Self

from m22_flwr.bitstream.stream import require

_FIELDS = struct.Struct("<BBBH")
REPORT_BYTES = _FIELDS.size
# A share travels as its log: 0 is none, and 1 to 255 are 2^−24 to 2^8 in eighths of an octave.
_STEPS_AN_OCTAVE, _CODE_OF_ONE = 8, 192
_PLACE_BITS = 14
#: A gain travels as one byte, in which this stands for 1.
GAIN_UNIT = 128


@dataclass(frozen=True, kw_only=True)
class Report:
    """Each figure is the energy of an error, over that of something else."""

    #: Over the update that was meant, in the weights alone if any have moved.
    error: float = 0.0
    #: Over the model itself.
    model_error: float = 0.0
    #: Over the tensor itself, for the tensor at the place `worst` in wire order.
    worst_error: float = 0.0
    worst: int = 0
    #: That tensor's zeros did not fit the budget.
    lost_zeros: bool = False
    #: Each round estimates that tensor anew, so no later one repairs it.
    replaced: bool = False

    def pack(self) -> bytes:
        place = min(self.worst, (1 << _PLACE_BITS) - 1) << 2 | self.lost_zeros << 1 | self.replaced
        return _FIELDS.pack(*map(_code, (self.error, self.model_error, self.worst_error)), place)

    @classmethod
    def unpack(cls, section: bytes) -> Self:
        """An empty section says that nothing was lost."""
        if not section:
            return cls()
        require(len(section) >= REPORT_BYTES, "its report is cut short")
        *codes, place = _FIELDS.unpack_from(section)
        error, model_error, worst_error = (
            2 ** ((c - _CODE_OF_ONE) / _STEPS_AN_OCTAVE) if c else 0.0 for c in codes
        )
        flags = {"lost_zeros": bool(place & 2), "replaced": bool(place & 1)}
        return cls(
            error=error, model_error=model_error, worst_error=worst_error, worst=place >> 2, **flags
        )


def _code(share: float) -> int:
    if not share > 0:
        return 0
    return min(max(round(_STEPS_AN_OCTAVE * math.log2(min(share, 1e9))) + _CODE_OF_ONE, 1), 255)


@dataclass(frozen=True, kw_only=True)
class Trailer:
    """The fields of the report section, in their order. Those at its end may be left out."""

    report: Report | None = None
    #: A byte for each coded tensor, in wire order: the factor on its decode.
    gains: bytes = b""
    #: For the server's planner. The decoder reads none of it.
    measurements: bytes = b""
    #: So many bytes mean nothing. They vouch for the memory that the decoder must allocate.
    padding: int = 0

    def pack(self, coded_tensors: int) -> bytes:
        rest = self.measurements + bytes([GAIN_UNIT]) * self.padding
        gains = self.gains.ljust(coded_tensors if rest else 0, bytes([GAIN_UNIT]))
        report = self.report or (Report() if gains or rest else None)
        return (report.pack() if report else b"") + gains + rest

    @classmethod
    def unpack(cls, section: bytes, coded_tensors: int) -> Self:
        """Any padding counts among the `measurements`, whose reader knows their length."""
        end = REPORT_BYTES + coded_tensors
        report = Report.unpack(section)
        return cls(report=report, gains=section[REPORT_BYTES:end], measurements=section[end:])
