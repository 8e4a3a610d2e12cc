"""Flower's server, with a roll call before its rounds and a record of each."""

import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from flwr.common import FitIns, FitRes, GetPropertiesIns
from flwr.server import History, Server, SimpleClientManager
from flwr.server.client_proxy import ClientProxy

from m22_flwr import M22Strategy
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.runs.federation import partition_of
from m22_flwr.experiment.runs.recorder import Fleet, Recorder
from m22_flwr.flower.wire import PAYLOAD_STYPE

# Each client that is asked takes a thread of the server, which only waits.
_MOST_THREADS = 256
_POLL_SECONDS = 0.2


class RecordingServer(Server):
    """Trains the rounds that the run folder still lacks, and commits each to it."""

    def __init__(self, strategy: M22Strategy, run: Recorder) -> None:
        super().__init__(client_manager=SimpleClientManager(), strategy=strategy)
        self._m22, self._run = strategy, run
        self.set_max_workers(min(run.settings.clients, _MOST_THREADS))

    def fit(self, num_rounds: int, timeout: float | None) -> tuple[History, float]:
        """As Flower's own. The run folder is then finished, or has the error."""
        with self._run:
            self._run.begin(self._roll_call())
            return super().fit(num_rounds, timeout)

    def fit_round(self, server_round: int, timeout: float | None) -> Any:
        """As Flower's own. It always counts from 1, so a resumed run skips what is done."""
        if server_round <= self._run.rounds_done:
            return None
        result = super().fit_round(server_round, timeout)
        if result is None:
            raise RunError(f"no client is left for round {server_round}")
        parameters, metrics, _ = result
        self._run.record(parameters, metrics, self._m22.ledger)
        return result

    def _roll_call(self) -> Fleet:
        """Wait for all nodes, and ask each who it is."""
        found: list[ClientProxy] = []
        while len(found) < self._run.settings.clients:
            new = [proxy for proxy in self.client_manager().all().values() if not proxy.properties]
            if not new:
                time.sleep(_POLL_SECONDS)
            with ThreadPoolExecutor(self.max_workers) as pool:
                found += pool.map(self._introduce, new)
        hardware: defaultdict[str, set[str]] = defaultdict(set)
        for proxy in found:
            for key in proxy.properties.keys() - {"partition-id", "num-partitions"}:
                hardware[key].add(str(proxy.properties[key]))
        return Fleet(
            clients={int(proxy.cid): partition_of(proxy) for proxy in found},
            hardware={key: ", ".join(sorted(hardware[key])) for key in sorted(hardware)},
        )

    def _introduce(self, proxy: ClientProxy) -> ClientProxy:
        try:
            answer = proxy.get_properties(GetPropertiesIns({}), timeout=None, group_id=None)
        except ValueError as error:  # How a proxy reports its client's error.
            raise RunError(f"a client could not start: {error}") from error
        proxy.properties = answer.properties
        clients, nodes = self._run.settings.clients, answer.properties["num-partitions"]
        if nodes != clients:
            raise RunError(
                f"clients is {clients}, but the federation has {nodes!r} nodes: "
                f"add --federation-config num-supernodes={clients}"
            )
        if self._run.settings.save_payloads:
            self._save_payloads_of(proxy)
        return proxy

    def _save_payloads_of(self, proxy: ClientProxy) -> None:
        """Save each payload as it comes off the link, before the strategy decodes it."""
        plain_fit = proxy.fit

        def fit(ins: FitIns, timeout: float | None, group_id: int | None) -> FitRes:
            result = plain_fit(ins, timeout, group_id)
            if result.parameters.tensor_type == PAYLOAD_STYPE:
                self._run.save_payload(partition_of(proxy), b"".join(result.parameters.tensors))
            return result

        proxy.fit = fit  # type: ignore[method-assign]
