"""What a tensor is for, as far as a model's layout tells."""

import math
import re
from collections.abc import Mapping
from itertools import groupby

import numpy as np

from m22_flwr.arrays import AnyTensor, Array, Layout, Tensors
from m22_flwr.bitstream.layout import is_float
from m22_flwr.codecs.tensors.measures import finite_sample, head, sample

_LONGEST_LONE_VECTOR = 1024
_MEAN = re.compile(r"((running|moving)_mean|batch_stats\W.*\Wmean)(:0)?$")
_VARIANCE = re.compile(r"(running_var|moving_variance|batch_stats\W.*\Wvar)(:0)?$")
_SECOND_MOMENT = re.compile(
    r"exp_avg_sq|square_avg|second.?moment|velocity|variance", re.IGNORECASE
)
# Values that are never negative and this small are squares. So are those that span such a range.
_SQUARES_MEAN, _SQUARES_RANGE = 2.0**-9, 64
# A first moment's log magnitudes correlate at least so well with those of its second.
_LIKENESS = 0.5
# Fewer pairs of values correlate so well by chance.
_LEAST_PAIRS = 32
# So many values tell a correlation to about 0.04.
_PATTERN = 512
# A corner of this side stands for a matrix.
_CORNER = 128


def split_vectors(
    floats: Mapping[str, AnyTensor],
) -> tuple[dict[str, AnyTensor], dict[str, AnyTensor]]:
    """The weights, and the vectors that travel finely: biases and norm statistics.

    Such a vector is no longer than some axis of a weight, or is a tiny part of the model. A model
    that is one long vector is therefore all weights. Empty tensors are in neither.
    """
    total = sum(tensor.size for tensor in floats.values())
    axes = [max(t.shape) for t in floats.values() if t.ndim > 1 and t.size]
    longest = max(1, min(total // 100, _LONGEST_LONE_VECTOR), *axes)
    weights: dict[str, AnyTensor] = {}
    vectors: dict[str, AnyTensor] = {}
    for name, tensor in floats.items():
        if tensor.size:
            (vectors if tensor.ndim < 2 and tensor.size <= longest else weights)[name] = tensor
    return weights, vectors


def flat_models(model: Layout) -> set[str]:
    """The vectors that are too long to be biases. Such a one may hold a whole model."""
    floats = {name: tensor for name, tensor in model.items() if is_float(tensor.dtype)}
    return {name for name, tensor in split_vectors(floats)[0].items() if tensor.ndim == 1}


def is_divisor(name: str, tensor: Array) -> bool:
    """Whether a tensor with no negative value looks like one that is divided by.

    Adam's second moment and a mixture's variances are such. Their small values matter most.
    """
    seen = sample(tensor, 256).astype(np.float64)
    positive = np.sort(seen[seen > 0])
    if _SECOND_MOMENT.search(name) or len(positive) < 2:
        return bool(_SECOND_MOMENT.search(name))
    is_wide = positive[-1 - len(positive) // 10] > _SQUARES_RANGE * positive[len(positive) // 10]
    return bool(positive.mean() < _SQUARES_MEAN or (is_wide and len(positive) == len(seen)))


def magnitude_pattern(tensor: Array) -> Array:
    """A sample of log magnitudes, of mean 0 and norm 1. A first moment's is near its second's."""
    sizes = np.abs(finite_sample(tensor, _PATTERN))
    pattern = np.zeros(len(sizes))
    if sizes.any():
        logs = np.log(sizes[sizes > 0])
        pattern[sizes > 0] = logs - logs.mean()
    return pattern / (np.linalg.norm(pattern) or 1)


def moment_bound(tensor: Array, squares: Array) -> float | None:
    """If `tensor`'s magnitudes follow the root of `squares`, a factor that bounds their ratio."""
    pairs = np.abs([sample(each, _PATTERN).astype(np.float64) for each in (tensor, squares)])
    pairs = pairs[:, (pairs > 0).all(axis=0)]
    if pairs.shape[1] < _LEAST_PAIRS or not np.corrcoef(np.log(pairs))[0, 1] >= _LIKENESS:
        return None
    sizes = np.abs(tensor.astype(np.float64))
    most = float(np.max(sizes / np.sqrt(squares.astype(np.float64)), initial=0, where=sizes > 0))
    return 2 ** (math.ceil(2 * math.log2(most)) / 2) if 1e-30 < most < 1e30 else None


def looks_trained(floats: Tensors) -> bool:
    """Whether most of the largest matrices have a stronger direction than random weights would."""
    largest = sorted((t for t in floats.values() if t.ndim > 1 and t.size), key=np.size)[-5:]
    strengths = []
    for tensor in largest:
        width = tensor.size // len(tensor)
        corner = head(tensor, _CORNER * width).reshape(-1, width)[:, :_CORNER].astype(np.float64)
        if np.isfinite(corner).all() and corner.any():
            of_random = (np.sqrt(corner.shape).sum()) ** 2 * np.mean(corner**2)
            strengths.append(np.linalg.norm(corner, 2) ** 2 / of_random)
    return bool(strengths) and bool(np.median(strengths) > 1.5)


def running_statistics(model: Layout) -> set[str]:
    """The names of the running means and variances, which each round estimates anew."""
    means, variances = running_moments(model)
    return means | variances


def running_moments(model: Layout) -> tuple[set[str], set[str]]:
    """The running means, and the running variances.

    Arrays that are only numbered are told by their pattern: torch and Keras both end a batch norm
    with scale, shift, mean and variance, four vectors of one length. A wrong guess costs a few
    bits or a vector's memory, never correctness.
    """
    if not all(name.isdecimal() for name in model):
        floats = [name for name, tensor in model.items() if is_float(tensor.dtype)]
        return set(filter(_MEAN.search, floats)), set(filter(_VARIANCE.search, floats))
    means, variances = set(), set()
    for shape, group in groupby(sorted(model, key=int), key=lambda name: model[name].shape):
        run = [name for name in group if is_float(model[name].dtype)]
        if len(shape) == 1 and len(run) in (4, 5):  # Five with the bias of the layer before.
            means.add(run[-2])
            variances.add(run[-1])
    return means, variances
