"""A user's Flower app, as its pyproject.toml describes it."""

import hashlib
import os
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from flwr.common.config import flatten_dict

from m22_flwr import __version__
from m22_flwr.checks import suggestion
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.files import read_text

_PROJECT = "pyproject.toml"
_USUAL_NODES = 2
_MOST_NODES = 10_000


@dataclass(frozen=True)
class App:
    folder: Path
    #: Each as `module:attribute`.
    server: str
    client: str
    config: dict[str, Any]
    nodes: int

    @classmethod
    def read(cls, path: Path, assignments: Sequence[str], nodes: int | None) -> Self:
        """Return the app in this folder, with each `KEY=VALUE` in its run config."""
        file = path if path.is_file() else path / _PROJECT
        try:
            flower = tomllib.loads(read_text(file))["tool"]["flwr"]
            components = flower["app"]["components"]
            server, client = str(components["serverapp"]), str(components["clientapp"])
            config = dict(flatten_dict(flower["app"].get("config")))
        except (ValueError, KeyError, TypeError) as error:
            raise SettingsError(
                f"{path} is no Flower app: {error}. Name the folder that you give `flwr run`, "
                f"whose {_PROJECT} has [tool.flwr.app.components]."
            ) from error
        for assignment in assignments:
            key, _, text = (part.strip() for part in assignment.partition("="))
            if key not in config:
                raise SettingsError(f"{file} declares no config {key!r}. {suggestion(key, config)}")
            config[key] = _value(key, text, config[key])
        nodes = _declared_nodes(flower) if nodes is None else nodes
        if not 1 <= nodes <= _MOST_NODES:
            raise SettingsError(f"--nodes must be from 1 to {_MOST_NODES:,}, not {nodes}.")
        return cls(file.parent.resolve(), server, client, config, nodes)

    def fingerprint(self) -> str:
        """Return a name that changes with the app's code and settings, and with this library."""
        parts = repr((self, __version__)).encode(), *self.sources()
        return hashlib.sha256(b"\0".join(parts)).hexdigest()[:10]

    def sources(self) -> Iterator[bytes]:
        """Yield each Python file of the app, but none of a virtual environment in its folder."""
        for parent, children, names in os.walk(self.folder):
            is_environment = "pyvenv.cfg" in names
            children[:] = sorted(n for n in children if not (is_environment or n.startswith(".")))
            yield from (Path(parent, n).read_bytes() for n in sorted(names) if n.endswith(".py"))


def _value(key: str, text: str, default: object) -> Any:
    """Return `text` as TOML reads it. Where the default is text, quotes are optional."""
    try:
        value = tomllib.loads(f"value = {text.lower() if isinstance(default, bool) else text}")
    except tomllib.TOMLDecodeError:
        value = {"value": text}
    if isinstance(default, str):
        return value["value"] if isinstance(value["value"], str) else text
    if not isinstance(value["value"], int | float):
        raise SettingsError(f"{key} must be like its default, {default!r}, not {text!r}.")
    return value["value"]


def _declared_nodes(flower: dict[str, Any]) -> int:
    """Return the size of the default federation, which apps for an older Flower state."""
    federations = flower.get("federations", {})
    options = federations.get(federations.get("default"), {}).get("options", {})
    return int(options.get("num-supernodes", _USUAL_NODES))
