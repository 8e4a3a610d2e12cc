"""What the server tells a node with each round, so that a node needs no configuration."""

import json
from dataclasses import dataclass
from typing import Literal, Self, TypeAlias, get_args

from m22_flwr.checks import Problems
from m22_flwr.codecs import Codec, M22Plus, codec_from_settings
from m22_flwr.errors import SettingsError

Placement: TypeAlias = Literal["update", "model"]

VERSION = 1
DEFAULT_RATE = 0.3
_PLUS_GAIN = 0.6


def default_codec(rate: float = DEFAULT_RATE) -> Codec:
    """The codec of a user who names at most a rate."""
    return M22Plus(rate=rate)


def default_gain(codec: Codec) -> float:
    """The memory's gain for a user who names neither that nor its weight."""
    return _PLUS_GAIN if isinstance(codec, M22Plus) else 0.0


def check_memory(problems: Problems, weight: object, placement: object, gain: object) -> None:
    """Add what is wrong with a memory's weight, placement and gain."""
    if gain is not None:
        problems.number("memory_gain", gain, 0, 1)
        if gain != 0 and (weight == 0 or placement == "model"):
            problems.add("memory_gain needs a memory above 0, and memory_placement='update'.")
    if weight is not None:
        problems.number("memory", weight, 0, 1)
    if placement not in get_args(Placement):
        problems.add(f"memory_placement must be 'update' or 'model', not {placement!r}.")


@dataclass(frozen=True, kw_only=True)
class Instructions:
    """One node's settings for one round. A `memory` of None leaves the weight to the codec."""

    round: int
    codec: Codec
    memory: float | None
    placement: Placement
    gain: float | None = None

    def gain_for(self, codec: Codec) -> float:
        """The memory's gain. A user who names the weight gets none unless they name that too."""
        if self.gain is not None:
            return self.gain
        return default_gain(codec) if self.memory is None else 0.0

    def to_text(self) -> str:
        """One line of JSON: a single string fits into the config of any API."""
        fields = {
            "version": VERSION,
            "round": self.round,
            "codec": self.codec.settings(),
            "memory": self.memory,
            "placement": self.placement,
            "gain": self.gain,
        }
        return json.dumps(fields, separators=(",", ":"))

    @classmethod
    def from_text(cls, text: object) -> Self:
        """The inverse of `to_text`. Raises `SettingsError` for anything else."""
        try:
            fields = json.loads(str(text))
            version = fields["version"]
            if version == VERSION:
                number, settings = int(fields["round"]), dict(fields["codec"])
                memory, placement = fields["memory"], fields["placement"]
                gain = fields.get("gain", 0.0)  # A server that does not know the key wants none.
        except (ValueError, TypeError, KeyError, OverflowError) as error:
            raise SettingsError(
                f"The round's M22 settings cannot be read: {text!r:.100}. "
                "Their config key is reserved for M22Strategy and M22MessageStrategy."
            ) from error
        if version != VERSION:
            raise SettingsError(
                f"The server's M22 settings have version {version!r}, and this node reads "
                f"version {VERSION}. Install the server's release of m22-flwr on this node."
            )
        with Problems("The round's M22 settings") as problems:
            check_memory(problems, memory, placement, gain)
        codec = codec_from_settings(settings)
        return cls(round=number, codec=codec, memory=memory, placement=placement, gain=gain)
