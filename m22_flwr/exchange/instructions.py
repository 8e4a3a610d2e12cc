"""What the server tells a node with each round, so that a node needs no configuration."""

import json
from dataclasses import asdict, dataclass
from typing import Self

import numpy as np

from m22_flwr.checks import Problems
from m22_flwr.codecs import Codec, codec_from_settings
from m22_flwr.codecs.payload import MAX_RATE
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.errors import SettingsError
from m22_flwr.feedback import FeedbackSettings
from m22_flwr.planner.uplink import NoisePlan
from m22_flwr.protocol import PROTOCOL, check_protocol
from m22_flwr.reply.policy import Policy

_MOST_NOISE = 1e6


@dataclass(frozen=True, kw_only=True)
class Instructions:
    """One node's settings for one message."""

    round: int
    #: The reply's payload repeats it, and so is bound to this message.
    tag: int
    codec: Codec
    feedback: FeedbackSettings
    policy: Policy
    #: Under `Adaptive`. The node then works the codec's rate out by itself.
    noise: NoisePlan | None = None
    #: In seconds since 1970: when the server stops waiting for the reply.
    end: int | None = None

    def budget(self, values: int) -> int | None:
        """The most bytes for a reply of so many values, apart from what may come on top."""
        if self.noise is None:
            return self.codec.budget(values)
        return self.policy.max_rate and int(self.policy.max_rate * values / 8)  # type: ignore[return-value]

    def to_text(self) -> str:
        """One line of JSON: a single string fits into the config of any API."""
        fields = {
            "version": PROTOCOL,
            "round": self.round,
            "tag": self.tag,
            "codec": self.codec.settings(),
            "memory": [self.feedback.weight, self.feedback.placement, self.feedback.gain],
        }
        optional = {
            "rates": self.policy.rates.pairs,
            "tolerance": self.policy.tolerance,
            "ceiling": self.policy.max_rate,
            "structure": self.policy.keeps_structure,
            "noise": self.noise and [float(f"{each:.3g}") for each in asdict(self.noise).values()],
            "end": self.end,
        }
        fields |= {key: value for key, value in optional.items() if value}
        return json.dumps(fields, separators=(",", ":"), default=np.generic.item)

    @classmethod
    def from_text(cls, text: object) -> Self:
        """The inverse of `to_text`. Raises `SettingsError` for anything else."""
        try:
            fields = json.loads(str(text))
            check_protocol(server=fields["version"])
            with Problems("The round's M22 settings") as problems:
                feedback = FeedbackSettings(*fields["memory"])
                feedback.check(problems)
                for name in fields.keys() & {"tolerance", "ceiling"}:
                    problems.positive(name, fields[name], MAX_RATE)
                for number in fields.get("noise", ()):
                    problems.number("noise", number, 0, _MOST_NOISE)
                policy = Policy(
                    rates=TensorRates.parse(dict(fields.get("rates", ())), problems),
                    tolerance=fields.get("tolerance"),
                    max_rate=fields.get("ceiling"),
                    keeps_structure=bool(fields.get("structure")),
                )
            return cls(
                round=int(fields["round"]),
                tag=int(fields["tag"]) % 2**32,
                codec=codec_from_settings(fields["codec"]),
                feedback=feedback,
                policy=policy,
                noise=NoisePlan(*fields["noise"]) if "noise" in fields else None,
                end=int(fields["end"]) if "end" in fields else None,
            )
        except SettingsError:
            raise
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
            raise SettingsError(
                f"The round's M22 settings cannot be read: {text!r:.100}. "
                "Their config key is reserved for M22Strategy and M22MessageStrategy."
            ) from error
