"""How integers pass through Flower's quantizer unchanged, and where M22's settings lie."""

import numpy as np
from flwr.app import ConfigRecord, RecordDict
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS, Key

from m22_flwr.arrays import Array
from m22_flwr.errors import PayloadError
from m22_flwr.exchange.secure.words import WORD_BITS

#: The key of the round's plan, in Flower's own record.
PLAN_KEY = "m22-plan"

#: With these two ranges, Flower's step is 1.
QUANTIZATION_RANGE = 2**WORD_BITS
CLIPPING_RANGE = QUANTIZATION_RANGE / 2
#: Flower's masks never take the top value, which would show in a smaller modulus.
MODULUS_RANGE = 2**32
#: Flower is told a weight of 1 for each node, and sums them in a range of 4 times this.
MAX_WEIGHT = 2.0**20


def stage_config(content: RecordDict) -> ConfigRecord:
    """The record of Flower's protocol, or an empty one."""
    return content.config_records.get(RECORD_KEY_CONFIGS, ConfigRecord())


def masked_parts(config: ConfigRecord) -> tuple[bytes, bytes]:
    """A reply's masked count of nodes, which Flower adds by itself, and its masked vector."""
    match config.get(Key.MASKED_PARAMETERS):
        case [bytes(count), bytes(vector)]:
            return count, vector
    raise PayloadError("it holds no masked vector")


def as_parameters(words: Array) -> Array:
    """The values that Flower's mod quantizes to exactly these integers."""
    values: Array = (words - CLIPPING_RANGE) * MAX_WEIGHT
    return values


def sum_of(mean: Array, nodes: int) -> Array:
    """The sum of the nodes' integers, from the mean that Flower's workflow gives."""
    total: Array = np.rint((mean / MAX_WEIGHT + CLIPPING_RANGE) * nodes).astype(np.int64)
    return total
