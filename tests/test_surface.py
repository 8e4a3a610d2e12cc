"""A program that was written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests.surface import surface

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))


def accepts(now, then):
    """Whether every call that fitted the parameters `then` means the same `now`."""
    if then is None:
        return True
    positional = [p for p in then if "POSITIONAL" in p]
    optional = all(" = " in p or " VAR_" in p for p in now if p not in then)
    return set(then) <= set(now) and now[: len(positional)] == positional and optional


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_each_released_name_still_imports_and_takes_what_it_did(release):
    now, then = surface(), json.loads(release.read_text(encoding="utf-8"))
    assert [name for name in then if name not in now] == []
    assert [name for name in then if not accepts(now[name], then[name])] == []


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        (["a POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY = 1", "c KEYWORD_ONLY = 2"], True),
        (["a POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY = 1", "c KEYWORD_ONLY"], False),
        (["a POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY = 2"], False),
        (["c POSITIONAL_OR_KEYWORD = 0", "a POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY = 1"], False),
    ],
)
def test_only_optional_additions_count_as_compatible(now, fits):
    assert accepts(now, ["a POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY = 1"]) == fits
