import csv
from dataclasses import replace
from pathlib import Path

import pytest

from m22_flwr import Ledger, LedgerEntry
from m22_flwr.experiment.tables import read_table

SAMPLES = Path(__file__).parent / "experiment" / "samples"
ENTRIES = [
    LedgerEntry(1, 7, "ok", payload_bytes=1000, uncompressed_bytes=100_000),
    LedgerEntry(1, 8, "damaged", payload_bytes=600, uncompressed_bytes=100_000),
    LedgerEntry(1, 9, "absent"),
]


def test_it_is_a_sequence():
    ledger = Ledger(ENTRIES)
    assert (list(ledger), ledger[-1], len(ledger)) == (ENTRIES, ENTRIES[2], 3)
    assert ledger[1:].payload_bytes == 600


def test_refused_bytes_count_too():
    assert (
        str(Ledger(ENTRIES)) == "1 of 3 replies used, 1,600 bytes in place of 200,000 (ratio 125.0)"
    )


def test_an_empty_ledger_has_no_ratio():
    assert str(Ledger()) == "0 of 0 replies used, 0 bytes"


def test_a_run_that_only_evaluates_shows_its_bytes_down():
    entry = LedgerEntry(1, 7, "ok", kind="evaluate", downlink="whole", downlink_bytes=900)
    assert "900 bytes down" in str(Ledger([entry]))


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("error", ["x;=1+1", 'x;"=1+1', "a,b\n@SUM(1)", "x\t-1+1", ";; +1"])
def test_a_nodes_error_is_no_formula_under_any_separator(error, separator, tmp_path):
    Ledger([LedgerEntry(1, 7, "failed", detail=error)]).to_csv(tmp_path / "ledger.csv")
    with (tmp_path / "ledger.csv").open(newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.lstrip('" ').startswith(("=", "+", "-", "@"))]


@pytest.mark.parametrize(("version", "seconds"), [(1, [None] * 3), (2, [0.02, 0.125, 6.5])])
def test_a_pinned_file_opens(version, seconds):
    entries = read_table(SAMPLES / f"ledger-{version}.csv", LedgerEntry)
    assert entries == ENTRIES
    assert [entries[0].server_seconds, entries[0].node_seconds, entries[0].reply_seconds] == seconds


def test_version_2_is_written_as_it_was_pinned(tmp_path):
    first = replace(ENTRIES[0], server_seconds=0.02, node_seconds=0.125, reply_seconds=6.5)
    Ledger([first, *ENTRIES[1:]]).to_csv(tmp_path / "ledger.csv")
    assert (tmp_path / "ledger.csv").read_text() == (SAMPLES / "ledger-2.csv").read_text()
