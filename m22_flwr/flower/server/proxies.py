"""The `Strategy` API's instructions as transfers, and its results as answers. And the way back."""

import copy
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeAlias

from flwr.app import Error
from flwr.common import Code, EvaluateIns, EvaluateRes, FitIns, FitRes, Parameters
from flwr.server.client_proxy import ClientProxy

from m22_flwr.errors import PayloadError
from m22_flwr.exchange.answers import Receipt
from m22_flwr.exchange.server.core import Exchange
from m22_flwr.exchange.server.courier import Outcome
from m22_flwr.exchange.server.table import EVALUATE as EVALUATE
from m22_flwr.exchange.server.table import TRAIN, Answer, Transfer
from m22_flwr.flower import versions, wire
from m22_flwr.flower.server import introspection, lazy, link
from m22_flwr.flower.server.messages import UNREACHABLE

Ins: TypeAlias = FitIns | EvaluateIns
#: A result with its proxy, or the exception that came in its place.
Reply: TypeAlias = tuple[ClientProxy, Any] | BaseException
# A workflow sends all its messages at once. Here each takes a thread, which only waits.
_MOST_THREADS = 256


@dataclass
class Order:
    """A proxy, and the instruction for it as its strategy or its server last had it."""

    proxy: ClientProxy
    ins: Ins
    group: int | None
    #: Whether it came through a compressing proxy, which settles its result.
    is_called: bool = False


class Proxies:
    """Translates for one exchange."""

    def __init__(self, exchange: Exchange) -> None:
        self.exchange = exchange
        #: Whether the caller is known to send through the proxies that it is handed.
        self.are_called = False
        self.calls = 0
        self._models = link.Models()

    def transfer(self, order: Order, number: int) -> Transfer:
        kind = TRAIN if isinstance(order.ins, FitIns) else EVALUATE
        records = {"model": tensors_of(order.ins.parameters)}
        with self.exchange.lock:
            model, other = self._models.of(records, "model", is_training=kind == TRAIN)
        if isinstance(run := getattr(order.proxy, "run_id", None), int):
            link.clean_up_at_exit(run)
        return Transfer(
            node=node_of(order.proxy),
            kind=kind,
            round=number,
            model=model,
            other_bytes=other,
            max_norm=introspection.clipping_norm([order.ins.config]),
            original=order,
            expires=order.is_called and versions.is_grid_proxy(order.proxy),
        )

    @staticmethod
    def ins(transfer: Transfer) -> Any:
        """The transfer's last try. It is a copy, as strategies share one instruction."""
        ins, attempt = order_of(transfer).ins, transfer.tries[-1]
        name = wire.CONFIG_KEY if transfer.kind == TRAIN else wire.ECHO_KEY
        config = {key: value for key, value in ins.config.items() if key != name}
        # An evaluation returns no arrays, so only its end is of use to the node.
        told = None if attempt.is_inquiry else transfer.instructions
        if told and (transfer.kind == TRAIN or (told.end and attempt.delivery)):
            config[name] = told.to_text()
        if attempt.delivery:
            return type(ins)(Parameters([attempt.delivery.blob], wire.MODEL_STYPE), config)
        return type(ins)(ins.parameters, config)

    def send(self, transfers: Sequence[Transfer], seconds: float | None) -> list[Answer]:
        """Call each proxy: in this thread if there is one, or else side by side."""
        if len(transfers) == 1:
            answers = [self._call(transfers[0], seconds)]
        else:
            with ThreadPoolExecutor(_MOST_THREADS) as pool:
                answers = list(pool.map(self._call, transfers, [seconds] * len(transfers)))
        return [answer for answer in answers if answer is not None]

    @staticmethod
    def answer(node: int, kind: str, reply: Reply) -> Answer:
        answer = Answer(node=node, kind=kind, original=reply)
        if isinstance(reply, BaseException):
            answer.error, answer.is_final = error_text(reply), _is_unreachable(reply)
            return answer
        proxy, result = reply
        metrics = dict(result.metrics)
        receipt, refusal = metrics.pop(wire.RECEIPT_KEY, None), metrics.pop(wire.REFUSAL_KEY, None)
        if isinstance(receipt, int):
            answer.receipt = Receipt.read(receipt)
            answer.original = proxy, replace(result, metrics=metrics)
        if refusal is not None:
            link.read_refusal(answer, refusal)
        elif result.status.code != Code.OK:
            answer.error = f"status {result.status.code.name}: {result.status.message}"
        if isinstance(result, FitRes):
            answer.weight = float(result.num_examples)
            link.read_arrays(answer, tensors_of(result.parameters), result.parameters.tensor_type)
        return answer

    @staticmethod
    def reply(outcome: Outcome) -> Reply:
        """What the strategy sees: a whole model, or an exception for a result that is left out."""
        reply: Any = outcome.answer.original
        entry, restored = outcome.checked.entry, outcome.checked.restored
        if restored is not None:
            return reply[0], replace(reply[1], parameters=lazy.to_parameters(restored))
        if entry.used or not is_result(reply):
            return reply  # type: ignore[no-any-return]
        return left_out(entry.node, entry.status, entry.detail)

    def _call(self, transfer: Transfer, seconds: float | None) -> Answer | None:
        order, attempt = order_of(transfer), transfer.tries[-1]
        proxy = order.proxy
        if transfer.expires and attempt.delivery and attempt.delivery.keep:
            proxy, seconds = _without_expiry(proxy, seconds), None
        call = proxy.fit if transfer.kind == TRAIN else proxy.evaluate
        try:
            reply: Reply = order.proxy, call(self.ins(transfer), seconds, order.group)
        except Exception as error:  # As Flower's own server does.
            if is_silence(error):
                return None
            reply = error
        answer = self.answer(transfer.node, transfer.kind, reply)
        answer.reply_to = key = str(id(attempt))
        attempt.message_id = lambda: key
        return answer


