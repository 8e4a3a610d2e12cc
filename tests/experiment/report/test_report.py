import math
import re
import shutil
from base64 import b64decode
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.report.curves import draw
from m22_flwr.experiment.report.page import write_report
from m22_flwr.experiment.report.results import Result, read_results
from m22_flwr.experiment.report.summary import group
from m22_flwr.experiment.study.index import IndexedRun, write_index
from tests.experiment.helpers import SAMPLES, fake_run

G2 = {"codec": "m22", "keep": 0.6}
NASTY = "=<script>$\\frac$ _&"


@pytest.fixture
def study(tmp_path):
    """Payloads are 100 bytes for 1,000 values, from two clients."""
    folder = tmp_path / "study"
    fake_run(folder / "u0", {"codec": "uncompressed"}, [0.2, 0.4, 0.6, 0.8], loss=1.0)
    fake_run(folder / "g0", G2, [0.1, 0.2, 0.3, 0.4], loss=1.0032)
    fake_run(folder / "g1", G2 | {"seed": 1}, [0.1, 0.4, 0.5, 0.6], loss=2.0032)
    fake_run(folder / "x0", G2 | {"m": 9}, [0.1], finished=False).error_file.touch()
    entries = [
        IndexedRun("", "Plain", 0, "u0"),
        IndexedRun("A", "G2", 0, "g0"),
        IndexedRun("A", "G2", 1, "g1"),
    ]
    entries += [IndexedRun("A", "G2", 2, None), IndexedRun(NASTY, NASTY, 0, "x0")]
    write_index(folder, NASTY, entries)
    return folder


def test_the_table_against_values_worked_out_by_hand(study):
    first, second = group(read_results(study)[1])
    # Only seed 0 has an uncompressed twin: (1 − 1.0032) / (800 bits · 4 rounds) = −1000e-9.
    assert first.table()[1] == [
        *("G2", "2 of 3", "50.0 ± 14.1", "40.0 ± 14.1", "1.503 ± 0.707", "800 B"),
        *("0.800", "0.8", "0.4", "-1000.0", "1", "2 kB", "2.000", "22.9", "-40.0", "+0.32%"),
    ]
    assert first.notes == ["G2, seed 2: not run"]
    assert [row[:3] for row in second.table()] == [["Plain", "1", "80.0"], [NASTY, "0 of 1", "–"]]
    assert second.notes == [f"{NASTY}, seed 0: failed after round 1"]


def test_a_figure_shows_the_mean_and_the_range_against_bytes_so_far(study):
    (axes,) = draw(group(read_results(study)[1])[0], "bytes").axes
    assert axes.lines[1].get_xdata().tolist() == [200, 400, 600, 800]
    assert axes.lines[1].get_ydata() == pytest.approx([10, 30, 40, 50])
    band = axes.collections[1].get_paths()[0].vertices
    assert {round(y) for x, y in band if x == 800} == {40, 60}


def test_the_page_stands_alone_and_keeps_names_as_text(study, tmp_path):
    page = write_report(*read_results(study), tmp_path / "report").read_text()
    assert "<script>" not in page
    assert "<h1>=&lt;script&gt;" in page
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert all(link.startswith("data:") for link in links)
    figures = [ElementTree.fromstring(b64decode(link.partition(",")[2])) for link in links[1:]]
    assert len(figures) == len(list((tmp_path / "report").glob("*.svg"))) == 4
    assert "=<script>$\\frac$" in "".join(figures[-1].itertext())


def test_a_control_character_in_a_label_leaves_the_figures_readable(study, tmp_path):
    title, results = read_results(study)
    write_report(title, [replace(each, setup="a\x1b\0b") for each in results], tmp_path / "report")
    figure = ElementTree.parse(tmp_path / "report" / "1-a-accuracy-by-bytes.svg")
    assert any(text.startswith("ab") for text in figure.getroot().itertext())


def test_results_csv_alone_rebuilds_the_same_figures(study, tmp_path):
    write_report(*read_results(study), tmp_path / "first")
    shutil.rmtree(study)
    write_report(*read_results(tmp_path / "first" / "results.csv"), tmp_path / "second")
    for name in ("1-a-accuracy-by-bytes.svg", "results.csv"):
        assert (tmp_path / "first" / name).read_bytes() == (tmp_path / "second" / name).read_bytes()


