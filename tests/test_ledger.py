from m22_flwr import Ledger, LedgerEntry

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
