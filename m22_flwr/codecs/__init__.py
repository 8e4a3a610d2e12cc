"""Update to bytes and back, one codec to a file or folder. A whole model is `reply`'s job."""

from m22_flwr.bitstream.container import Body
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.codecs.base import Codec, codec_from_settings
from m22_flwr.codecs.plus.codec import M22Plus
from m22_flwr.codecs.tensors.roles import running_statistics
from m22_flwr.codecs.topk.count_sketch import CountSketch
from m22_flwr.codecs.topk.m22 import M22
from m22_flwr.codecs.topk.minifloat import TopKFloat
from m22_flwr.codecs.topk.tinyscript import TinyScript
from m22_flwr.codecs.topk.uniform import TopKUniform
from m22_flwr.codecs.unbiased.codec import Unbiased
from m22_flwr.codecs.uncompressed import Uncompressed

__all__ = [
    "M22",
    "Body",
    "Codec",
    "CountSketch",
    "M22Plus",
    "TinyScript",
    "TopKFloat",
    "TopKUniform",
    "Unbiased",
    "Uncompressed",
    "codec_from_settings",
    "float_count",
    "is_float",
    "running_statistics",
]
