"""A random rotation of a whole vector: signs, then a Fourier transform of its pairs of values.

Each output draws on all tensors. So a heavy tail, or one tensor that grows, moves all a little.
"""

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.noise import random_signs

# A length keeps so many leading bits. Its transform is then fast, and padding adds under 1%.
_LEADING_BITS = 8
# A length is a whole number of bytes, when each value gives one bit.
_LEAST_UNIT = 8


def rotated_length(count: int) -> int:
    unit = max(1 << max(count.bit_length() - _LEADING_BITS, 0), _LEAST_UNIT)
    return count + -count % unit


def rotated(values: Array, key: int) -> Array:
    """`values`, padded with zeros and rotated."""
    signed = random_signs(key, "secure", rotated_length(len(values)))
    signed[: len(values)] *= values
    signed[len(values) :] = 0
    return np.fft.fft(signed.view(np.complex64), norm="ortho").view(np.float32)


def unrotated(values: Array, key: int) -> Array:
    """The inverse, with the padding still at its end."""
    pairs = np.fft.ifft(values.astype(np.float32).view(np.complex64), norm="ortho")
    result: Array = pairs.view(np.float32) * random_signs(key, "secure", len(values))
    return result