def test_without_a_study_runs_are_grouped_by_codec(study):
    (study / "study.json").unlink()
    (panel,) = group(read_results(study)[1])
    assert {series.name: len(series.runs) for series in panel.series} == {
        "m22 bits=1 keep=0.6 m=2 family=gennorm": 2,
        "m22 bits=1 keep=0.6 m=9 family=gennorm": 1,
        "uncompressed": 1,
    }
    assert len(read_results(study / "u0")[1]) == 4


def test_a_report_runs_no_code_that_a_run_folder_names(study, tmp_path):
    (tmp_path / "codec.py").write_text("raise SystemExit('imported')")
    manifest = study / "g0" / "run.json"
    named = f'"codec-file": "{tmp_path}/codec.py"'
    manifest.write_text(manifest.read_text().replace('"codec-file": "auto"', named))
    assert named in manifest.read_text()
    assert len(read_results(study)[1]) == 14


@pytest.mark.parametrize(("loss", "shown"), [(float("nan"), "nan"), (1e200, "5e+199 ± 7.1e+199")])
def test_a_diverged_loss_is_shown(loss, shown):
    rows = [
        Result("", "A", s, "finished", 1, 0.1, x, 8, None, 1, 1, 8) for s, x in enumerate([1, loss])
    ]
    assert group(rows)[0].table()[0][4] == shown


def test_a_study_and_a_table_of_format_1_still_open():
    title, results = read_results(SAMPLES / "study-1")
    assert title == "A sample"
    assert [(r.status, r.uplink_bytes) for r in results] == [
        ("unfinished", 220803),
        ("unfinished", 220843),
        ("not run", 0),
    ]
    assert read_results(SAMPLES / "results-1.csv")[1] == results


def test_a_run_and_a_table_of_format_2_still_open():
    results = read_results(SAMPLES / "run-2")[1]
    assert [r.downlink_bytes for r in results] == [1091298, 273918]
    assert read_results(SAMPLES / "results-2.csv")[1] == results


@pytest.mark.parametrize(
    ("name", "loss", "first_bytes"),
    [("task-1.json", 4.334283086988661, 4474980), ("results-3.csv", 4.341700553894043, 2469000)],
)
def test_a_tasks_results_open_in_either_format(name, loss, first_bytes, tmp_path):
    shutil.copy(SAMPLES / name, tmp_path)
    title, results = read_results(tmp_path)
    first, *_, last = results
    assert (last.panel, last.curve, last.seed, last.round) == ("poets", "adaptive-base", 2, 6)
    assert (last.loss, first.uplink_bytes, first.replies) == (loss, first_bytes, 3)
    assert math.isnan(first.accuracy)
    assert "adaptive-base" in write_report(title, results, tmp_path / "report").read_text()


def test_warnings_are_noted():
    rows = [Result("", "A", 0, "finished", 1, 0.1, 1, 8, None, 1, 1, 8, warnings=2)]
    assert group(rows)[0].notes == ["A, seed 0: finished after round 1, with 2 warnings"]


def test_a_compressed_downlink_adds_a_figure_of_both_directions(tmp_path):
    fake_run(tmp_path / "runs" / "new", {"downlink": "m22plus"})
    shutil.copytree(SAMPLES / "study-1" / "m22-seed-0", tmp_path / "runs" / "old")
    title, results = read_results(tmp_path / "runs")
    results = [replace(result, panel="") for result in results]
    write_report(title, results, tmp_path)
    assert (tmp_path / "accuracy-by-total-bytes.svg").exists()
    (line,) = draw(group(results)[0], "total-bytes").axes[0].lines  # the old run did not count
    assert line.get_xdata().tolist() == [700, 1400]


def test_a_folder_with_no_results(tmp_path):
    with pytest.raises(RunError, match="holds no results"):
        read_results(tmp_path)
    with pytest.raises(RunError, match="does not exist"):
        read_results(tmp_path / "nowhere")


def test_a_row_that_was_pasted_twice_is_refused(tmp_path):
    lines = (SAMPLES / "results-1.csv").read_text().splitlines()
    (tmp_path / "twice.csv").write_text("\n".join([*lines, lines[1]]))
    with pytest.raises(RunError, match="round 1 of G2, seed 0, twice"):
        read_results(tmp_path / "twice.csv")
