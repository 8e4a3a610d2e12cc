"""Update to bytes and back, one codec to a file or folder. Knows no Flower."""

from m22_flwr.bitstream.container import Body
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.codecs.base import Codec, codec_from_settings
from m22_flwr.codecs.count_sketch import CountSketch
from m22_flwr.codecs.decoding import Description, decode, decode_reply, describe
from m22_flwr.codecs.m22 import M22, TinyScript
from m22_flwr.codecs.plus.codec import M22Plus
from m22_flwr.codecs.reply import encode_reply
from m22_flwr.codecs.roles import running_statistics
from m22_flwr.codecs.topk_float import TopKFloat
from m22_flwr.codecs.topk_uniform import TopKUniform
from m22_flwr.codecs.uncompressed import Uncompressed

__all__ = [
    "M22",
    "Body",
    "Codec",
    "CountSketch",
    "Description",
    "M22Plus",
    "TinyScript",
    "TopKFloat",
    "TopKUniform",
    "Uncompressed",
    "codec_from_settings",
    "decode",
    "decode_reply",
    "describe",
    "encode_reply",
    "float_count",
    "is_float",
    "running_statistics",
]
