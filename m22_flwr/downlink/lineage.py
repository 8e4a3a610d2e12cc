"""The versions of one model as the nodes hold it, and the blobs that lead to the newest."""

import secrets
from collections import deque
from dataclasses import replace

import numpy as np

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import fingerprint, float_count, is_float
from m22_flwr.bitstream.noise import derived_seed
from m22_flwr.codecs.tensors.measures import energy, finite_sample, is_identical, raw_bytes
from m22_flwr.downlink.blob import Blob
from m22_flwr.downlink.payloads import KEPT_RATE, Method, encode_change, encode_whole
from m22_flwr.downlink.probes import PROBES, probes
from m22_flwr.downlink.stillness import Frozen
from m22_flwr.global_model import GlobalModel
from m22_flwr.model.encoding import Encoded

# So many nodes get noise of their own. More would cost the server time, and gain little.
_DRAWS = 8
# A change with more than this share of the model's energy is another model, and goes down whole.
_JUMP = 0.5
# A node keeps a passing model for the sake of its frozen tensors if they are this share of it.
_FROZEN_SHARE = 0.02


class Lineage:
    """Holds the server's model, the nodes' copy, and the changes that are cheaper than a whole."""

    def __init__(self, model: GlobalModel, method: Method) -> None:
        self.name, self.version = secrets.randbits(63), 0
        self._model, self._method = model, method
        self._frozen = Frozen()
        self._changes: deque[bytes] = deque()
        self._wholes: dict[tuple[frozenset[str], int], bytes] = {}
        self._blobs: dict[tuple[int | None, int], tuple[str, bytes]] = {}
        self._copy: Tensors | None = None
        self._restart()

    def can_become(self, model: GlobalModel, method: Method) -> bool:
        """Whether nodes of this lineage can build on what they hold."""
        ours, theirs = (
            (how.codec.lossless, how.chained, list(each.arrays), fingerprint(each.arrays))
            for each, how in ((self._model, self._method), (model, method))
        )
        return ours == theirs

    def become(self, model: GlobalModel, method: Method) -> None:
        """Make `model` the newest version. This encodes the change, once for all nodes."""
        old, self._model, self._method = self._model.arrays, model, method
        if all(t is old[name] or is_identical(t, old[name]) for name, t in model.arrays.items()):
            return
        self.version += 1
        self._wholes, self._blobs = {}, {}
        self._frozen.update(old, model.arrays, self.version, exactly=method.codec.lossless)
        if self._copy is None or _is_jump(self._copy, model.arrays):
            self._restart()
            return
        frozen, kept = self._frozen.tensors.keys(), self._frozen.held_at(self.version - 1)
        change = encode_change(
            self._target, self._copy, old, method, frozen=frozen, kept=kept, seed=self._seed(0)
        )
        self._copy = change.model()
        self._changes.append(change.payload)
        whole_bytes = KEPT_RATE * float_count(old) / 8
        while len(self._changes) > 1 and sum(map(len, self._changes)) > whole_bytes:
            self._changes.popleft()

    def blob(self, held: int | None, slot: int) -> tuple[str, bytes]:
        """The cheapest blob for a node that holds this version, and a word for what it has."""
        draw = slot % _DRAWS if self._copy is None and not self._method.codec.lossless else 0
        if (held, draw) not in self._blobs:
            kind, blob = self._cheapest(held, draw)
            self._blobs[held, draw] = kind, blob.pack()
        return self._blobs[held, draw]

    def _cheapest(self, held: int | None, draw: int) -> tuple[str, Blob]:
        arrays, lossless = self._model.arrays, self._method.codec.lossless
        blob = Blob(
            lineage=self.name,
            version=self.version,
            base=held,
            payloads=(),
            whole=False,
            keep=self._method.chained
            or raw_bytes(self._frozen.tensors) > _FROZEN_SHARE * raw_bytes(arrays),
            shared=lossless,
            checksum=self._model.checksum,
            probes=np.zeros(PROBES),
        )
        if (
            held is not None
            and self.version - held <= len(self._changes)
            and (lossless or self._copy)
        ):
            changes = tuple(self._changes)[len(self._changes) - (self.version - held) :]
            blob = replace(blob, payloads=changes, probes=probes(self._copy or arrays))
            return "change" if changes else "kept", blob
        kept = self._frozen.held_at(held)
        if (kept, draw) not in self._wholes:
            self._wholes[kept, draw] = self._whole(self._copy or self._target, kept, draw).payload
        payloads = (self._wholes[kept, draw],)
        return "whole", replace(blob, base=held if kept else None, payloads=payloads, whole=True)

    @property
    def _target(self) -> Tensors:
        return {**self._model.arrays, **self._frozen.tensors}

    def _restart(self) -> None:
        """Start the chain afresh, from a whole model."""
        self._changes.clear()
        if self._method.chained and not self._method.codec.lossless:
            self._copy = None
            whole = self._whole(self._target, frozenset(), 0, decoded=True)
            self._copy, self._wholes[frozenset(), 0] = whole.model(), whole.payload

    def _whole(
        self, model: Tensors, kept: frozenset[str], draw: int, *, decoded: bool = False
    ) -> Encoded:
        frozen, seed = self._frozen.tensors.keys(), self._seed(draw)
        return encode_whole(
            model, self._method, frozen=frozen, kept=kept, seed=seed, decoded=decoded
        )

    def _seed(self, draw: int) -> int:
        return derived_seed("downlink", self._model.checksum, self.version, draw)


def _is_jump(copy: Tensors, model: Tensors) -> bool:
    """Whether, in most of its values, the model is about as far from the copy as from zero."""
    far = 0
    for name, tensor in model.items():
        if is_float(tensor.dtype):
            new, old = finite_sample(tensor, 256), finite_sample(copy[name], 256)
            far += tensor.size * (energy(new - old) > _JUMP * energy(new))
    return 2 * far > float_count(model)
