"""Read a study's file, and check all of it before anything runs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from m22_flwr.checks import number_list, suggestion, whole_number
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.settings import AUTO, Settings, listed, overlay
from m22_flwr.experiment.settings.sources import read_toml, spelt_as_usual

_MOST_SEEDS = 1000
_STUDY_KEYS = ("title", "seeds", "scale")
_CURVE_KEYS = ("name", "panel", "match-step")
_OWN_KEYS = _STUDY_KEYS + _CURVE_KEYS


@dataclass(frozen=True)
class Curve:
    """One line of a figure. With no `panel`, it is drawn in every panel."""

    name: str
    panel: str
    settings: Settings
    match_step: str
    """The curve whose first step this one's server learning rate is set to equal, if any."""

    @property
    def title(self) -> str:
        """A name that is unique in the study."""
        return f"{self.panel}: {self.name}" if self.panel else self.name


@dataclass(frozen=True)
class Study:
    """Each curve is run once with each seed."""

    title: str
    seeds: tuple[int, ...]
    curves: tuple[Curve, ...]

    def target_of(self, control: Curve) -> Curve:
        """Return the curve that `control.match_step` names."""
        near = [c for c in self.curves if c.panel in (control.panel, "") and not c.match_step]
        for curve in near:
            if curve.name == control.match_step:
                return curve
        hint = suggestion(control.match_step, [curve.name for curve in near])
        raise SettingsError(f"{control.title}: match-step names no curve of its panel. {hint}")


def read_study(path: Path, changes: Mapping[str, Any]) -> Study:
    """Return the study in `path`. `changes` apply to what its curves share."""
    written = read_toml(path)
    scale, by_panel = _scale(written.pop("scales", {}), {**written, **changes}.get("scale"))
    shared = overlay(overlay(written, scale), changes)
    title, tables = _label(shared.pop("title", path.stem)), shared.pop("curve", None)
    if not (isinstance(tables, list) and tables and all(isinstance(t, dict) for t in tables)):
        raise SettingsError(f"{path} is no study: it has no [[curve]]. For one run, use `m22 run`.")
    tables = [spelt_as_usual(table) for table in tables]

    problems: list[str] = []
    try:
        seeds = _seeds(shared.pop("seeds", 0))
    except ValueError:
        problems.append(f"seeds must be up to {_MOST_SEEDS} different whole numbers, as in 0,1,2.")
    if any("seed" in table for table in (shared, *tables)):
        problems.append("A study has seeds, such as seeds=0,1,2, in place of seed.")
    problems += [f"{key} belongs to a [[curve]]." for key in _CURVE_KEYS if key in shared]
    for key in _STUDY_KEYS:
        if any(key in table for table in tables):
            problems.append(f"{key} belongs above the first [[curve]].")
    for panel in by_panel.keys() - {_label(table.get("panel", "")).lower() for table in tables}:
        problems.append(f"The scale has settings for the panel {panel!r}, which no curve is in.")
    if any(key in own for own in by_panel.values() for key in _OWN_KEYS):
        problems.append(f"A panel's scale takes the settings of a run, not {', '.join(_OWN_KEYS)}.")
    for key in changes:
        if all(key in table for table in tables):
            problems.append(f"--set {key} would change nothing: every curve has its own.")

    curves: list[Curve] = []
    blamed: dict[str, list[str]] = {}
    for number, table in enumerate(tables, start=1):
        name, panel, match_step = (_label(table.get(key, "")) for key in _CURVE_KEYS)
        if not name:
            problems.append(f"Curve {number} needs a name.")
        try:
            scaled = overlay(overlay(shared, by_panel.get(panel.lower(), {})), changes)
            given = {k: v for k, v in overlay(scaled, table).items() if k not in _OWN_KEYS}
            settings = Settings.parse(given, other_keys=_OWN_KEYS)
            curves.append(Curve(name, panel, settings, match_step))
        except SettingsError as error:
            lines = str(error).splitlines()
            for line in lines[1:] or lines:
                blamed.setdefault(line.strip(), []).append(name or f"Curve {number}")
    for problem, names in blamed.items():  # a mistake in what the curves share is said once
        problems.append(problem if len(names) == len(tables) else f"{', '.join(names)}: {problem}")
    if problems:
        raise SettingsError(listed(problems))

    study = Study(title, seeds, tuple(curves))
    _check_names(study)
    return study


def with_seed(curve: Curve, seed: int) -> Settings:
    """Return the settings of one of the curve's runs."""
    return replace(curve.settings, seed=seed)


def _scale(scales: object, name: object) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Return the settings of the scale called `name`: those of all curves, and of each panel."""
    if not (isinstance(scales, dict) and all(isinstance(each, dict) for each in scales.values())):
        raise SettingsError("scales must hold a table for each scale, such as [scales.small].")
    if name in (None, AUTO):
        return {}, {}
    known = {key.lower(): table for key, table in scales.items()}
    if (table := known.get(str(name).lower())) is None:
        hint = suggestion(name, known) if known else f"Add [scales.{name}] to it."
        raise SettingsError(f"The study has no scale {name!r}. {hint}")
    panels = {key: value for key, value in table.items() if isinstance(value, dict)}
    shared = {key: value for key, value in table.items() if key not in panels}
    return spelt_as_usual(shared), {_label(k).lower(): spelt_as_usual(v) for k, v in panels.items()}


def _label(value: object) -> str:
    """Return text with plain spaces, so that names that look the same are the same."""
    return " ".join(str(value).split())


def _seeds(value: Any) -> tuple[int, ...]:
    seeds = tuple(map(whole_number(0, 2**32 - 1), number_list(value)))
    if len(seeds) > _MOST_SEEDS or len(set(seeds)) < len(seeds):
        raise ValueError(value)
    return seeds


def _check_names(study: Study) -> None:
    for index, curve in enumerate(study.curves):
        for earlier in study.curves[:index]:
            together = curve.panel == earlier.panel or "" in (curve.panel, earlier.panel)
            if together and curve.name == earlier.name:
                raise SettingsError(f"Two curves of one panel are called {curve.name!r}.")
        if curve.match_step:
            study.target_of(curve)
