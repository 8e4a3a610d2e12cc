from dataclasses import fields

import pytest

from m22_flwr import M22, Adaptive, M22Plus, Unbiased, Uncompressed
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.settings import Settings, overlay
from tests.experiment.helpers import ROOT, SAMPLES, run_config_defaults

KEYS = [field.name.replace("_", "-") for field in fields(Settings)]


def test_the_default_is_m22plus_with_its_own_memory():
    settings = Settings.parse({})
    assert (settings.codec, settings.memory) == (
        M22Plus(rate=0.3),
        M22Plus(rate=0.3).default_memory,
    )
    assert Settings.parse({"rate": 0.1}).codec == M22Plus(rate=0.1)
    for fraction, memory in ((0.25, settings.memory), (0.1, 0)):
        assert Settings.parse({"clients": 20, "fraction": fraction}).memory == memory


@pytest.mark.parametrize(
    ("given", "gain"),
    [({}, 0.6), ({"memory-gain": 0}, 0), ({"memory": 1}, 0), ({"codec": "uncompressed"}, 0)],
)
def test_only_the_default_memory_has_a_gain_by_default(given, gain):
    """So a run folder that states a weight and no gain reads back as the run that it was."""
    assert Settings.parse(given).memory_gain == gain


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("cnn", ("sgd", 0.01, 64)),
        ("ResNet18", ("adam", 0.001, 64)),
        ("vgg16", ("adam", 0.0005, 32)),
    ],
)
def test_each_model_brings_the_papers_training(model, expected):
    settings = Settings.parse({"model": model})
    assert (settings.optimizer, settings.learning_rate, settings.batch_size) == expected


def test_every_problem_is_reported_at_once():
    given = {"roundz": 3, "clients": 1, "model": "lenet", "codec": "m22", "bits": 9, "kep": 0.5}
    with pytest.raises(SettingsError) as caught:
        Settings.parse(given)
    for words in (
        "no setting 'roundz'. Did you mean 'rounds'?",
        "no setting 'kep'. Did you mean 'keep'?",
        "clients must be a whole number from 2",
        "model must be one of cnn, resnet18, vgg16",
        "bits must be",
    ):
        assert words in str(caught.value)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"rounds": True}, "whole number"),
        ({"rounds": 2.5}, "whole number"),
        ({"rounds": 10**400}, "whole number"),
        ({"rounds": float("inf")}, "whole number"),
        ({"learning-rate": float("nan")}, "number above 0"),
        ({"learning-rate": "0,01"}, "not '0,01'"),
        ({"fraction": 0}, "above 0"),
        ({"save-payloads": "yes"}, "true or false"),
        ({"codec": "m2"}, "Did you mean 'm22'"),
        ({"codec": ["m22"]}, "There is no codec"),
        ({"codec": {"name": "m22"}}, "There is no codec"),
        ({"codec": "uncompressed", "rate": 1}, "not a knob of codec=uncompressed"),
        ({"codec": "uncompressed", "m-schedule": [4, 2]}, "has none"),
        ({"codec": "m22", "keep": 0.5, "m-schedule": [4, 11]}, "m-schedule: .* from 0 to 10"),
        ({"codec": "adaptive", "rate": 1}, "which takes quality, max-rate"),
        ({"codec": "adaptive", "max-rate": -1}, "max_rate must be"),
        ({"codec": "adaptive", "m-schedule": [4]}, "has none"),
        ({"codec": "whole"}, "There is no codec 'whole'"),
        ({"downlink": "adaptiv"}, "no downlink 'adaptiv'. Did you mean 'adaptive'"),
        ({"downlnk": "adaptive"}, "Did you mean 'downlink'"),
        ({"downlink-rate": 1}, "not a knob of downlink=whole"),
        ({"downlink": "m22plus", "downlink-rat": 1}, "Did you mean 'downlink-rate'"),
        ({"downlink": "m22plus", "downlink-rate": 0}, "downlink: M22Plus: rate must be"),
        ({"m-schedule": "4;2"}, "list of numbers"),
        ({"dataset": "folder"}, "needs data-dir"),
        ({"data-dir": "images"}, "add dataset=folder"),
        ({"dirichlet-alpha": 0.1}, "add partition=dirichlet"),
        ({"memory-placement": "model"}, "needs a weight"),
        ({"codec": "m22", "keep": 0.5, "memory-gain": 0.5}, "needs memory"),
        ({"codec-file": "missing.py"}, "Python file that exists"),
    ],
)
def test_refusals(given, words):
    with pytest.raises(SettingsError, match=words):
        Settings.parse(given)


