"""Federated averaging that a seed fixes, whatever ids Flower gives its nodes."""

from collections.abc import Sequence

import numpy as np
from flwr.common import FitIns, FitRes, Parameters, Scalar, bytes_to_ndarray
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg

from m22_flwr.codecs import is_float, running_statistics
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.models import State
from m22_flwr.experiment.tasks.seeds import Stream
from m22_flwr.flower import wire
from m22_flwr.store import npy


def to_parameters(state: State) -> Parameters:
    """Return the model as Flower sends it: in order, and without its names."""
    return Parameters([npy.to_npy(tensor) for tensor in state.values()], wire.NUMPY_STYPE)


def to_state(parameters: Parameters, like: State) -> State:
    """Return the model that Flower delivered, under the names of `like`."""
    return dict(zip(like, map(bytes_to_ndarray, parameters.tensors), strict=True))


def learnt_names(state: State) -> list[str]:
    """Return the tensors that gradients move: neither counters nor running statistics."""
    statistics = running_statistics(state)
    return [name for name, x in state.items() if is_float(x.dtype) and name not in statistics]


def partition_of(proxy: ClientProxy) -> int:
    """Return the partition that a node named in the server's roll call."""
    return int(proxy.properties["partition-id"])


class SeededFedAvg(FedAvg):
    """FedAvg with seeded sampling, a fixed order of summation, and a server learning rate.

    Flower draws node ids at random and collects replies as they come. Both would reach the
    model: the first through sampling and through a codec's noise, which follows the order of the
    instructions, and the second through float rounding.
    """

    def __init__(self, settings: Settings, initial: State) -> None:
        super().__init__(fraction_evaluate=0, initial_parameters=to_parameters(initial))
        self._settings = settings
        self._sent = initial

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Send the model to the clients that the seed picks for this round, in order."""
        self._sent = to_state(parameters, like=self._sent)
        rng = Stream.SAMPLING.generator(self._settings.seed, server_round)
        picked = set(rng.permutation(self._settings.clients)[: self._settings.sampled])
        instruction = FitIns(parameters, {"server-round": server_round})
        proxies = sorted(client_manager.all().values(), key=partition_of)
        return [(proxy, instruction) for proxy in proxies if partition_of(proxy) in picked]

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        """Average the replies in the clients' order, and step towards that mean."""
        if not results:
            return None, {}
        ordered = [result for _, result in sorted(results, key=lambda r: partition_of(r[0]))]
        images = sum(result.num_examples for result in ordered)
        shares = [result.num_examples / images for result in ordered]
        sent, new = self._sent, self._mean(ordered, shares)
        # Running statistics take the plain mean: a longer step could make a variance negative.
        if (rate := self._settings.server_learning_rate) != 1:
            for name in learnt_names(sent):
                new[name] = sent[name] + rate * (new[name] - sent[name])
        for name, old in sent.items():
            if not is_float(old.dtype):  # Averaging turns counters into floats.
                new[name] = np.asarray(np.rint(new[name]), old.dtype)
        losses = [float(result.metrics["train-loss"]) for result in ordered]
        return to_parameters(new), {"train-loss": float(np.dot(shares, losses))}

    def _mean(self, results: Sequence[FitRes], shares: Sequence[float]) -> State:
        """Decode one reply at a time. Flower's own mean holds them all, or zeroes the counters."""
        mean: State = {}
        for result, share in zip(results, shares, strict=True):
            for name, tensor in to_state(result.parameters, like=self._sent).items():
                mean[name] = mean.get(name, 0) + share * tensor
        return mean
