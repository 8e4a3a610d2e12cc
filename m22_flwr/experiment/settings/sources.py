"""Read settings from TOML files and `--set KEY=VALUE`, as people really write them."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from m22_flwr.errors import SettingsError
from m22_flwr.experiment.files import not_utf_8, read_text

_TOKENS = re.compile(
    r"""(?P<string> "{3} (?: \\. | [^\\] )*? "{3,5} | '{3} .*? '{3,5}
                  | " (?: \\. | [^"\\\n] )* " | ' [^'\n]* ' )
      | (?P<comment> \# [^\n]* )
      | [^\S\n] | [\u200b\ufeff]""",
    re.VERBOSE | re.DOTALL,
)


def read_toml(path: Path) -> dict[str, Any]:
    """Return the top-level table of a TOML file, with its keys in their usual spelling."""
    text = _TOKENS.sub(_tidied, read_text(path, fallback="utf-8"))
    # A comment may be in any code page. In a path or a name, a wrong guess would matter.
    if undecoded := re.search("[\udc80-\udcff]", text):
        raise not_utf_8(path, text.count("\n", 0, undecoded.start()) + 1)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise SettingsError(f"{path} is not valid TOML: {error}") from error
    if not table:
        raise SettingsError(f"{path} holds no settings: is it the right file?")
    return spelt_as_usual(table)


def spelt_as_usual(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return `table` with lower-case, hyphenated keys: `Batch_Size` means `batch-size`."""
    spelt: dict[str, Any] = {}
    for key, value in table.items():
        if _usual(key) in spelt:
            raise SettingsError(f"{_usual(key)} is given twice, once as {key!r}: remove one")
        spelt[_usual(key)] = value
    return spelt


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Read `KEY=VALUE` pairs. A value is TOML if it can be, and text otherwise; the last wins."""
    parsed: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise SettingsError(f"--set takes KEY=VALUE, such as rounds=5, not {assignment!r}")
        # A folder may well be called 2024 or true.
        parsed[_usual(key)] = text if _usual(key) == "data-dir" else read_value(text.strip())
    return parsed


def _tidied(token: re.Match[str]) -> str:
    """Keep a string, drop a comment, and make any space plain: web pages have no-break ones."""
    return token["string"] or ("" if token["comment"] else " ")


def read_value(text: str) -> Any:
    """Return what the text of a `KEY=VALUE` stands for: a TOML value, or else itself."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        pass
    try:
        return float(text)  # TOML has no .5 and no 5.
    except ValueError:
        return text


def _usual(key: str) -> str:
    return key.strip().lower().replace("_", "-")
