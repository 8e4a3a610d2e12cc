"""A round's plan as one line of JSON, so that a node needs no configuration."""

import json
import math
from dataclasses import asdict

from m22_flwr.arrays import Tensors
from m22_flwr.errors import SettingsError
from m22_flwr.planner.secure import MOST_BITS, SecurePlan


def plan_text(plan: SecurePlan) -> str:
    return json.dumps(asdict(plan), separators=(",", ":"))


def read_plan(text: object, model: Tensors) -> SecurePlan:
    """The inverse of `plan_text`. Raises `SettingsError` unless it is a plan for `model`."""
    try:
        fields = json.loads(str(text))
        plan = SecurePlan(
            key=int(fields["key"]),
            sketch_key=int(fields["sketch_key"]),
            nodes=int(fields["nodes"]),
            weight=float(fields["weight"]),
            bits=int(fields["bits"]),
            ratios={name: int(ratio) for name, ratio in fields["ratios"].items()},
            steps={name: float(fields["steps"][name]) for name in model},
            whole=tuple(map(str, fields["whole"])),
        )
        numbers = [plan.nodes, plan.weight, plan.bits, *plan.ratios.values(), *plan.steps.values()]
        is_in_range = all(0 < number < math.inf for number in numbers) and plan.bits <= MOST_BITS
        if is_in_range and all(model[name].size for name in plan.ratios):
            return plan
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError):
        pass
    raise SettingsError(f"The round's plan for secure aggregation cannot be used: {text!r:.100}.")