def test_stored_settings_read_back_the_same(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = {
        "dataset": "folder",
        "data-dir": "x",
        "codec": "m22",
        "keep": 0.6,
        "m-schedule": [8, 2],
    }
    settings = Settings.parse(given)
    assert settings.data_dir == str(tmp_path.resolve() / "x")
    assert Settings.parse(settings.as_config()) == settings


def test_the_last_m_of_a_schedule_holds():
    settings = Settings.parse({"codec": "m22", "keep": 0.6, "m-schedule": "8, 4"})
    assert [settings.uplink(n, 0) for n in (1, 2, 9)] == [M22(m=m, keep=0.6) for m in (8, 4, 4)]


def test_spelling_and_where_a_run_happens_are_no_part_of_the_experiment():
    plain = Settings.parse({}).experiment()
    assert Settings.parse({"cores": 1, "device": "cpu"}).experiment() == plain
    law = {"codec": "M22", "keep": 1, "family": "GenNorm"}
    assert (
        Settings.parse(law).experiment() == Settings.parse({"codec": "m22", "keep": 1}).experiment()
    )
    assert Settings.parse({"seed": 1}).experiment() != plain


def test_overlay_drops_only_what_loses_its_meaning():
    base = {"codec": "m22", "keep": 0.6, "bits": 2, "m-schedule": [8, 2], "rounds": 3}
    plain = Settings.parse(overlay(base, {"codec": "uncompressed"}))
    assert (plain.codec, plain.rounds) == (Uncompressed(), 3)
    assert Settings.parse(overlay(base, {"rate": 1})).codec == M22(bits=2, rate=1)
    assert Settings.parse(overlay(base, {"m": 3})).uplink.m == 3
    assert "kep" in overlay({"kep": 1}, {"codec": "uncompressed"})


@pytest.mark.parametrize(
    ("given", "codec", "downlink"),
    [
        ({}, M22Plus(rate=0.3), None),
        (
            {"codec": "Adaptive", "downlink": "adaptive", "max-rate": 1},
            Adaptive(max_rate=1),
            Adaptive(),
        ),
        (
            {"rate": 1, "downlink": "unbiased", "downlink-rate": 3},
            M22Plus(rate=1),
            Unbiased(rate=3),
        ),
    ],
)
def test_each_direction_has_its_own_codec_and_knobs(given, codec, downlink):
    settings = Settings.parse(given)
    assert (settings.codec, settings.downlink) == (codec, downlink)
    assert Settings.parse(settings.as_config()) == settings


def test_adaptive_is_told_of_the_weighted_sum_and_no_setting_stores_that():
    settings = Settings.parse({"codec": "adaptive", "downlink": "adaptive", "max-rate": 1})
    assert settings.uplink == Adaptive(max_rate=1, weighted_sum=True)
    assert [key for key in settings.as_config() if "weighted" in key] == []
    with pytest.raises(SettingsError, match="There is no setting 'weighted-sum'"):
        Settings.parse({"codec": "adaptive", "weighted-sum": False})


def test_adaptive_decides_on_memory_unless_the_user_does():
    assert Settings.parse({"codec": "adaptive"}).memory is None
    assert Settings.parse({"codec": "adaptive", "memory": 0.5}).memory == 0.5


def test_a_fixed_rate_takes_the_place_of_adaptive_in_its_direction_only():
    base = {"codec": "adaptive", "max-rate": 1, "downlink": "adaptive", "downlink-max-rate": 2}
    up, down = (Settings.parse(overlay(base, {key: 0.1})) for key in ("rate", "downlink-rate"))
    assert (up.codec, up.downlink) == (M22Plus(rate=0.1), Adaptive(max_rate=2))
    assert (down.codec, down.downlink) == (Adaptive(max_rate=1), M22Plus(rate=0.1))
    assert Settings.parse(overlay(base, {"downlink": "whole"})).downlink is None


def test_a_users_codec_keeps_a_field_called_precision(tmp_path):
    source = (SAMPLES / "sign_codec.py").read_text().replace("step_size", "precision")
    (tmp_path / "mine.py").write_text(source.replace("sample-sign", "sample-precise"))
    given = {"codec-file": str(tmp_path / "mine.py"), "codec": "sample-precise", "precision": 0.5}
    settings = Settings.parse(given)
    assert (settings.codec.precision, settings.precision) == (0.5, "auto")
    assert Settings.parse(settings.as_config()) == settings


def test_a_codec_file_brings_its_codec_and_knobs():
    given = {"codec-file": str(SAMPLES / "sign_codec.py"), "codec": "sample-sign", "step-size": 0.5}
    settings = Settings.parse(given)
    assert settings.codec.step_size == 0.5
    assert Settings.parse(settings.as_config()) == settings


def test_a_codec_file_that_fails_says_why(tmp_path):
    (tmp_path / "broken.py").write_text("import no_such_module")
    with pytest.raises(SettingsError, match="no_such_module"):
        Settings.parse({"codec-file": str(tmp_path / "broken.py")})


def test_a_bare_flwr_run_can_set_every_key_and_differs_only_by_the_papers_codec():
    declared, paper = run_config_defaults(), {"codec": "m22", "bits": 1, "keep": 0.6, "m": 2}
    assert {*KEYS, *M22Plus(rate=0.3).settings(), *M22(keep=1).settings()} <= declared.keys()
    assert Settings.from_run_config(declared) == Settings.parse(paper)


def test_the_docs_explain_every_key():
    page = (ROOT / "docs" / "app.md").read_text()
    assert [key for key in KEYS if f"`{key}`" not in page] == []
