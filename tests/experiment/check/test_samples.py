"""Folders that earlier checks have stored. Never regenerate them."""

import json
from dataclasses import asdict
from pathlib import Path

import pytest

from m22_flwr.experiment.check import output, runs
from m22_flwr.experiment.check.criteria import choose
from m22_flwr.experiment.check.verdict import judge
from m22_flwr.experiment.report.ledger import ledger_sheet

SAMPLES = Path(__file__).parent / "samples"


def pairs(folder):
    return [
        [runs.stored(each) for each in sorted(folder.glob(f"*/{setting}-seed-?"))]
        for setting in ("exact", "high")
    ]


@pytest.mark.parametrize("version", range(1, runs.FORMAT + 1))
def test_a_stored_folder_opens_whole(version):
    folder = SAMPLES / f"check-{version}"
    results = list(folder.glob("*/*/result.json"))
    assert len(results) == 5
    for result in results:
        fields = json.loads(result.read_text())
        assert fields.pop("format") == version
        assert fields.items() <= asdict(runs.stored(result.parent)).items()
        assert "8 of 8 replies used" in ledger_sheet(result.with_name("ledger.csv")).lines[1]

    exact, ours = pairs(folder)
    found = judge("high", exact, ours, choose(exact, [], [], 10))
    [then] = json.loads((folder / "check.json").read_text())["findings"]
    assert (found.outcome, found.verdict) == (then["outcome"], then["verdict"])
    assert found.gaps[0].percent == pytest.approx(then["gaps"][0]["percent"])


def test_the_current_format_is_that_of_its_sample(tmp_path):
    folder = SAMPLES / f"check-{runs.FORMAT}"
    exact, ours = pairs(folder)
    exact[0].write(tmp_path)
    [result] = folder.glob("*/exact-seed-0/result.json")
    assert (tmp_path / "result.json").read_text() == result.read_text()

    output.write_json(tmp_path, [judge("high", exact, ours, choose(exact, [], [], 10))])
    [now], [then] = (
        json.loads((each / "check.json").read_text())["findings"] for each in (tmp_path, folder)
    )
    assert now.keys() == then.keys()
    assert now["gaps"][0] == pytest.approx(then["gaps"][0])
