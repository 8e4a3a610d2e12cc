"""Rules that turn one setting, as typed or stored, into its value.

A rule returns the clean value, or raises `ValueError` with the words that complete "must be …".
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

Rule = Callable[[Any], Any]


def one_of(*choices: str) -> Rule:
    """Accept one of `choices`, in any letter case."""

    def rule(value: Any) -> str:
        if isinstance(value, str) and value.strip().lower() in choices:
            return value.strip().lower()
        raise ValueError(f"one of {', '.join(choices)}")

    return rule


def whole(low: int, high: int) -> Rule:
    """Accept a whole number from `low` to `high`."""

    def rule(value: Any) -> int:
        if _is_number(value) and low <= value <= high and value == int(value):
            return int(value)
        raise ValueError(f"a whole number from {low:,} to {high:,}")

    return rule


def number(low: float, high: float, *, above: bool = False) -> Rule:
    """Accept a number from `low`, or from just `above` it, to `high`."""

    def rule(value: Any) -> float:
        if _is_number(value) and low <= value <= high and not (above and value == low):
            return float(value)
        span = f"above {low:g} and at most {high:g}" if above else f"from {low:g} to {high:g}"
        raise ValueError(f"a number {span}")

    return rule


def numbers(value: Any) -> tuple[float, ...]:
    """Accept a list of numbers, or the same as text with commas: Flower's config has no lists."""
    items = value.split(",") if isinstance(value, str) else value
    try:
        parsed = tuple(float(x) for x in (items if isinstance(items, list) else [items]))
    except (TypeError, ValueError, OverflowError):
        parsed = ()
    if parsed and all(map(math.isfinite, parsed)):
        return parsed
    raise ValueError("a list of numbers, such as 8,6,4,2")


def flag(value: Any) -> bool:
    """Accept true or false."""
    if isinstance(value, bool):
        return value
    raise ValueError("true or false")


def path(value: Any) -> str:
    """Accept a path and make it absolute, since Flower's processes start elsewhere."""
    if isinstance(value, str) and value and "\0" not in value:
        try:
            return str(Path(value).expanduser().resolve())
        except RuntimeError:  # an unknown ~user, or a loop of links
            pass
    raise ValueError("a path")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
