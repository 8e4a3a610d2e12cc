import zlib

import numpy as np

from m22_flwr.codecs.tensors.measures import content_checksum
from m22_flwr.exchange.answers import make_tag, memory_state
from m22_flwr.feedback import MemoryState


def test_the_tag_is_as_documented():
    model = {"b": np.array([[1, 2], [3, 4]], np.uint8, order="F"), "a": np.array(5, np.uint8)}
    tag = make_tag(12, content_checksum(model), MemoryState.EXPIRED)
    assert tag == zlib.crc32(b"\x05\x01\x02\x03\x04" + b"12") // 8 * 8 + 3
    assert memory_state(tag) == MemoryState.EXPIRED
