"""Change some of a file's settings, as `--set` and a study's curves do."""

from collections.abc import Mapping
from typing import Any

from m22_flwr.adaptive import Adaptive
from m22_flwr.codecs import M22Plus
from m22_flwr.experiment.settings.codec_choice import DOWNLINK, UPLINK


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` with `changes`, less the keys that the changes leave with no meaning.

    In each direction, naming a codec drops the knobs that only other codecs have, and `rate` and
    `keep` replace each other. A fixed codec's knob turns `adaptive` into the default codec.
    """
    changes, dropped = dict(changes), set[str]()
    for direction in (UPLINK, DOWNLINK):
        rate, keep = f"{direction.prefix}rate", f"{direction.prefix}keep"
        dropped |= {old for new, old in ((rate, keep), (keep, rate)) if new in changes}
        fixing = direction.foreign_knobs(Adaptive.name) | {f"{direction.prefix}m-schedule"}
        if str(base.get(direction.key)).lower() == Adaptive.name and fixing & changes.keys():
            changes.setdefault(direction.key, M22Plus.name)
        if direction.key in changes:
            dropped |= direction.foreign_knobs(changes[direction.key])
    if "m" in dropped or "m" in changes:
        dropped.add("m-schedule")
    return {key: value for key, value in base.items() if key not in dropped} | changes
