"""Whatever is wrong with a payload, the answer is `PayloadError`."""

import dataclasses
import pickle
import zlib

import numpy as np
import pytest

from m22_flwr import M22, PayloadError, decode
from m22_flwr.bitstream.container import VERSION, unpack
from m22_flwr.versions.grid import Grid
from tests.codecs.fuzz import CASES, fuzz
from tests.codecs.models import CODECS, label, small_update

UPDATE = small_update()


@pytest.mark.parametrize("codec", CODECS, ids=label)
def test_any_cut_flipped_bit_or_extra_byte_is_refused(codec):
    payload = codec.encode(UPDATE)
    places = [*range(40), *range(40, len(payload), len(payload) // 40), len(payload) - 1]
    broken = [payload + b"\0", *(payload[:at] for at in places)]
    broken += [
        payload[:at] + bytes([payload[at] ^ 1 << at % 8]) + payload[at + 1 :] for at in places
    ]
    for each in broken:
        with pytest.raises(PayloadError):
            decode(each, like=UPDATE)


@pytest.mark.parametrize("foreign", [b"", pickle.dumps(UPDATE), "M22", None, np.zeros(9)])
def test_foreign_data_is_refused(foreign):
    with pytest.raises(PayloadError, match=r"not an M22 payload|is bytes"):
        decode(foreign, like=UPDATE)


def test_a_newer_format_asks_for_an_upgrade():
    payload = M22(rate=1).encode(UPDATE)
    with pytest.raises(PayloadError, match=rf"version {VERSION + 1}.*Upgrade"):
        decode(payload[:3] + bytes([VERSION + 1]) + payload[4:], like=UPDATE)


@pytest.mark.parametrize(
    "change",
    [
        {"head.weight": np.zeros((160, 24), np.float32)},
        {"head.weight": np.zeros((24, 160), np.float64)},
        {"extra": np.zeros(0, np.float32)},
    ],
)
def test_another_model_is_refused(change):
    with pytest.raises(PayloadError, match="another model"):
        decode(M22(rate=1).encode(UPDATE), like=UPDATE | change)


def test_a_codec_that_is_not_imported_is_named():
    container = dataclasses.replace(unpack(M22(rate=1).encode(UPDATE)), codec="theirs")
    with pytest.raises(PayloadError, match=r"'theirs'.*Import"):
        decode(container.pack(), like=UPDATE)


def test_a_deflate_bomb_is_refused():
    bomb = zlib.compress(bytes(10**7), wbits=-15)
    container = dataclasses.replace(unpack(M22(rate=1).encode(UPDATE)), exact=bomb)
    with pytest.raises(PayloadError, match="does not fit the model"):
        decode(container.pack(), like=UPDATE)


@pytest.mark.parametrize(
    ("kind", "count"),
    [("payloads", 600), ("replies", 500), ("sketch", 150), ("blobs", 400), ("texts", 150)],
)
def test_mutants_with_a_valid_checksum_are_refused_or_read(kind, count):
    for exponent in range(16):  # A process makes each grid's table once, whatever the model.
        Grid(exponent).codes(np.zeros(1, "f4"), "", 0)
    outcomes, _, largest = fuzz(CASES[kind](), count)
    assert outcomes["refused"] > count / 4
    assert outcomes["decoded"] > count / 50
    assert largest < 64 * sum(tensor.nbytes for tensor in UPDATE.values())
