"""How many nodes an app has, from the places where Flower keeps that number."""

import os
import tomllib
from pathlib import Path
from typing import Any

from m22_flwr.errors import SettingsError
from m22_flwr.experiment.files import read_text

# `flwr run` moves an app's federations to config.toml, and leaves them as comments below this.
_MIGRATION_NOTICE = "# CONFIGURATION MIGRATION NOTICE"


def declared_nodes(project: Path) -> tuple[int, Path] | None:
    """Return the number of nodes of the app with this pyproject.toml, and the file that has it."""
    text = read_text(project)
    if own := _size(_federations(text, project)):
        return own, project

    config = Path(os.environ.get("FLWR_HOME") or Path.home() / ".flwr", "config.toml")
    connections = _parsed(read_text(config), config).get("superlink", {}) if config.exists() else {}
    moved = _federations(_commented_federations(text), project)
    before, now = _size(moved), _size(connections, moved.get("default"))
    # All apps share config.toml, so either the user or another app may have changed the number.
    if before and now and before != now:
        raise SettingsError(
            f"The app had {before} nodes when Flower moved its federation {moved['default']!r} to "
            f"{config}, which now says {now}. Give the right number with --nodes."
        )
    if now:
        return now, config
    return (before, project) if before else None


def _commented_federations(text: str) -> str:
    """Return the tables that Flower has commented out, as TOML."""
    lines, is_inside = [], False
    for line in text.partition(_MIGRATION_NOTICE)[2].splitlines():
        if line.lstrip("# \t").startswith("[") and not line.startswith("# #"):
            is_inside = line.startswith("# ") and "[tool.flwr.federations" in line
        if is_inside:
            lines.append(line.removeprefix("# "))
    return "\n".join(lines)


def _federations(text: str, file: Path) -> Any:
    return _parsed(text, file).get("tool", {}).get("flwr", {}).get("federations", {})


def _parsed(text: str, file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(
            f"Cannot read the number of nodes from {file}: {error}. Give it with --nodes."
        ) from error


def _size(federations: Any, name: str | None = None) -> int | None:
    """Return the size of the federation of this name, or else of the default one."""
    try:
        return int(federations[name or federations["default"]]["options"]["num-supernodes"])
    except KeyError:
        return None
    except (TypeError, ValueError) as error:
        raise SettingsError(
            "The federation's options.num-supernodes is not a number. Give it with --nodes."
        ) from error
