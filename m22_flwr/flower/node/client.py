"""The node's side as a wrapper around a `NumPyClient`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast, final

import numpy as np
from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.common import EvaluateIns, EvaluateRes, FitIns, FitRes, NDArrays, Parameters, Scalar

from m22_flwr.arrays import Tensors
from m22_flwr.errors import SettingsError
from m22_flwr.exchange.answers import RefusedError
from m22_flwr.exchange.node.turn import Turn
from m22_flwr.flower import wire
from m22_flwr.flower.node.mod import Base, check_base, refused_result, start_turn
from m22_flwr.store import npy
from m22_flwr.store.npy import typed

Ins = TypeVar("Ins", FitIns, EvaluateIns)
Res = TypeVar("Res", FitRes, EvaluateRes)


@final
class M22Client(NumPyClient):
    """Decompresses what `client` receives, and compresses what it returns, as the server asks.

    Mods run outside a client and would see compressed bytes, so an app with mods that read the
    model uses `m22_mod` instead.

    Args:
        client: Your own client. All its methods and attributes are passed on.
        context: The `Context` that `client_fn` was given.
        base: A path, or a function `context -> arrays`, as for `M22Mod`.

    Raises:
        SettingsError: If one of them is of another type.

    Examples:
        >>> from flwr.client import NumPyClient
        >>> from m22_flwr import M22Client
        >>> def client_fn(context):
        ...     return M22Client(NumPyClient(), context).to_client()
    """

    def __init__(self, client: NumPyClient, context: Context, *, base: Base | None = None) -> None:
        if not isinstance(client, NumPyClient):
            raise SettingsError(
                f"M22Client wraps a NumPyClient, not {client!r}. Wrap it before calling "
                "to_client(), or use ClientApp(client_fn, mods=[m22_mod]), which takes any client."
            )
        if not isinstance(context, Context):
            raise SettingsError(f"M22Client needs the Context of client_fn, not {context!r}.")
        check_base(base)
        self.client = client
        self.context = context
        self._base = base
        self._turn: Turn | None = None
        #: The model of a `fit`, where `to_client` has read it without Flower's slow parser.
        self._received: Tensors | None = None

    def fit(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        """Train the wrapped client, and return the payload as the only array."""
        if wire.CONFIG_KEY not in config:
            return self.client.fit(parameters, config)
        config = dict(config)
        settings = config.pop(wire.CONFIG_KEY)
        turn = self._turn or start_turn(self.context, self._base, settings, is_training=True)
        given = {str(index): typed(tensor) for index, tensor in enumerate(parameters)}
        start = turn.begin(self._received or given)
        # Many clients train in place, so they never get the arrays that the update is taken from.
        own = [tensor.copy("K") for tensor in start.values()]
        arrays, examples, metrics = self.client.fit(own, config)

        payload = turn.finish({str(index): typed(np.asarray(t)) for index, t in enumerate(arrays)})
        if payload is None:
            return arrays, examples, metrics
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
        """A `Client` that reads a compressed model, and sends the payload without an NPY header.

        It derives from the wrapped client's own, because Flower reads from the class which methods
        a client implements, and answers for the others itself.
        """
        wrapped, compressing = self.client.to_client(), super().to_client()

        def fit(_: Client, ins: FitIns) -> FitRes:
            result: FitRes = self._with_model(partial(self._fit, compressing), ins)
            tensors = {str(index): data for index, data in enumerate(result.parameters.tensors)}
            payload = wire.payload_in(tensors, wire.NUMPY_STYPE)
            if payload is None:
                return result
            return replace(result, parameters=Parameters([payload], wire.PAYLOAD_STYPE))

        def evaluate(_: Client, ins: EvaluateIns) -> EvaluateRes:
            return self._with_model(compressing.evaluate, ins)

        kind, methods = type(wrapped), {"fit": fit, "evaluate": evaluate}
        own = {n: m for n, m in methods.items() if getattr(kind, n) is not getattr(Client, n)}
        wrapped.__class__ = type(kind.__name__, (kind,), own)
        return wrapped

    def _fit(self, compressing: Client, ins: FitIns) -> FitRes:
        if wire.CONFIG_KEY not in ins.config:
            return compressing.fit(ins)
        self._received = {str(i): npy.view(data) for i, data in enumerate(ins.parameters.tensors)}
        try:
            return compressing.fit(replace(ins, parameters=Parameters([], wire.NUMPY_STYPE)))
        finally:
            self._received = None

    def _with_model(self, call: Callable[[Ins], Res], ins: Ins) -> Res:
        """`call` with a whole model."""
        is_fit, has_blob = isinstance(ins, FitIns), ins.parameters.tensor_type == wire.MODEL_STYPE
        settings = ins.config.get(wire.CONFIG_KEY if is_fit else wire.ECHO_KEY)
        if settings is None and not has_blob:
            return call(ins)
        ins = replace(ins, config={k: v for k, v in ins.config.items() if k != wire.ECHO_KEY})
        self._turn = turn = start_turn(self.context, self._base, settings, is_training=is_fit)
        try:
            if has_blob:
                model = turn.receive(b"".join(ins.parameters.tensors))
                whole = Parameters(list(map(npy.to_npy, model.values())), wire.NUMPY_STYPE)
                ins = replace(ins, parameters=whole)
            result = call(ins)
        except RefusedError as error:
            return cast(Res, refused_result(error, is_fit=is_fit))
        finally:
            self._turn = None
        return replace(result, metrics={**result.metrics, wire.RECEIPT_KEY: int(turn.receipt())})

    def __getattr__(self, name: str) -> Any:
        if name == "client":  # Not set yet, as while unpickling.
            raise AttributeError(name)
        return getattr(self.client, name)
