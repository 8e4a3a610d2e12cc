"""One run of a check, in this process: `python -m …runner`, in a folder that has its spec.

An app hands its metrics and its ledger to nobody. So this listens where Flower and the library
make them, which is why it has a process to itself.
"""

import json
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import reduce, wraps
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from flwr.app import Context, RecordDict
from flwr.server import History, SimpleClientManager
from flwr.server import server as legacy_server
from flwr.serverapp.strategy import strategy_utils

from m22_flwr import (
    Ledger,
    M22Client,
    M22Grid,
    M22MessageStrategy,
    M22Mod,
    M22SecAggMod,
    M22Strategy,
)
from m22_flwr.experiment.check.codecs import named_codec
from m22_flwr.experiment.check.inputs import InputRecorder
from m22_flwr.experiment.check.pairing import SeededClientApp, generators_kept, seed_all
from m22_flwr.experiment.check.runs import LEDGER_FILE, SPEC_FILE, WANTED_NODES_FILE, Run
from m22_flwr.experiment.launch.local_grid import LocalGrid
from m22_flwr.planner.planner import Planner

_WEIGHT = "num-examples"


class _Listener:
    def __init__(self) -> None:
        #: For each metric, by its source and its name: its value in each round.
        self.curves: dict[str, dict[int, float]] = defaultdict(dict)
        #: The app's strategies and grids, each of which has a ledger.
        self.wrappers: list[Any] = []

    def attach(self) -> None:
        for kind in (M22MessageStrategy, M22Strategy, M22Grid):
            _after(kind, "__init__", lambda _, wrapper, *__, **___: self.wrappers.append(wrapper))
        _after(M22MessageStrategy, "start", self._note_result)
        for method, source in (
            ("centralized", "server"),
            ("distributed", "evaluate"),
            ("distributed_fit", "train"),
        ):
            self._listen_to_history(method, source)

    def ledger(self) -> Ledger:
        """Return the messages of all the app's ledgers."""
        ledgers = {id(wrapper.ledger): wrapper.ledger for wrapper in self.wrappers}
        return Ledger(entry for each in ledgers.values() for entry in each.messages)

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


def _make_repeatable() -> None:
    def in_order(call: Any) -> Any:
        """Flower's server takes results as its threads end, and the order changes a sum."""

        def ordered(client_instructions: Any, max_workers: object, **options: Any) -> Any:
            results, failures = call(client_instructions, 1, **options)
            return sorted(results, key=lambda pair: int(pair[0].cid)), failures

        return ordered

    def with_quiet_base(init: Any) -> Any:
        """A base function may build a model, and only one run of a pair may call it."""

        @wraps(init)
        def quiet(*args: Any, **options: Any) -> None:
            if callable(options.get("base")):
                options["base"] = generators_kept()(options["base"])
            init(*args, **options)

        return quiet

    for name in ("fit_clients", "evaluate_clients"):
        setattr(legacy_server, name, in_order(getattr(legacy_server, name)))
    for kind in (M22Mod, M22SecAggMod, M22Client):
        kind.__init__ = with_quiet_base(kind.__init__)  # type: ignore[method-assign]


def _never_wait(nodes: int, wrappers: Sequence[object], folder: Path) -> None:
    """End the run where Flower would wait for more nodes, as none will come."""

    def give_up(wanted: int) -> NoReturn:
        (folder / WANTED_NODES_FILE).write_text(str(wanted), encoding="utf-8")
        sys.exit(f"The app waits for more nodes than its {nodes}. Raise --nodes.")

    def wait_for(_: object, num_clients: int, timeout: object = None) -> bool:
        return num_clients <= nodes or give_up(num_clients)

    def sleep(_: float) -> None:
        names = "min_available_nodes", "min_train_nodes", "min_evaluate_nodes"
        give_up(max((getattr(each, name, 0) for each in wrappers for name in names), default=0))

    SimpleClientManager.wait_for = wait_for  # type: ignore[method-assign, assignment]
    strategy_utils.sleep = sleep  # type: ignore[attr-defined, assignment]


def _load(reference: str) -> Any:
    module, _, attributes = reference.partition(":")
    return reduce(getattr, attributes.split("."), import_module(module))


def run(spec: dict[str, Any]) -> None:
    """Run the app, and write the ledger and the result into the working folder."""
    seed, config, folder = spec["seed"], spec["config"], Path.cwd()
    inputs = InputRecorder()
    sys.path.insert(0, spec["folder"])
    if spec["uses_torch"]:
        import_module("torch")  # Now, so that it is seeded for a model that an import builds.
    heard, replies = _Listener(), _Listener()
    heard.attach()
    _make_repeatable()
    if spec["codec"]:
        codec = named_codec(spec["codec"], spec["codec_file"])
        _after(Planner, "__init__", lambda _, planner, *__: setattr(planner, "codec", codec))
    _never_wait(spec["nodes"], heard.wrappers, folder)
    seed_all(seed, "import")
    client, server = SeededClientApp(_load(spec["client"]), seed), _load(spec["server"])
    grid = LocalGrid(client, spec["nodes"], config)
    _after(grid, "pull_messages", lambda *_, **__: replies.note_replies(client.reported))
    seed_all(seed, "server")
    server(grid, Context(grid.run.run_id, 0, {}, RecordDict(), config))

    ledger = heard.ledger()
    if not ledger:
        sys.exit("The app has trained nothing through M22. Add the two lines of the README.")
    ledger.to_csv(folder / LEDGER_FILE)
    inputs.write(folder)
    Run.of(ledger, heard.curves or replies.curves).write(folder)


if __name__ == "__main__":
    run(json.loads(Path(SPEC_FILE).read_text(encoding="utf-8")))
