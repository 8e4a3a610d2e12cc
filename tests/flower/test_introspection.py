"""Whether a grid or a strategy is recognised as Flower's own."""

from importlib import import_module
from pathlib import Path

import flwr
from flwr.serverapp import Grid
from flwr.serverapp.strategy import DifferentialPrivacyServerSideFixedClipping, FedAvg, FedProx

from m22_flwr.flower.server.introspection import needs_one_layout, only_pushes_and_pulls


def flowers_grids():
    """Found in Flower's source, so that a release which moves one fails the test."""
    root = Path(flwr.__file__).parent
    for path in root.rglob("*_grid.py"):
        if "def send_and_receive" in path.read_text(encoding="utf-8"):
            module = import_module(".".join(path.relative_to(root.parent).with_suffix("").parts))
            kinds = [each for each in vars(module).values() if isinstance(each, type)]
            yield from (kind for kind in kinds if Grid in kind.__bases__)


def test_each_of_flowers_grids_is_known_until_its_method_is_replaced():
    kinds = list(flowers_grids())
    assert len(kinds) >= 2
    for kind in kinds:
        quiet = type("Quiet", (kind,), {"__init__": lambda _: None, "__del__": lambda _: None})
        own = type("Own", (quiet,), {"send_and_receive": lambda *_, **__: []})
        patched = quiet()
        patched.send_and_receive = lambda *_, **__: []
        assert [only_pushes_and_pulls(g) for g in (quiet(), own(), patched)] == [True, False, False]


def test_only_flowers_own_aggregation_needs_one_layout():
    class Sampling(FedProx):
        def configure_train(self, *arguments):
            return super().configure_train(*arguments)

    class Mixing(FedAvg):
        def aggregate_train(self, *arguments):
            return super().aggregate_train(*arguments)

    def private(strategy):
        return DifferentialPrivacyServerSideFixedClipping(strategy, 1.0, 1.0, 2)

    strategies = FedAvg(), Sampling(), private(FedAvg()), Mixing(), private(Mixing())
    found = [needs_one_layout(each, "aggregate_train") for each in strategies]
    assert found == [True, True, True, False, False]
