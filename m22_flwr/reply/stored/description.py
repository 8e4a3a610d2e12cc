"""An account of a payload's bytes."""

from dataclasses import dataclass

from m22_flwr.bitstream.container import unpack
from m22_flwr.reply.report import Report
from m22_flwr.reply.routes import read_tag


@dataclass(frozen=True, kw_only=True)
class Description:
    """Where a payload's bytes went."""

    codec: str
    #: How many floating-point values the model has.
    values: int
    nominal_bits: int | None
    #: What binds a reply to its round. None for a bare update.
    tag: int | None
    total_bytes: int
    #: The bytes of each section, by its name in spec/payload.md.
    sections: dict[str, int]
    #: The energy of the error over that of the update, as a reply reports it from version 2.
    error: float | None = None

    @property
    def header_bytes(self) -> int:
        return self.total_bytes - sum(self.sections.values())

    @property
    def position_bytes(self) -> int:
        return self.sections["positions"]

    @property
    def value_bytes(self) -> int:
        return self.sections["values"] + self.sections.get("sketch", 0)

    @property
    def other_bytes(self) -> int:
        return sum(self.sections.values()) - self.position_bytes - self.value_bytes


def describe(payload: bytes) -> Description:
    """Account for a payload's bytes. Needs neither the model nor the codec."""
    container = unpack(payload)
    return Description(
        codec=container.codec,
        values=container.values,
        nominal_bits=container.body.nominal_bits,
        tag=read_tag(container.frame) if container.frame else None,
        total_bytes=len(payload),
        sections={name: len(section) for name, section in container.sections.items()},
        error=Report.unpack(container.report).error
        if container.version > 1 and container.frame
        else None,
    )
