"""The node's side as a wrapper around a `NumPyClient`."""

from dataclasses import replace
from typing import Any, final

import numpy as np
from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.common import FitIns, FitRes, NDArrays, Parameters, Scalar

from m22_flwr.errors import SettingsError
from m22_flwr.flower import state, wire


@final
class M22Client(NumPyClient):
    """Compresses what `client.fit` returns, as the server asks. All else is passed on.

    In `client_fn`, return `M22Client(client, context).to_client()`. Mods run outside a client and
    would see the payload, so an app with mods that read the model uses `m22_mod` instead.
    """

    def __init__(self, client: NumPyClient, context: Context) -> None:
        if not isinstance(client, NumPyClient):
            raise SettingsError(
                f"M22Client wraps a NumPyClient, not {client!r}. Wrap it before calling "
                "to_client(), or use ClientApp(client_fn, mods=[m22_mod]), which takes any client."
            )
        if not isinstance(context, Context):
            raise SettingsError(f"M22Client needs the Context of client_fn, not {context!r}.")
        self.client = client
        self.context = context

    def fit(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        """Train the wrapped client, and return the payload as the only array."""
        if wire.CONFIG_KEY not in config:
            return self.client.fit(parameters, config)
        config = dict(config)
        received = {str(index): wire.typed(tensor) for index, tensor in enumerate(parameters)}
        sender = state.open_sender(config.pop(wire.CONFIG_KEY), received, self.context)
        # Copies, because many clients train in place, and the update is measured from these.
        start = [tensor.copy() for tensor in sender.start.values()]
        arrays, examples, metrics = self.client.fit(start, config)

        trained = {str(index): np.asarray(tensor) for index, tensor in enumerate(arrays)}
        payload = sender.encode(trained)
        if payload is None:
            return arrays, examples, metrics
        state.store(sender.memory, self.context)
        return [np.frombuffer(payload, wire.PAYLOAD_DTYPE)], examples, metrics

    def get_properties(self, config: dict[str, Scalar]) -> dict[str, Scalar]:
        """Those of the wrapped client."""
        return self.client.get_properties(config)

    def get_parameters(self, config: dict[str, Scalar]) -> NDArrays:
        """Those of the wrapped client, uncompressed: there is no model yet to differ from."""
        return self.client.get_parameters(config)

    def evaluate(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[float, int, dict[str, Scalar]]:
        """That of the wrapped client."""
        return self.client.evaluate(parameters, config)

    def to_client(self) -> Client:
        """A `Client` that sends the payload bare, without an NPY header.

        It derives from the wrapped client's own, because Flower reads from the class which methods
        a client implements, and answers for the others itself.
        """
        wrapped, compressing = self.client.to_client(), super().to_client()
        if type(wrapped).fit is Client.fit:
            return wrapped

        def fit(_: Client, ins: FitIns) -> FitRes:
            result = compressing.fit(ins)
            tensors = {str(index): data for index, data in enumerate(result.parameters.tensors)}
            payload = wire.read_reply(0, tensors, wire.NUMPY_STYPE).payload
            if payload is None:
                return result
            return replace(result, parameters=Parameters([payload], wire.PAYLOAD_STYPE))

        wrapped.__class__ = type(type(wrapped).__name__, (type(wrapped),), {"fit": fit})
        return wrapped

    def __getattr__(self, name: str) -> Any:
        if name == "client":  # Not set yet, as while unpickling.
            raise AttributeError(name)
        return getattr(self.client, name)
