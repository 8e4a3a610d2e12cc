import pytest

from m22_flwr import M22
from m22_flwr.cli import inspect
from m22_flwr.cli.main import main
from tests.codecs.models import small_update
from tests.codecs.test_pinned import PAYLOADS, SKETCHED, name_of


def test_the_sections_add_up_to_the_file(tmp_path, capsys):
    payload = M22(keep=0.5, bits=2).encode(small_update())
    (tmp_path / "p.m22").write_bytes(payload)
    assert main(["inspect", str(tmp_path / "p.m22")]) == 0
    summary, table = capsys.readouterr().out.split("\n\n")
    assert "5,616 floating-point values" in summary
    assert "5,616 nominal bits" in summary
    sizes = [int(line.split()[1].replace(",", "")) for line in table.splitlines()[1:]]
    assert sum(sizes) == len(payload)


@pytest.mark.parametrize(("data", "message"), [(b"PK..", "not an M22"), (b"M22\1...", "truncated")])
def test_a_file_that_is_no_whole_payload_is_named(tmp_path, capsys, data, message):
    (tmp_path / "p.m22").write_bytes(data)
    assert main(["inspect", str(tmp_path / "p.m22")]) == 1
    error = capsys.readouterr().err
    assert "p.m22" in error
    assert message in error


def test_a_section_that_it_has_no_words_for_is_still_listed(tmp_path, capsys, monkeypatch):
    monkeypatch.delitem(inspect._MEANINGS, "values")
    (tmp_path / "p.m22").write_bytes(M22(keep=0.5, bits=2).encode(small_update()))
    assert main(["inspect", str(tmp_path / "p.m22")]) == 0
    assert "\nvalues " in capsys.readouterr().out


@pytest.mark.parametrize("path", [*PAYLOADS, SKETCHED], ids=name_of)
def test_inspect_accounts_for_each_byte(path, capsys):
    assert main(["inspect", str(path)]) == 0
    rows = [line.split() for line in capsys.readouterr().out.split("\n\n")[1].splitlines()[1:]]
    sizes = {row[0]: int(row[1].replace(",", "")) for row in rows}
    assert sum(sizes.values()) == path.stat().st_size
    assert ("sketch" in sizes) == (path == SKETCHED)
