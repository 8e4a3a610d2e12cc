"""Make the codecs that a run's settings name, be they built in or from the user's own file."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cache
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any, TypeAlias

from m22_flwr.adaptive import Adaptive
from m22_flwr.checks import suggestion
from m22_flwr.codecs import Codec, M22Plus, codec_from_settings
from m22_flwr.codecs.base import CODECS
from m22_flwr.errors import SettingsError

Choice: TypeAlias = Codec | Adaptive

WHOLE = "whole"
"""The downlink that M22 leaves alone."""


@dataclass(frozen=True)
class Direction:
    """How settings spell one direction: `key` names its codec, and its knobs have `prefix`."""

    key: str
    prefix: str

    def build(
        self, name: object, given: Mapping[str, Any], other_keys: Iterable[str]
    ) -> Choice | None:
        """Return the choice called `name`, with the knobs `given`. None is a whole downlink.

        `SettingsError` has a line for each problem. A misspelt key is matched against `other_keys`
        too, since it may not have been meant for the codec.
        """
        own, anyone = self.knobs(name), self.all_knobs()
        is_known = _folded(name) in self._names()
        problems: list[str] = []
        arguments = {}
        for key, value in given.items():
            if key in own:
                # Laws are named in any letter case, and a study must see such runs as the same.
                is_law = own[key] == "family" and isinstance(value, str)
                arguments[own[key]] = value.lower() if is_law else value
            elif key not in anyone:
                problems.append(
                    f"There is no setting {key!r}. {suggestion(key, {*other_keys, *anyone})}"
                )
            elif is_known:
                takes = ", ".join(own) or "no knobs"
                problems.append(f"{key} is not a knob of {self.key}={name}, which takes {takes}.")
        if not is_known:
            problems.append(
                f"There is no {self.key} {name!r}. {suggestion(name, self._names())} "
                "For one of your own, set codec-file."
            )
            raise SettingsError("\n".join(problems))
        try:
            choice = _made(_folded(name), arguments)
        except SettingsError as error:
            problems.append(f"{self.key}: {error}" if self.prefix else str(error))
        if problems:
            raise SettingsError("\n".join(problems))
        return choice

    def as_config(self, choice: Choice | None) -> dict[str, Any]:
        """Return the settings that `build` makes `choice` of."""
        if choice is None:
            return {self.key: WHOLE}
        values = choice.settings()
        knobs = self.knobs(choice.name).items()
        return {self.key: choice.name} | {
            key: values[field] for key, field in knobs if values.get(field) is not None
        }

    def knobs(self, name: object) -> dict[str, str]:
        """Map the knobs of the choice called `name`, as settings spell them, to its fields."""
        kind = Adaptive if _folded(name) == Adaptive.name else CODECS.get(_folded(name))
        names = [field.name for field in fields(kind)] if kind else []
        if kind is Adaptive:
            names.remove("weighted_sum")  # A fact of the app's strategy, and so no setting.
        return {self.prefix + field.replace("_", "-"): field for field in names}

    def all_knobs(self) -> set[str]:
        """Return the knobs that any choice has."""
        return set().union(*map(self.knobs, self._names()))

    def foreign_knobs(self, name: object) -> set[str]:
        """Return the knobs that other choices have and this one lacks."""
        if _folded(name) not in self._names():
            return set()
        return self.all_knobs() - self.knobs(name).keys()

    def _names(self) -> list[str]:
        return [*CODECS, Adaptive.name, *([WHOLE] if self == DOWNLINK else [])]


UPLINK = Direction("codec", "")
DOWNLINK = Direction("downlink", "downlink-")


def build_codecs(
    given: Mapping[str, Any], m_schedule: Sequence[float], other_keys: Sequence[str]
) -> dict[str, Choice | None]:
    """Return the choices under "codec" and "downlink". `SettingsError` has a line a problem."""
    knobs = {key: x for key, x in given.items() if key not in (UPLINK.key, DOWNLINK.key)}
    down = {key: knobs.pop(key) for key in list(knobs) if key.startswith(DOWNLINK.prefix)}
    choices, problems = {}, []
    for direction, default, own in ((UPLINK, M22Plus.name, knobs), (DOWNLINK, WHOLE, down)):
        try:
            choice = direction.build(given.get(direction.key, default), own, other_keys)
            if choice is not None and direction == UPLINK:
                _check_schedule(choice, m_schedule)
            choices[direction.key] = choice
        except SettingsError as error:
            problems.append(str(error))
    if problems:
        raise SettingsError("\n".join(problems))
    return choices


def _check_schedule(choice: Choice, m_schedule: Sequence[float]) -> None:
    """Raise `SettingsError` unless `choice` takes each M of the schedule."""
    if m_schedule and "m" not in UPLINK.knobs(choice.name):
        raise SettingsError(f"m-schedule needs a codec that has an m, and {choice.name} has none.")
    try:
        for m in set(m_schedule):
            codec_from_settings(choice.settings() | {"m": m})
    except SettingsError as error:
        raise SettingsError(f"m-schedule: {error}") from None


@cache
def import_codec_file(path: str) -> None:
    """Run a Python file, once in each process, so that its codecs and laws register."""
    name = f"m22_codec_file_{Path(path).stem}"
    spec = spec_from_file_location(name, path)
    if spec is None or spec.loader is None or not Path(path).is_file():
        raise SettingsError(f"codec-file must be a Python file that exists, not {path}.")
    sys.modules[name] = module = module_from_spec(spec)  # dataclasses look their module up
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise SettingsError(f"codec-file {path} failed to import: {error!r}") from error


def _folded(name: object) -> str:
    return name.lower() if isinstance(name, str) else ""


def _made(name: str, arguments: Mapping[str, Any]) -> Choice | None:
    if name == WHOLE:
        return None
    if name == Adaptive.name:
        return Adaptive(**arguments)
    return codec_from_settings({"codec": name, **arguments})
