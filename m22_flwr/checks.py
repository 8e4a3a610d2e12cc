"""Validation of settings that reports every problem at once."""

import math
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, Self

from m22_flwr.errors import SettingsError


class Problems:
    """Collects what is wrong inside a `with` block, and raises one `SettingsError` at its end."""

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self._found: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if self._found and error_type is None:
            raise SettingsError(f"{self._subject}: {' '.join(self._found)}")

    def add(self, problem: str) -> None:
        self._found.append(problem)

    def attempt(self, action: Callable[..., object], *args: Any, **kwargs: Any) -> None:
        """Run `action`, and note the `SettingsError` that it may raise."""
        try:
            action(*args, **kwargs)
        except SettingsError as error:
            self.add(str(error).removeprefix(f"{self._subject}: "))

    def number(self, name: str, value: Any, low: float, high: float) -> None:
        if not (_is_number(value) and low <= value <= high):
            self.add(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")

    def positive(self, name: str, value: Any, high: float) -> None:
        if not (_is_number(value) and 0 < value <= high):
            self.add(f"{name} must be a number above 0 and at most {high:g}, not {value!r}.")

    def integer(self, name: str, value: Any, low: int, high: int) -> None:
        if not (_is_number(value) and isinstance(value, Integral) and low <= int(value) <= high):
            self.add(f"{name} must be a whole number from {low} to {high}, not {value!r}.")


def suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or else all of them."""
    words = sorted(known)
    nearest = get_close_matches(str(word).lower(), words, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Known: {', '.join(words) or 'none'}."


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
