"""The README's and the manual's figures are those of the committed results."""

import json
import re
import shutil

import pytest

from benchmarks.deployment.terminals import ROOT
from benchmarks.publish import picture
from benchmarks.publish.__main__ import FIGURES, PICTURE, filled, main, pages

ADVICE = "Run python -m benchmarks.publish"


def drawn(path):
    """An SVG's texts, and its coordinates if this version of Matplotlib drew it."""
    svg = path.read_text(encoding="utf-8")
    return re.findall(r">([^<>]+)</text>", svg), re.search(r"Matplotlib v\S+", svg)[0], svg


@pytest.mark.parametrize("page", pages(ROOT), ids=lambda page: page.name)
def test_each_table_is_that_of_the_results(page):
    text = page.read_text(encoding="utf-8")
    assert filled(text, ROOT / "results") == text, ADVICE


def test_each_figure_stands_once():
    text = "".join(page.read_text(encoding="utf-8") for page in pages(ROOT))
    assert sorted(re.findall(r"<!-- figures: ([\w-]+) -->", text)) == sorted(FIGURES)


def test_the_picture_is_that_of_the_results(tmp_path):
    picture.draw(ROOT / "results", tmp_path / "new.svg")
    (texts, version, svg), committed = drawn(tmp_path / "new.svg"), drawn(ROOT / PICTURE)
    assert texts == committed[0], ADVICE
    assert svg == committed[2] or version != committed[1], ADVICE


def test_a_changed_result_changes_the_readme_and_the_picture(tmp_path):
    shutil.copytree(ROOT / "results", tmp_path / "results")
    shutil.copy(ROOT / "README.md", tmp_path)
    (tmp_path / PICTURE).parent.mkdir(parents=True)
    path = tmp_path / "results" / "headline" / "plain.json"
    run = json.loads(path.read_text())
    run["accuracy"] = run["curve"][-1]["accuracy"] = 0.123
    path.write_text(json.dumps(run))
    main(["--root", str(tmp_path)])
    assert "| 12.3% |" in (tmp_path / "README.md").read_text(encoding="utf-8")
    assert any(text.startswith("12.3%") for text in drawn(tmp_path / PICTURE)[0])
