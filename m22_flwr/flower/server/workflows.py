"""For a caller that sends the `Strategy` API's instructions itself, as `DefaultWorkflow` does.

It never calls a proxy, so it is handed instructions that are compressed already, and its results
are settled when it hands them in.
"""

from collections.abc import Sequence

from m22_flwr.exchange.server.table import Answer, Transfer
from m22_flwr.flower import wire
from m22_flwr.flower.server import introspection, link
from m22_flwr.flower.server.proxies import (
    Ins,
    Order,
    Proxies,
    Reply,
    error_text,
    is_silence,
    node_of,
    order_of,
)
from m22_flwr.log import one_line


def hand_out(proxies: Proxies, orders: Sequence[Order], number: int) -> list[tuple[Transfer, Ins]]:
    """A transfer for each order, and its compressed instruction."""
    transfers = [proxies.transfer(order, number) for order in orders]
    for transfer in transfers:
        proxies.exchange.open(transfer, link.TIMEOUT)
    proxies.exchange.inquire(transfers, proxies.send)
    handed = [(transfer, Proxies.ins(transfer)) for transfer in transfers]
    for transfer, ins in handed:
        # With one config for both, a second try has whatever the caller sets from here on.
        order = order_of(transfer)
        order.ins = type(ins)(order.ins.parameters, ins.config)
    return handed


def take_in(proxies: Proxies, kind: str, number: int, replies: Sequence[Reply]) -> list[Reply]:
    """`replies`, with each that no proxy has settled replaced by its node's last answer."""
    exchange = proxies.exchange
    waiting = [t for t in exchange.table if t.kind == kind and not order_of(t).is_called]
    nodes = {transfer.node for transfer in waiting}
    for transfer in waiting:
        transfer.max_norm = introspection.clipping_norm([order_of(transfer).ins.config])

    settled: list[Reply] = []
    answers: list[Answer] = []
    errors: list[BaseException] = []
    for reply in replies:
        if isinstance(reply, BaseException):
            (errors if waiting and not is_silence(reply) else settled).append(reply)
        elif node_of(reply[0]) in nodes or _is_payload(reply[1]):
            answers.append(Proxies.answer(node_of(reply[0]), kind, reply))
        else:
            settled.append(reply)

    # An exception does not name its node, so any that has not answered may have raised it.
    silent = sorted({t.node for t in waiting if t.round == number} - {a.node for a in answers})
    causes = list(dict.fromkeys(map(error_text, errors)))
    if errors and len(errors) < len(silent):
        causes.append("no reply arrived")
    for place, node in enumerate(silent if errors else ()):
        answer = Proxies.answer(node, kind, errors[min(place, len(errors) - 1)])
        if len(causes) > 1:
            answer.error = "one of: " + " | ".join(map(one_line, causes))
            answer.is_guessed, answer.is_final = True, False
        answers.append(answer)
    outcomes = exchange.settle(answers, proxies.send, waits=True)
    return [*map(Proxies.reply, outcomes), *settled, *errors[len(silent) :]]


def _is_payload(result: object) -> bool:
    parameters = getattr(result, "parameters", None)
    return parameters is not None and parameters.tensor_type == wire.PAYLOAD_STYPE
