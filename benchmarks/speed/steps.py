"""Made-up training: a stored update, shifted for each round and each node."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from numpy.typing import NDArray

#: With `--white`, training undoes this share of an error, as on the tasks that are not sketched.
WHITE_UNDOING = 0.02
_LAYERS, _STEP_SIZE = 12, 1e-3
# A prime, so that no two nodes and rounds take the same step.
_SHIFT_A_NODE = 1009


def write_update(path: Path, values: float, *, is_white: bool = False) -> int:
    """Twelve square layers of noise, and unless `is_white` a low-rank part. Returns their size."""
    rng, side = np.random.default_rng(0), math.ceil(math.sqrt(values / _LAYERS))
    rank, layers = 0 if is_white else side // 8, dict[str, Any]()
    strengths = (1 + np.arange(rank, dtype=np.float32)) ** -0.5
    for index in range(_LAYERS):
        left, right = rng.standard_normal((2, side, rank), np.float32)
        noise = rng.standard_normal((side, side), np.float32)
        layers[f"layer{index}"] = _STEP_SIZE * (left * strengths @ right.T + noise)
    np.savez(path, **layers)
    return _LAYERS * side**2


def initial_model(path: Path) -> ArrayRecord:
    """Random weights in the layout of an update, twenty times its size."""
    rng, model = np.random.default_rng(0), ArrayRecord()
    with np.load(path) as update:
        for name, step in update.items():
            if step.dtype.kind != "f":
                tensor = np.zeros_like(step)
            elif name.endswith("running_var"):
                tensor = 1 + np.abs(step).max() * (10 + rng.random(step.shape, np.float32))
            else:
                tensor = 20 * step.std() * rng.standard_normal(step.shape, np.float32)
            model[name] = Array(np.asarray(tensor, step.dtype))
    return model


def stepped(
    model: ArrayRecord, path: Path, number: int, node: int = 0, undoing: float = 0
) -> ArrayRecord:
    """`model` after a step with the statistics of this update, in the round of this `number`.

    Every second row of the step is common to the round, and the others are the node's own. The
    share `undoing` of the model decays, and so does that share of any error in it.
    """

    def moved(tensor: NDArray[Any], update: NDArray[Any]) -> Array:
        step = np.roll(update, number, axis=0) if update.ndim else update
        if node and update.ndim:
            step[1::2] = np.roll(update, number + _SHIFT_A_NODE * node, axis=0)[1::2]
        if undoing:
            step = step - undoing * tensor
        return Array(np.asarray(tensor + step).astype(update.dtype, copy=False))

    with np.load(path) as update:
        return ArrayRecord(
            {name: moved(each.numpy(), update[name]) for name, each in model.items()}
        )


def train(message: Message, context: Context) -> Message:
    """The run config has the file of the `update`, and any `undoing`."""
    config, node = context.run_config, int(context.node_config.get("partition-id", 0))
    model, number = (
        message.content.array_records["arrays"],
        message.content["config"]["server-round"],
    )
    path, undoing = Path(str(config["update"])), float(config.get("undoing", 0))
    trained = stepped(model, path, int(str(number)), node, undoing)
    content = RecordDict({"arrays": trained, "metrics": MetricRecord({"num-examples": 1})})
    return Message(content, reply_to=message)
