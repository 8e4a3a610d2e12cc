"""What the server tells a node with each round, so that a node needs no configuration."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import in_wire_order
from m22_flwr.bitstream.noise import SEED_BITS
from m22_flwr.checks import Problems
from m22_flwr.codecs import Codec, codec_from_settings
from m22_flwr.codecs.payload import MAX_RATE
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.errors import SettingsError
from m22_flwr.feedback import FeedbackSettings
from m22_flwr.model.policy import Policy, Subspace

VERSION = 1
#: The largest fold that has a digit. Nodes that know no directions use it for any larger one.
_LARGEST_DIGIT = 32


@dataclass(frozen=True, kw_only=True)
class Instructions:
    """One node's settings for one round.

    With a `policy`, the server reads payloads of version 2. That and a codec which older nodes do
    not know stand under the key "2", which those nodes ignore. They use the `older_codec`.
    """

    round: int
    codec: Codec
    feedback: FeedbackSettings
    older_codec: Codec
    policy: Policy | None = None
    #: Whether the node adds the projections of its update.
    projects: bool = False
    #: Whether it adds their concentration too.
    tells_concentration: bool = False

    def to_text(self, reference: Tensors | None = None) -> str:
        """One line of JSON: a single string fits into the config of any API."""
        fields: dict[str, Any] = {
            "version": VERSION,
            "round": self.round,
            "codec": self.older_codec.settings(),
            "memory": _plain(self.feedback.weight),
            "placement": self.feedback.placement,
            "gain": _plain(self.feedback.gain),
        }
        if policy := self.policy:
            newer: dict[str, object] = {
                "codec": not self.codec._is_in_first_release and self.codec.settings(),
                "rates": policy.rates.pairs,
                "tolerance": _plain(policy.tolerance),
                "ceiling": _plain(policy.max_rate),
                "structure": policy.keeps_structure,
                "projections": self.projects,
                "concentration": self.tells_concentration,
            }
            if policy.subspace:
                newer |= _subspace_fields(policy.subspace, [*in_wire_order(reference or {})])
            fields["2"] = {key: value for key, value in newer.items() if value}
        return json.dumps(fields, separators=(",", ":"))

    @classmethod
    def from_text(cls, text: object, reference: Tensors | None = None) -> Self:
        """The inverse of `to_text`. Raises `SettingsError` for anything else."""
        problems = Problems("The round's M22 settings")
        try:
            fields = json.loads(str(text))
            version = fields["version"]
            if version == VERSION:
                number, newer = int(fields["round"]), fields.get("2")
                settings = dict((newer or {}).get("codec", fields["codec"]))
                # A server that does not know the key "gain" wants none.
                feedback = FeedbackSettings(
                    fields["memory"], fields["placement"], fields.get("gain", 0.0)
                )
                policy = None if newer is None else _policy(newer, reference or {}, problems)
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
            raise SettingsError(
                f"The round's M22 settings cannot be read: {text!r:.100}. "
                "Their config key is reserved for M22Strategy and M22MessageStrategy."
            ) from error
        if version != VERSION:
            raise SettingsError(
                f"The server's M22 settings have version {version!r}, and this node reads "
                f"version {VERSION}. Install the server's release of m22-flwr on this node."
            )
        with problems:
            feedback.check(problems)
        codec = codec_from_settings(settings)
        return cls(
            round=number,
            codec=codec,
            older_codec=codec,
            feedback=feedback,
            policy=policy,
            projects=bool(newer and newer.get("projections")),
            tells_concentration=bool(newer and newer.get("concentration")),
        )


def _subspace_fields(subspace: Subspace, names: Sequence[str]) -> dict[str, object]:
    folds = (min(subspace.folds.get(name, 1), _LARGEST_DIGIT) for name in names)
    return {
        "subspace": (subspace.key, "".join(np.base_repr(fold, 36) for fold in folds)),
        "directions": subspace.has_directions and max(subspace.folds.values()),
        "across": [place for place, name in enumerate(names) if name in subspace.across],
    }


def _subspace(fields: dict[str, Any], names: Sequence[str]) -> Subspace:
    key, digits = fields["subspace"]
    folds = {name: int(digit, 36) for name, digit in zip(names, digits, strict=True)}
    if not (true_fold := int(fields.get("directions", 0))):
        return Subspace(key=int(key) % 2**SEED_BITS, folds=folds)
    return Subspace(
        key=int(key) % 2**SEED_BITS,
        folds={name: true_fold if fold > 1 else 1 for name, fold in folds.items()},
        has_directions=True,
        across=[name for place, name in enumerate(names) if place in fields.get("across", ())],
    )


def _policy(fields: dict[str, Any], reference: Tensors, problems: Problems) -> Policy:
    subspace = _subspace(fields, [*in_wire_order(reference)]) if "subspace" in fields else None
    for name in fields.keys() & {"tolerance", "ceiling"}:
        problems.positive(name, fields[name], MAX_RATE)
    return Policy(
        rates=TensorRates.parse(dict(fields.get("rates", ())), problems),
        tolerance=fields.get("tolerance"),
        max_rate=fields.get("ceiling"),
        keeps_structure=bool(fields.get("structure")),
        subspace=subspace,
    )


def _plain(number: float | None) -> float | None:
    """JSON takes no NumPy scalar."""
    return None if number is None else float(number)
