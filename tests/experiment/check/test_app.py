"""An app's settings, its number of nodes, and what counts as a change of it."""

import os

import pytest
from flwr.cli.config_migration import migrate

from m22_flwr import SettingsError
from m22_flwr.experiment.check.app import App
from tests.experiment.check import apps

WITH_FEDERATION = """
[project]
name = "app"
version = "1.0.0"

[tool.flwr.app]
publisher = "someone"

[tool.flwr.federations]
default = "sim"

[tool.flwr.federations.sim]
# [A comment of the user's]
options.num-supernodes = 7

[tool.other]
# Another comment
"""


def test_an_app_is_read_however_it_was_saved(tmp_path):
    project = "\ufeff" + (WITH_FEDERATION + apps.PROJECT).replace("\n", "\r\n")
    folder = apps.write_app(tmp_path, "", project)
    app = App.read(folder, ["rounds = 9"], None)
    assert (app.nodes, app.config["rounds"]) == (7, 9)
    assert App.read(folder, [], None).fingerprint() != app.fingerprint()
    for assignment, cause in (("ruonds=1", "Did you mean 'rounds'"), ("rate=low", "like its")):
        with pytest.raises(SettingsError, match=cause):
            App.read(folder, [assignment], None)


@pytest.mark.parametrize("name", ["app.py", "conf/a.json", "a.yaml", "a.ini", ".env", "a.parquet"])
def test_a_change_of_any_file_gets_new_runs(tmp_path, name):
    app = App.read(apps.write_app(tmp_path, ""), [], None)
    file = tmp_path / name
    file.parent.mkdir(exist_ok=True)
    seen = {app.fingerprint()}
    for moment, text in enumerate(("0.1", "0.9")):
        file.write_text(text)
        os.utime(file, (moment, moment))
        seen.add(app.fingerprint())
    file.rename(file.with_stem("b"))
    assert len(seen | {app.fingerprint()}) == 4


def test_what_a_check_leaves_in_the_apps_folder_is_no_change(tmp_path):
    app = App.read(apps.write_app(tmp_path, ""), [], None)
    before = app.fingerprint()
    made = f"runs/app-{before}/exact-seed-0/result.json", "runs/check.json", "runs/figure-1.svg"
    for name in (*made, "__pycache__/app.pyc", ".git/index", "env/pyvenv.cfg", "env/lib/a.py"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    os.utime(tmp_path / "app.py", (0, 0))
    assert app.fingerprint() == before


def test_the_nodes_are_found_after_flower_has_moved_the_federation(tmp_path, flower_home):
    folder = apps.write_app(tmp_path / "app", "", WITH_FEDERATION + apps.PROJECT)
    config = flower_home / "config.toml"
    migrate(str(folder), [], ignore_legacy_usage=True)
    assert "\n[tool.flwr.federations" not in (folder / "pyproject.toml").read_text()
    assert App.read(folder, [], None).describe_nodes() == f"7 nodes (from {config})"

    config.write_text(config.read_text().replace("= 7", "= 50"))
    with pytest.raises(SettingsError, match=r"had 7 nodes .* says 50\. .* --nodes"):
        App.read(folder, [], None)
    assert App.read(folder, [], 3).nodes == 3
    # An app that never had a federation gets the default one, as under `flwr run`.
    assert App.read(apps.write_app(tmp_path / "new", ""), [], None).nodes == 50

    config.unlink()  # As on a colleague's machine.
    assert App.read(folder, [], None).nodes == 7
    assert "2 nodes (Flower's default" in App.read(tmp_path / "new", [], None).describe_nodes()


@pytest.mark.parametrize("text", ["[superlink", "[superlink]\ndefault = 'a'\na.options = 1"])
def test_a_broken_flower_config_names_the_flag(tmp_path, flower_home, text):
    flower_home.mkdir()
    (flower_home / "config.toml").write_text(text)
    with pytest.raises(SettingsError, match="--nodes"):
        App.read(apps.write_app(tmp_path / "app", ""), [], None)
