"""The node's side of secure aggregation, as a mod around Flower's own."""

from functools import partial

import numpy as np
from flwr.app import ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.client.mod import secaggplus_mod
from flwr.clientapp.typing import ClientAppCallable
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_STATE, Key, Stage

from m22_flwr.arrays import Tensors
from m22_flwr.codecs.tensors.measures import layout_difference
from m22_flwr.errors import BudgetError, SettingsError, UpdateError
from m22_flwr.exchange.node.device import RATE_KEY, device_rate, exceeds
from m22_flwr.exchange.secure.instructions import read_plan
from m22_flwr.exchange.secure.packing import pack, packed_size
from m22_flwr.exchange.secure.words import Words
from m22_flwr.flower import wire
from m22_flwr.flower.node.mod import Base, M22Mod
from m22_flwr.flower.secure import protocol
from m22_flwr.flower.secure.pairing import VERSION_KEY
from m22_flwr.flower.versions import make_message
from m22_flwr.protocol import PROTOCOL
from m22_flwr.store import npy

# In the node's state: the run in which it has last been asked to train.
_TRAINED_KEY = "m22.trained"
_EXAMPLES_KEY = "fitres.num_examples"
# Flower's settings under a plan, by their names in its state.
_RANGES = {
    "target_range": protocol.QUANTIZATION_RANGE,
    "clipping_range": protocol.CLIPPING_RANGE,
    "mod_range": protocol.MODULUS_RANGE,
    "max_weight": protocol.MAX_WEIGHT,
}


class M22SecAggMod:
    """`m22_secagg_mod` for a node that has some of the initial model already.

    Args:
        base: A path, or a function `context -> arrays`, as for `M22Mod`.

    Raises:
        SettingsError: If `base` is no path and no function.

    Examples:
        >>> import numpy as np
        >>> from m22_flwr import M22SecAggMod
        >>> mods = [M22SecAggMod(base=lambda context: dict(np.load("pretrained.npz")))]
    """

    def __init__(self, *, base: Base | None = None) -> None:
        self._downlink = M22Mod(base=base)

    def __call__(self, message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        """As `m22_secagg_mod`."""
        # The model is built first. If that fails, Flower's stage has not advanced for the next try.
        return self._downlink._only_receive(message, context, partial(_reply, app=call_next))


def m22_secagg_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Take part in secure aggregation, compressed if the server has `M22SecAggWorkflow`.

    It takes the place of both `secaggplus_mod` and `m22_mod`, and is listed first. It serves a
    plain SecAgg+ or SecAgg server too. It never sends an update without Flower's masks.

    Args:
        message: The server's message.
        context: The node's context, as for `m22_mod`.
        call_next: The next mod, or the app itself.

    Returns:
        The reply to a stage of the protocol, or the app's reply to a message that is no training.

    Raises:
        SettingsError: If the server asks for training or for arrays outside the protocol.
        UpdateError: If the app returns other tensors than it was sent.
        BudgetError: If the round's plan exceeds the node's own limit.

    Examples:
        >>> from flwr.clientapp import ClientApp
        >>> from m22_flwr import m22_secagg_mod
        >>> app = ClientApp(mods=[m22_secagg_mod])
    """
    return M22SecAggMod()(message, context, call_next)


def _reply(message: Message, context: Context, app: ClientAppCallable) -> Message:
    kind, config = message.metadata.message_type, protocol.stage_config(message.content)
    if kind.partition(".")[0] != "train":
        return _without_arrays(message, context, app)
    # Flower's mod would let a type such as "train.finetune" pass without masks.
    if kind != "train" or Key.STAGE not in config:
        raise SettingsError(
            "This node has m22_secagg_mod, so it trains only under secure aggregation. Run "
            "DefaultWorkflow(fit_workflow=M22SecAggWorkflow(SecAggPlusWorkflow(...))) on the "
            "server, or give the node m22_mod if its updates need no masks."
        )
    stage = config[Key.STAGE]
    if stage == Stage.COLLECT_MASKED_VECTORS:
        context.state[_TRAINED_KEY] = ConfigRecord({"run": str(context.run_id)})
        if protocol.PLAN_KEY in config:
            return _masked(message, context, app)
    reply = secaggplus_mod(message, context, app)
    if stage == Stage.SETUP and VERSION_KEY in config:
        protocol.stage_config(reply.content)[VERSION_KEY] = PROTOCOL
    return reply


def _without_arrays(message: Message, context: Context, app: ClientAppCallable) -> Message:
    """The app's reply. Only an initial model may be in it, from a node that has not trained."""
    reply = app(message, context)
    has_trained = context.state.config_records.get(_TRAINED_KEY) == {"run": str(context.run_id)}
    is_initial = message.metadata.message_type == "get_parameters" and not has_trained
    if not (is_initial or reply.has_error()) and any(reply.content.array_records.values()):
        raise SettingsError(
            "This node has m22_secagg_mod, so it sends no arrays without masks, but for an initial "
            "model before it has trained. Give the strategy initial_parameters=, and leave arrays "
            "out of other replies."
        )
    return reply


def _masked(message: Message, context: Context, app: ClientAppCallable) -> Message:
    """Flower's reply for the plan's integers in place of the model, with their low bits alone."""
    state = context.state.config_records.get(RECORD_KEY_STATE, ConfigRecord())
    if any(state.get(name) != value for name, value in _RANGES.items()):
        raise SettingsError("The server sent a plan, but M22SecAggWorkflow has not set it up.")
    received = _arrays(message.content, "fitins.parameters")
    plan = read_plan(protocol.stage_config(message.content)[protocol.PLAN_KEY], received)
    words, rate = Words(plan, received), device_rate(context.node_config)
    if rate is not None and exceeds(size := packed_size(words.sections), rate, received):
        raise BudgetError(
            f"The node config {RATE_KEY}={rate:g} is too low for this round's {size:,} bytes. "
            "Under secure aggregation all nodes send the same length. Raise the limit."
        )
    true_weight = RecordDict()

    def train(message: Message, context: Context) -> Message:
        reply = app(message, context)
        if reply.has_error():
            raise UpdateError(f"The app failed: {reply.error.reason}")
        content = RecordDict(dict(reply.content))
        trained = _arrays(content, "fitres.parameters")
        if change := layout_difference(trained, received):
            raise UpdateError(f"Secure aggregation needs the layout that was sent: {change}.")
        true_weight[_EXAMPLES_KEY] = examples = content.metric_records[_EXAMPLES_KEY]
        # Flower's own rounding draws from NumPy's global generator too. Nodes may seed that alike.
        rng = np.random.default_rng([np.random.randint(2**31), context.node_id])
        integers = words.encode(trained, float(str(examples["num_examples"])), rng)
        content["fitres.parameters"] = wire.to_record({"0": protocol.as_parameters(integers)})
        content[_EXAMPLES_KEY] = MetricRecord({"num_examples": 1})
        return make_message(reply.metadata, content)

    reply = secaggplus_mod(message, context, train)
    reply.content.update(true_weight)
    config = protocol.stage_config(reply.content)
    count, vector = protocol.masked_parts(config)
    config[Key.MASKED_PARAMETERS] = [count, pack(npy.view(vector), words.sections)]
    return reply


def _arrays(content: RecordDict, key: str) -> Tensors:
    return wire.views(wire.record_bytes(content.array_records[key]))
