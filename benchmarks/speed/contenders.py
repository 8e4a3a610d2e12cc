"""The peers among codecs, which are optional."""

import contextlib
import io
import math
import time
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TypeAlias

import numpy as np

from m22_flwr.arrays import Tensors
from m22_flwr.codecs import float_count

#: Bits a value, at which codecs are timed.
RATE = 0.3


@dataclass(frozen=True)
class NNCodec:
    """Fraunhofer HHI's implementation of ISO/IEC 15938-17, with dependent quantization."""

    qp: int
    lambda_scale: float = 0

    def encode(self, update: Tensors) -> bytes:
        from nncodec import nnc

        options = {"qp": self.qp, "nonweight_qp": self.qp, "lambda_scale": self.lambda_scale}
        flags = dict.fromkeys(("use_dq", "row_skipping", "return_bitstream"), True)
        with contextlib.redirect_stdout(io.StringIO()):
            return bytes(nnc.compress(dict(update), bitstream_path=None, **options, **flags))

    @staticmethod
    def decode(payload: bytes) -> Tensors:
        from nncodec import nnc

        tensors: Tensors = nnc.decompress(bytearray(payload))
        return tensors

    def round_trip(self, update: Tensors) -> tuple[int, Tensors]:
        """The bytes that it takes, and what arrives."""
        return len(payload := self.encode(update)), self.decode(payload)


class Eden:
    """EDEN (Vargaftik and others, 2022) from srrcomp, at its least rate of 1 bit."""

    def round_trip(self, update: Tensors) -> tuple[int, Tensors]:
        import torch
        from srrcomp import Eden

        coder = Eden(gpuacctype="torch")
        coded = {n: coder.compress(torch.from_numpy(t.ravel()), 1, 0) for n, t in update.items()}
        size = sum(part["packed_bins"].nbytes + 4 for parts in coded.values() for part in parts)
        return size, {name: coder.decompress(parts).numpy() for name, parts in coded.items()}


Peer: TypeAlias = NNCodec | Eden


def peers_for(update: Tensors) -> dict[str, Peer]:
    """Those that are installed, with NNCodec at the qp that comes nearest to `RATE`."""
    found: dict[str, Peer] = {}
    if find_spec("nncodec"):
        qp, bits = coarse_qp(update) + 1, dict[int, float]()
        while not bits or not min(bits.values()) <= RATE <= max(bits.values()):
            bits[qp] = 8 * len(NNCodec(qp).encode(update)) / float_count(update)
            qp += 1 if bits[qp] > RATE else -1
        found["NNCodec"] = NNCodec(min(bits, key=lambda qp: abs(bits[qp] - RATE)))
    if find_spec("srrcomp"):
        found["EDEN"] = Eden()
    print(f"The peers that are installed: {', '.join(found) or 'none'}.")
    return found


def timed(peer: Peer, update: Tensors) -> dict[str, float]:
    """The CPU seconds of a round trip, and its bits a value."""
    started, (size, _) = time.process_time(), peer.round_trip(update)
    return {"client": time.process_time() - started, "bits": 8 * size / float_count(update)}


def coarse_qp(update: Tensors) -> int:
    """A qp whose step, 2^(qp/4), is about three times the update's root mean square."""
    energy = sum(float(np.square(tensor).sum()) for tensor in update.values())
    return round(4 * math.log2(3 * math.sqrt(energy / float_count(update))))
