"""One run of a check, in this process: `python -m …runner`, in a folder that has its spec.

An app hands its metrics and its ledger to nobody. So this listens where Flower and the library
make them, which is why it has a process to itself.
"""

import json
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import reduce, wraps
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Context, RecordDict
from flwr.server import History, SimpleClientManager
from flwr.server import server as legacy_server
from flwr.serverapp.strategy import strategy_utils

from m22_flwr import Ledger, M22MessageStrategy
from m22_flwr.exchange.node.turn import Turn
from m22_flwr.exchange.server.core import Exchange
from m22_flwr.experiment.check.pairing import SeededClientApp, generators_kept, seed_all
from m22_flwr.experiment.check.runs import LEDGER_FILE, SPEC_FILE, Run
from m22_flwr.experiment.launch.local_grid import LocalGrid

_WEIGHT = "num-examples"


class _Listener:
    def __init__(self) -> None:
        #: For each metric, by its source and its name: its value in each round.
        self.curves: dict[str, dict[int, float]] = defaultdict(dict)
        self.exchanges: list[Exchange] = []
        self.initial_model = ""

    def attach(self) -> None:
        _after(Exchange, "__init__", lambda _, exchange, *rest: self.exchanges.append(exchange))
        _after(Exchange, "open", self._note_model)
        _after(M22MessageStrategy, "start", self._note_result)
        for method, source in (
            ("centralized", "server"),
            ("distributed", "evaluate"),
            ("distributed_fit", "train"),
        ):
            self._listen_to_history(method, source)

    def note_replies(self, reported: list[tuple[str, dict[str, Any]]]) -> None:
        """Take the weighted mean of each metric in these replies, as Flower's strategies do."""
        values: dict[str, list[tuple[float, float]]] = defaultdict(list)
        for kind, metrics in reported:
            for name, value in metrics.items():
                if name != _WEIGHT and _is_metric(name, value) and metrics.get(_WEIGHT, 1):
                    values[f"{kind}/{name}"].append((value, metrics.get(_WEIGHT, 1)))
        reported.clear()
        for name, pairs in values.items():
            numbers, weights = zip(*pairs, strict=True)
            self.curves[name][len(self.curves[name]) + 1] = np.average(numbers, weights=weights)

    def _listen_to_history(self, method: str, source: str) -> None:
        def note_metrics(_: None, __: History, server_round: int, metrics: Any) -> None:
            self._note(source, server_round, metrics)

        def note_loss(_: None, __: History, server_round: int, loss: float) -> None:
            self._note(source, server_round, {"loss": loss})

        _after(History, f"add_metrics_{method}", note_metrics)
        if source != "train":
            _after(History, f"add_loss_{method}", note_loss)

    def _note_model(self, _: None, __: Exchange, transfer: Any, timeout: object) -> None:
        self.initial_model = self.initial_model or transfer.model.identity

    def _note_result(self, result: Any, *_: object, **__: object) -> None:
        before = max((max(curve) for curve in self.curves.values()), default=0)
        for source, attribute in (
            ("server", "evaluate_metrics_serverapp"),
            ("evaluate", "evaluate_metrics_clientapp"),
            ("train", "train_metrics_clientapp"),
        ):
            for number, metrics in getattr(result, attribute, {}).items():
                self._note(source, before + number, metrics)

    def _note(self, source: str, number: int, metrics: Mapping[str, object] | None) -> None:
        for name, value in (metrics or {}).items():
            if _is_metric(name, value):
                self.curves[f"{source}/{name}"][number] = float(value)  # type: ignore[arg-type]


def _is_metric(name: str, value: object) -> bool:
    return isinstance(value, int | float | np.number) and not name.startswith("m22-")


def _after(owner: object, name: str, listen: Callable[..., object]) -> None:
    """Have `listen` called with the result and the arguments of each call of a method."""
    original = getattr(owner, name)

    @wraps(original)
    def listening(*args: Any, **kwargs: Any) -> Any:
        result = original(*args, **kwargs)
        listen(result, *args, **kwargs)
        return result

    setattr(owner, name, listening)


def _make_repeatable(nodes: int) -> None:
    def in_order(call: Any) -> Any:
        """Flower's server takes results as its threads end, and the order changes a sum."""

        def ordered(client_instructions: Any, max_workers: object, **options: Any) -> Any:
            results, failures = call(client_instructions, 1, **options)
            return sorted(results, key=lambda pair: int(pair[0].cid)), failures

        return ordered

    def too_few(*_: object) -> None:
        sys.exit(f"The app waits for more nodes than its {nodes}. Raise --nodes.")

    def wait_for(_: object, num_clients: int, timeout: object = None) -> bool:
        return num_clients <= nodes or bool(too_few())  # type: ignore[func-returns-value]

    for name in ("fit_clients", "evaluate_clients"):
        setattr(legacy_server, name, in_order(getattr(legacy_server, name)))
    for owner, name, replacement in (
        # A base function may build a model, and only one run of a pair may call it.
        (Turn, "receive", generators_kept()(Turn.receive)),
        (SimpleClientManager, "wait_for", wait_for),
        (strategy_utils, "sleep", too_few),
    ):
        setattr(owner, name, replacement)


def _load(reference: str) -> Any:
    module, _, attributes = reference.partition(":")
    return reduce(getattr, attributes.split("."), import_module(module))


def run(spec: dict[str, Any]) -> None:
    """Run the app, and write the ledger and the result into the working folder."""
    seed, config = spec["seed"], spec["config"]
    sys.path.insert(0, spec["folder"])
    if spec["uses_torch"]:
        import_module("torch")  # Now, so that it is seeded for a model that an import builds.
    heard, replies = _Listener(), _Listener()
    heard.attach()
    _make_repeatable(spec["nodes"])
    seed_all(seed, "import")
    client, server = SeededClientApp(_load(spec["client"]), seed), _load(spec["server"])
    grid = LocalGrid(client, spec["nodes"], config)
    _after(grid, "pull_messages", lambda *_, **__: replies.note_replies(client.reported))
    seed_all(seed, "server")
    server(grid, Context(grid.run.run_id, 0, {}, RecordDict(), config))

    ledger = Ledger(entry for each in heard.exchanges for entry in each.accounts.ledger.messages)
    if not ledger:
        sys.exit("The app has trained nothing through M22. Add the two lines of the README.")
    ledger.to_csv(LEDGER_FILE)
    curves = heard.curves or replies.curves
    Run.of(ledger, curves, heard.initial_model).write(Path())


if __name__ == "__main__":
    run(json.loads(Path(SPEC_FILE).read_text(encoding="utf-8")))
