"""NNCodec's bytes over those of `M22Plus` at equal SNR, on real updates.

A model is cnn, resnet18, vgg16, a task, or an update's .npz file. NNCodec has its best
`lambda_scale`, and is interpolated between neighbouring `qp`. Without --curves, only ours is shown.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.common import command, require, use_threads
from benchmarks.speed.contenders import NNCodec, coarse_qp
from benchmarks.speed.updates import CACHE, load_weights, update_file
from m22_flwr import M22Plus, decode
from m22_flwr.arrays import Tensors
from m22_flwr.codecs import float_count

_RATES, _LAMBDA_SCALES = (0.1, 0.3, 0.7, 1.5), (0.7, 1.0, 1.5)


def point(update: Tensors, size: int, decoded: Tensors) -> tuple[float, float]:
    """Bits for each value, and 10 · log10(Σg² / Σ(g − ĝ)²) over all tensors together."""
    signal = sum(np.square(tensor).sum(dtype=np.float64) for tensor in update.values())
    error = sum(np.square(t - decoded[name]).sum(dtype=np.float64) for name, t in update.items())
    return 8 * size / float_count(update), float(10 * np.log10(signal / error))


def compare(update: Tensors, *, with_peer: bool) -> None:
    tried = cache(lambda qp, scale: point(update, *NNCodec(qp, scale).round_trip(update)))
    for rate in _RATES:
        payload = M22Plus(rate=rate, m=0).encode(update)
        bits, dbs = point(update, len(payload), decode(payload, update))
        start = coarse_qp(update) - 4 - round(dbs / 1.5)  # One qp is about 1.5 dB.
        theirs = (_bits_at(dbs, partial(tried, scale=scale), start) for scale in _LAMBDA_SCALES)
        needs = f": NNCodec needs {min(theirs) / bits:.2f}×" if with_peer else ""
        print(f"{bits:.3f} bits, {dbs:.2f} dB{needs}", flush=True)


def _bits_at(dbs: float, at: Callable[[int], tuple[float, float]], qp: int) -> float:
    while at(qp)[1] < dbs:
        qp -= 1
    while at(qp + 1)[1] >= dbs:
        qp += 1
    bits, snrs = zip(at(qp + 1), at(qp), strict=True)
    return float(np.interp(dbs, snrs, bits))


def main(
    models: Sequence[str] = ("cnn",), *, data_dir: Path | None = None, curves: bool = False
) -> None:
    require(not curves or find_spec("nncodec"), "Install nncodec, as benchmarks/README.md says.")
    use_threads(1)
    for model in models:
        update = load_weights(update_file(model, data_dir, CACHE))
        print(f"\n{model}: {float_count(update):,} weights", flush=True)
        compare(update, with_peer=curves)


if __name__ == "__main__":
    command(main)
