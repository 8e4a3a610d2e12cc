"""A user's Flower app, as its pyproject.toml describes it."""

import hashlib
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from flwr.common.config import flatten_dict

from m22_flwr import __version__
from m22_flwr.checks import suggestion
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.check.federation import declared_nodes
from m22_flwr.experiment.check.inputs import app_files, signature
from m22_flwr.experiment.files import read_text

_PROJECT = "pyproject.toml"
_FLOWERS_DEFAULT_NODES = 2
_MOST_NODES = 10_000


@dataclass(frozen=True)
class App:
    folder: Path
    #: Each as `module:attribute`.
    server: str
    client: str
    config: dict[str, Any]
    nodes: int
    #: Where that number comes from. It is empty if nothing states one.
    nodes_source: str = field(repr=False)
    #: The path of a file with the user's own codecs.
    codec_file: str | None = field(default=None, repr=False)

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
        source = "from --nodes"
        if nodes is None:
            nodes, origin = declared_nodes(file) or (_FLOWERS_DEFAULT_NODES, None)
            source = f"from {origin}" if origin else ""
        if not 1 <= nodes <= _MOST_NODES:
            raise SettingsError(f"--nodes must be from 1 to {_MOST_NODES:,}, not {nodes}.")
        return cls(file.parent.resolve(), server, client, config, nodes, source)

    def describe_nodes(self) -> str:
        source = self.nodes_source or "Flower's default; --nodes gives another number"
        return f"{self.nodes} node{'s' * (self.nodes > 1)} ({source})"

    def fingerprint(self) -> str:
        """Return a name that changes with the app's files and settings, and with this library."""
        files = [(str(file), signature(file)) for file in app_files(self.folder)]
        return hashlib.sha256(ascii((self, __version__, files)).encode()).hexdigest()[:10]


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