class CompressingProxy(ClientProxy):
    """Stands in for one proxy, for one phase of a round.

    `ready` is the transfer whose compressed instruction was handed out with it, if one was.
    """

    def __init__(
        self, proxy: ClientProxy, proxies: Proxies, number: int, ready: Transfer | None
    ) -> None:
        self.cid, self.properties = proxy.cid, getattr(proxy, "properties", {})
        self.proxy, self._proxies, self._round, self._ready = proxy, proxies, number, ready

    def fit(self, ins: FitIns, timeout: float | None, group_id: int | None) -> FitRes:
        result: FitRes = self._run(ins, timeout, group_id)
        return result

    def evaluate(
        self, ins: EvaluateIns, timeout: float | None, group_id: int | None
    ) -> EvaluateRes:
        result: EvaluateRes = self._run(ins, timeout, group_id)
        return result

    def get_properties(self, *args: Any, **kwargs: Any) -> Any:
        return self.proxy.get_properties(*args, **kwargs)

    def get_parameters(self, *args: Any, **kwargs: Any) -> Any:
        result = self.proxy.get_parameters(*args, **kwargs)
        size = sum(map(len, result.parameters.tensors))
        self._proxies.exchange.count_plain(node_of(self.proxy), "parameters", up=size)
        return result

    def reconnect(self, *args: Any, **kwargs: Any) -> Any:
        return self.proxy.reconnect(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "proxy":
            raise AttributeError(name)
        return getattr(self.proxy, name)

    def __eq__(self, other: object) -> bool:
        return bool(self.proxy == unwrapped(other))

    def __hash__(self) -> int:
        return hash(self.proxy)

    def _run(self, ins: Ins, timeout: float | None, group: int | None) -> Any:
        proxies, exchange = self._proxies, self._proxies.exchange
        proxies.are_called, proxies.calls = True, proxies.calls + 1
        if self._ready is not None:
            if self._ready in exchange.table:
                exchange.withdraw(self._ready)
            if ins.parameters.tensor_type == wire.MODEL_STYPE:
                ins = replace(ins, parameters=order_of(self._ready).ins.parameters)
        transfer = proxies.transfer(Order(self.proxy, ins, group, is_called=True), self._round)
        exchange.open(transfer, timeout)
        outcomes = exchange.run([transfer], proxies.send)
        reply = Proxies.reply(outcomes[0]) if outcomes else ValueError(versions.NO_REPLY_TEXT)
        if isinstance(reply, BaseException):
            raise reply
        return reply[1]


def _without_expiry(proxy: Any, seconds: float | None) -> Any:
    """A copy of Flower's proxy that waits so long, and leaves its message with the SuperLink.

    Flower's own makes a timeout the message's time to live. The SuperLink would then delete a model
    that a slow node is still fetching.
    """
    own = copy.copy(proxy)
    own.grid = SimpleNamespace(
        send_and_receive=partial(proxy.grid.send_and_receive, timeout=seconds)
    )
    return own


def unwrapped(proxy: Any) -> Any:
    return proxy.proxy if isinstance(proxy, CompressingProxy) else proxy


def order_of(transfer: Transfer) -> Order:
    assert isinstance(transfer.original, Order)
    return transfer.original


def node_of(proxy: ClientProxy) -> int:
    """The node's id. Only a proxy that the user made can have a `cid` that is no number."""
    cid = str(proxy.cid)
    return int(cid) if cid.isdecimal() else zlib.crc32(cid.encode())


def tensors_of(parameters: Parameters) -> dict[str, bytes]:
    """Named by position, as Flower names them in a message."""
    return {str(index): data for index, data in enumerate(parameters.tensors)}


def is_result(reply: Reply) -> bool:
    return isinstance(reply, tuple) and reply[1].status.code == Code.OK


def is_silence(failure: BaseException) -> bool:
    """Whether this only says that no reply came in time."""
    return versions.NO_REPLY_TEXT in str(failure)


def left_out(node: int, status: str, detail: str) -> PayloadError:
    return PayloadError(f"Node {node}: M22 left this reply out ({status}): {detail}")


def error_text(failure: BaseException) -> str:
    error = _flowers_error(failure)
    return wire.error_text(error) if error else f"{type(failure).__name__}: {failure}"


def _is_unreachable(failure: BaseException) -> bool:
    error = _flowers_error(failure)
    return (
        error.code in UNREACHABLE if error else bool(versions.UNAVAILABLE_TEXT.match(str(failure)))
    )


def _flowers_error(failure: BaseException) -> Error | None:
    """The error of a message, as Flower's workflows wrap it."""
    return failure.args[0] if failure.args and isinstance(failure.args[0], Error) else None
