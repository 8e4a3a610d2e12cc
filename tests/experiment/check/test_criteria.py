"""Which metrics are judged, and in which direction."""

from dataclasses import replace

import pytest

from m22_flwr import SettingsError
from m22_flwr.experiment.check.criteria import Criterion, choose
from tests.experiment.check.made_up import exact

HIGHER, LOWER = Criterion("higher", 2), Criterion("lower", 2)


def test_a_loss_and_an_accuracy_are_judged_and_evaluation_comes_before_training():
    run = exact(server_Accuracy=1, evaluate_val_loss=1, train_loss=1, train_seconds=1)
    assert choose([run], [], [], 2) == {"server/Accuracy": HIGHER, "evaluate/val_loss": LOWER}
    assert choose([exact(train_loss=1)], [], [], 2) == {"train/loss": LOWER}


@pytest.mark.parametrize("name", ["brier_score", "mAP", "IoU", "neg_log_loss", "accuracy_drop"])
def test_any_other_name_stops_the_check_even_beside_a_loss(name):
    run = exact(server_loss=1, **{f"server_{name}": 0.44})
    with pytest.raises(SettingsError, match=f"--higher {name} or --lower {name}"):
        choose([run], [], [], 2)
    assert choose([run], [name], [], 2) == {"server/loss": LOWER, f"server/{name}": HIGHER}


def test_a_constant_needs_no_direction_until_compression_changes_it():
    run = exact(server_loss=1, server_size=9.0)
    assert choose([run, run], [], [], 2) == {"server/loss": LOWER}
    changed = replace(run, curves=run.curves | {"server/size": [(2, 8.0)]})
    with pytest.raises(SettingsError, match="server/size"):
        choose([run, changed], [], [], 2)


def test_a_name_takes_an_absolute_tolerance_and_an_endless_one_leaves_the_metric_out():
    run = exact(server_loss=1, server_mse=1, **{"server_recall@k=5": 1})
    assert choose([run], ["recall@k=5"], ["loss=inf", "mse=1e-3"], 2) == {
        "server/recall@k=5": HIGHER,
        "server/mse": Criterion("lower", 0.001, is_absolute=True),
    }


@pytest.mark.parametrize(
    ("higher", "lower", "cause"),
    [
        ([], ["lsos"], "reports no 'lsos'"),
        ([], ["loss=small"], "must be a number"),
        ([], ["loss=-1"], "must be a number"),
        ([], ["loss=nan"], "must be a number"),
        (["loss"], ["server/loss"], "named twice"),
        ([], ["loss=inf"], "no metric to judge by"),
    ],
)
def test_a_bad_name_is_refused(higher, lower, cause):
    with pytest.raises(SettingsError, match=cause):
        choose([exact(server_loss=1)], higher, lower, 2)
