"""How `m22 check` adds seeds and what it then reports, with made-up results in place of runs."""

import json

import pytest

from m22_flwr.cli.main import main
from m22_flwr.experiment.check.runs import WANTED_NODES_FILE, AppRunner
from m22_flwr.experiment.errors import RunError
from tests.experiment.check import apps
from tests.experiment.check.made_up import compressed, exact


@pytest.fixture
def check(tmp_path, monkeypatch):
    """Returns a function that checks an app whose run for a job is `result(job)`."""

    def command(result, *flags):
        def start(_, job):
            job.folder.mkdir(parents=True, exist_ok=True)
            result(job).write(job.folder)

        monkeypatch.setattr(AppRunner, "start", start)
        app = apps.write_app(tmp_path / "app", "")
        return main(["check", str(app), "--out", str(tmp_path / "out"), *flags])

    return command


def noisy(**widths):
    """Each setting's loss lies above and below the exact one, in turn, by its width."""

    def result(job):
        if job.setting == "exact":
            return exact(server_loss=1)
        return compressed(server_loss=1 + widths[job.setting] * (-1) ** job.seed)

    return result


def test_each_setting_gets_seeds_until_its_verdict_or_the_limit(check, tmp_path, capsys):
    assert (
        check(noisy(high=0.001, normal=0.015, low=0.2), "--quality", "high", "normal", "low") == 3
    )
    findings = json.loads((tmp_path / "out" / "check.json").read_text())["findings"]
    outcomes = [(each["outcome"], each["seeds"]) for each in findings]
    assert outcomes == [("passes", 3), ("passes", 12), ("unclear", 24)]
    assert len(list(tmp_path.glob("out/*/high-*"))) == 3
    assert "The limit of 24 seeds is reached" in capsys.readouterr().out


def test_a_brier_score_is_not_guessed_at_and_no_earlier_pass_remains(check, tmp_path, capsys):
    def result(job):
        make, score = (exact, 0.44) if job.setting == "exact" else (compressed, 0.97)
        return make(server_brier_score=score, server_seconds=job.seed)

    assert check(result, "--lower", "brier_score") == 4
    assert "not judged, as no --higher or --lower names them: server/s" in capsys.readouterr().out
    assert (tmp_path / "out" / "check.json").exists()
    assert check(result) == 2
    assert "--higher brier_score or --lower brier_score" in capsys.readouterr().err
    assert not (tmp_path / "out" / "check.json").exists()


def test_only_an_app_of_unknown_size_gets_the_nodes_that_it_waits_for(check, capsys):
    folders = []

    def result(job):
        folders.append(job.folder.parent)
        if job.folder.parent == folders[0]:
            (job.folder / WANTED_NODES_FILE).write_text("3")
            raise RunError("it waits")
        return noisy(high=0)(job)

    assert check(result, "--quality", "high", "--nodes", "2") == 1
    assert check(result, "--quality", "high") == 0
    assert "ran with 3 nodes (the fewest that it waits for)" in capsys.readouterr().out
