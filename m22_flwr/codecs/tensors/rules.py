"""Tensors that the user names, to travel exactly or at a rate of their own."""

from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Literal, Self, TypeAlias

from m22_flwr.checks import Problems

TensorRate: TypeAlias = float | Literal["exact"]

#: Joins the key of a further array record to the name of a tensor in it.
RECORD_SEPARATOR = "\x1f"


@dataclass(frozen=True)
class TensorRates:
    """Pairs of a name or a shell pattern, and a rate. The first that matches holds."""

    pairs: tuple[tuple[str, TensorRate], ...] = ()

    @classmethod
    def parse(cls, given: object, problems: Problems) -> Self:
        """From a strategy's `tensor_rates`. What is wrong with it goes to `problems`."""
        if not isinstance(given, Mapping):
            if given is not None:
                example = '{"*.counts": "exact", "head.*": 4}'
                problems.add(f"tensor_rates must be a dict such as {example}, not {given!r}.")
            return cls()
        pairs: list[tuple[str, TensorRate]] = []
        for pattern, rate in given.items():
            if isinstance(rate, str) and rate.strip().lower() == "exact":
                pairs.append((str(pattern), "exact"))
            elif isinstance(rate, int | float) and not isinstance(rate, bool) and 0 < rate <= 64:
                pairs.append((str(pattern), float(rate)))
            else:
                problems.add(
                    f'tensor_rates[{pattern!r}] must be "exact" or a rate above 0 and at most 64, '
                    f"not {rate!r}."
                )
        return cls(tuple(pairs))

    def of(self, name: str) -> TensorRate | None:
        """The rate for this tensor, in whichever record it is."""
        places = [at for pattern, at in self._wildcards.items() if matches(name, pattern)]
        if (own := name.rpartition(RECORD_SEPARATOR)[2]) in self._places:
            places.append(self._places[own])
        return self.pairs[min(places)][1] if places else None

    @cached_property
    def _places(self) -> dict[str, int]:
        """Names are looked up, since there may be one for each tensor."""
        return {pattern: at for at, (pattern, _) in reversed([*enumerate(self.pairs)])}

    @cached_property
    def _wildcards(self) -> dict[str, int]:
        return {pattern: at for pattern, at in self._places.items() if set(pattern) & set("*?[")}

    def is_exact(self, name: str) -> bool:
        return self.of(name) == "exact"


def matches(name: str, pattern: str) -> bool:
    name = name.rpartition(RECORD_SEPARATOR)[2]
    return name == pattern or fnmatchcase(name, pattern)


def shown(name: str) -> str:
    """A tensor's name for a message."""
    record, _, own = name.rpartition(RECORD_SEPARATOR)
    return f"{own!r} of the record {record!r}" if record else repr(own)
