import pytest

from m22_flwr.errors import SettingsError
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.settings.sources import read_toml
from m22_flwr.experiment.study.plan import read_study
from tests.experiment.helpers import ROOT

CURVE = '[[curve]]\nname = "A"\n'


@pytest.mark.parametrize("path", sorted(ROOT.glob("conf/*.toml")), ids=lambda path: path.name)
def test_every_file_in_conf_is_valid_and_takes_a_folder_of_images(path):
    changes = {"dataset": "folder", "data-dir": "images"}
    if "curve" in read_toml(path):
        curves = read_study(path, changes).curves
        settings = [curve.settings for curve in curves if not curve.match_step]
    else:
        settings = [Settings.parse(read_toml(path) | changes)]
    assert len(set(settings)) == len(settings)
    assert {one.dataset for one in settings} == {"folder"}


def test_figure_3_has_the_papers_nominal_budgets():
    for curve in read_study(ROOT / "conf/figure-3.toml", {}).curves[2:]:
        codec = curve.settings.codec
        bits = round(codec.keep * 552_874) * codec.bits
        assert bits == pytest.approx({"332k": 331_724, "996k": 995_172}[curve.panel], abs=8)


def test_set_changes_what_the_curves_share(tmp_path):
    (tmp_path / "s.toml").write_text(f'rounds = 9\n{CURVE}[[curve]]\nName = "B"\nrounds = 1')
    study = read_study(tmp_path / "s.toml", {"rounds": 3, "seeds": "4,5"})
    assert (study.title, study.seeds) == ("s", (4, 5))
    assert [curve.settings.rounds for curve in study.curves] == [3, 1]


def test_a_scale_changes_the_shared_settings_and_those_of_a_panel(tmp_path):
    scales = "[scales.small]\nrounds = 4\nseeds = [7]\n[scales.small.Big]\nRounds = 2\n"
    (tmp_path / "s.toml").write_text(
        f'rounds = 9\n{scales}{CURVE}[[curve]]\nname = "B"\npanel = "Big"'
    )

    def rounds(**changes):
        return [curve.settings.rounds for curve in read_study(tmp_path / "s.toml", changes).curves]

    assert rounds() == [9, 9]
    assert rounds(scale="Small") == [4, 2]
    assert rounds(scale="small", rounds=3) == [3, 3]
    assert read_study(tmp_path / "s.toml", {"scale": "small"}).seeds == (7,)


@pytest.mark.parametrize(
    ("text", "changes", "words"),
    [
        ("rounds = 3", {}, "is no study"),
        ("[[curve]]\nrate = 1", {}, "Curve 1 needs a name"),
        (CURVE * 2, {}, "Two curves"),
        (CURVE.replace("A", "A B") + CURVE.replace("A", r"A\u00a0B"), {}, "Two curves"),
        (CURVE + CURVE + 'panel = "P"', {}, "Two curves"),
        (CURVE, {"seeds": "1,1"}, "different whole numbers"),
        (CURVE, {"seed": 1}, "in place of seed"),
        (CURVE + "rate = 1", {"rate": 2}, "would change nothing"),
        (CURVE + '[[curve]]\nname = "B"\nmatch-step = "a"', {}, "names no curve"),
        (CURVE + '[[curve]]\nname = "B"\nrat = 1', {}, "^B: There is no setting 'rat'"),
        (CURVE + '[[curve]]\nname = "B"', {"roundz": 1}, "^There is no setting 'roundz'[^\n]*$"),
        (CURVE + "seeds = [1]", {}, "^seeds belongs above"),
        (CURVE, {"seds": 1}, "Did you mean 'seeds'"),
        (CURVE, {"scale": "small"}, r"no scale 'small'. Add \[scales.small\]"),
        (f"[scales.small]\n{CURVE}", {"scale": "smal"}, "Did you mean 'small'"),
        (f"[scales.small.P]\nrounds = 1\n{CURVE}", {"scale": "small"}, "no curve is in"),
        (f"scales = 3\n{CURVE}", {}, "a table for each scale"),
        (CURVE + 'pannel = "P"', {}, "Did you mean 'panel'"),
    ],
)
def test_refusals(tmp_path, text, changes, words):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(SettingsError, match=words):
        read_study(tmp_path / "s.toml", changes)
