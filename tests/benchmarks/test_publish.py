"""The README's and the manual's figures are those of the committed results."""

import json
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest

from benchmarks.deployment.terminals import ROOT
from benchmarks.publish import picture
from benchmarks.publish.__main__ import FIGURES, PICTURE, filled, main, pages

ADVICE = "Run python -m benchmarks.publish"


def drawn(path):
    """What a picture shows: its texts, and its markers as shares of the span that they cover.

    Its bytes also depend on the machine, through its fonts and the ids of its clip paths.
    """
    svg = ElementTree.parse(path)
    texts = [element.text for element in svg.findall(".//{*}text")]
    curves = svg.findall(".//{*}g[@clip-path]")
    markers = [use for curve in curves for use in curve.findall("{*}use")]
    places = np.array([[float(use.get(axis)) for axis in "xy"] for use in markers])
    return texts, (places - places.min(axis=0)) / np.ptp(places, axis=0)


@pytest.mark.parametrize("page", pages(ROOT), ids=lambda page: page.name)
def test_each_table_is_that_of_the_results(page):
    text = page.read_text(encoding="utf-8")
    assert filled(text, ROOT / "results") == text, ADVICE


def test_each_figure_stands_once():
    text = "".join(page.read_text(encoding="utf-8") for page in pages(ROOT))
    assert sorted(re.findall(r"<!-- figures: ([\w-]+) -->", text)) == sorted(FIGURES)


def test_the_picture_is_that_of_the_results(tmp_path):
    picture.draw(ROOT / "results" / "headline", tmp_path / "new.svg")
    (texts, markers), committed = drawn(tmp_path / "new.svg"), drawn(ROOT / PICTURE)
    assert texts == committed[0], ADVICE
    np.testing.assert_allclose(markers, committed[1], atol=1e-3, err_msg=ADVICE)


def test_a_changed_result_changes_the_readme_and_the_picture(tmp_path):
    shutil.copytree(ROOT / "results", tmp_path / "results")
    shutil.copy(ROOT / "README.md", tmp_path)
    (tmp_path / PICTURE).parent.mkdir(parents=True)
    path = tmp_path / "results" / "headline" / "plain.json"
    run = json.loads(path.read_text())
    run["loss"] = run["curve"][-1]["loss"] = np.log(12.3)
    path.write_text(json.dumps(run))
    main(root=tmp_path)
    assert "| 12.3 |" in (tmp_path / "README.md").read_text(encoding="utf-8")
    texts, markers = drawn(tmp_path / PICTURE)
    assert any(text.startswith("12.3,") for text in texts)
    assert not np.allclose(markers, drawn(ROOT / PICTURE)[1], atol=1e-3)
