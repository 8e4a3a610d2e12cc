"""The node's end of a round: from the trained model to a payload."""

from collections.abc import Iterable, Mapping

from m22_flwr.arrays import Array, Tensors
from m22_flwr.codecs import Codec, decode_reply, encode_reply, float_count
from m22_flwr.errors import UpdateError
from m22_flwr.uplink import device
from m22_flwr.uplink.brake import braked, make_mark
from m22_flwr.uplink.instructions import Instructions
from m22_flwr.uplink.memory import (
    Memory,
    add_to_model,
    carry_over,
    dropped,
    recall,
    remembered_steps,
    unpack_residual,
)
from m22_flwr.uplink.model import (
    content_checksum,
    difference,
    first_non_finite,
    layout,
    layout_checksum,
)
from m22_flwr.uplink.tag import MemoryState, make_tag


class Sender:
    """One node in one round. Train from `start`, call `encode`, then keep `memory`.

    Bad settings raise here, before the node spends anything on training. `received` must not
    change meanwhile. Nothing is changed in place, so a failed round leaves the old memory whole.
    """

    def __init__(
        self,
        instructions: Instructions,
        received: Tensors,
        memory: Memory | None,
        node_config: Mapping[str, object],
    ) -> None:
        self._instructions = instructions
        self._received = received
        self._rate = device.device_rate(node_config)
        self._codec = instructions.codec
        if self._rate is not None:
            budget = self._codec.budget(float_count(received))
            if device.exceeds(budget, self._rate, received):
                self._codec = device.lowered(self._codec, self._rate, received)
        self._state, self._residual = recall(memory, instructions.round, received)
        self._marks = memory.marks if memory and self._residual else {}
        self.memory = memory
        self.start = received
        if instructions.placement == "model" and self._residual and self._weight(self._codec):
            self.start = add_to_model(received, self._residual, self._weight(self._codec))

    def encode(self, trained: Tensors) -> bytes | None:
        """The payload, or None if `trained` has another layout and must travel as it is."""
        if layout(trained) != layout(self._received):
            return None
        if (name := first_non_finite(trained, self._received)) is not None:
            raise UpdateError(
                f"Tensor {name!r} holds NaN or infinity after training, so nothing was sent."
            )
        payload, memory = self._encode(self._codec, trained)
        # A codec without a budget, such as one with keep=, shows its size only now.
        if self._rate is not None and device.exceeds(len(payload), self._rate, trained):
            codec = device.lowered(self._codec, self._rate, trained)
            payload, memory = self._encode(codec, trained)
        self.memory = memory
        return payload

    def _weight(self, codec: Codec) -> float:
        weight = self._instructions.memory
        return codec.default_memory if weight is None else weight

    def _encode(self, codec: Codec, trained: Tensors) -> tuple[bytes, Memory | None]:
        received, number, weight = self._received, self._instructions.round, self._weight(codec)
        state = self._state if weight else MemoryState.OFF
        tag = make_tag(number, content_checksum(received), state)
        if not weight:
            return encode_reply(codec, trained, received, tag=tag), None

        steps = remembered_steps(trained, self.start)
        in_update = self._instructions.placement == "update"
        carry, marks = self._carry(codec, trained, steps if in_update else ())
        payload = encode_reply(codec, trained, received, tag=tag, carry=carry)
        decoded = decode_reply(payload, received, tag=tag)
        residual = dropped(
            trained=trained, received=received, carry=carry, decoded=decoded, steps=steps
        )
        checksum = layout_checksum(received)
        return payload, Memory(round=number, layout=checksum, residual=residual, marks=marks)

    def _carry(
        self, codec: Codec, trained: Tensors, names: Iterable[str]
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """What to add to the update, and the brake's marks for the next round."""
        weight, gain = self._weight(codec), self._instructions.gain_for(codec)
        carry, marks = {}, {}
        for name in names:
            step = difference(trained[name], self._received[name])
            marks[name] = make_mark(self._received[name], step)
            if name in self._residual:
                owed = weight * unpack_residual(self._residual[name])
                factor = braked(owed, step, self._marks.get(name), marks[name])
                carry[name] = carry_over(factor * owed, step, factor * gain)
        return carry, marks
