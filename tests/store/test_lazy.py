"""A stream gives what the whole tensors would, wherever its blocks end."""

import io
import tracemalloc

import ml_dtypes
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from m22_flwr import Unbiased
from m22_flwr.codecs.payload import opened
from m22_flwr.reply import decoding
from m22_flwr.reply.encoding import encode_model, route_model
from m22_flwr.reply.policy import Policy
from m22_flwr.store import lazy, npy
from tests.reply.helpers import normal

SHAPES = {"wide": (3, 700), "rows": (90, 70), "short rows": (500, 3), "flat": (3000,), "b": (70,)}


def pair(dtype):
    """A reference, and a model in which some rows have not moved and one tensor is tied."""
    reference = {
        name: normal(at, shape).astype(dtype) for at, (name, shape) in enumerate(SHAPES.items())
    }
    model = {
        n: (t.astype("f4") + normal(9, t.shape, 0.1)).astype(dtype) for n, t in reference.items()
    }
    model["wide"][1] = reference["wide"][1]
    model["rows"][::3] = reference["rows"][::3]
    return reference | {"tied": reference["rows"]}, model | {"tied": model["rows"]}


def streamed(payload, reference):
    contents = decoding.read_contents(opened(payload, reference), reference, streams=True)
    return contents.model(reference)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    block=st.integers(17, 1500),
    dtype=st.sampled_from([np.float32, np.float16, np.float64, ml_dtypes.bfloat16]),
)
def test_the_size_of_a_block_changes_no_value(block, dtype):
    reference, model = pair(dtype)

    def there_and_back():
        codec = Unbiased(rate=3, seed=0)
        encoded = encode_model(route_model(model, reference, codec, Policy()), codec, decoded=True)
        decoded = streamed(encoded.payload, reference)
        return npy.serialised(decoded), npy.serialised(encoded.model())

    at_once, foreseen = there_and_back()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lazy, "BLOCK", block)
        patch.setattr(decoding, "MOST_HELD_VALUES", 0)
        assert there_and_back() == (at_once, at_once)
    assert foreseen == at_once


def test_one_huge_tensor_is_never_whole_but_as_the_result(monkeypatch):
    """Allocations are counted, which unlike a process's size is the same on each machine."""
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr("m22_flwr.codecs.unbiased.coding._MOST_KEPT", 0)
    monkeypatch.setattr(decoding, "MOST_HELD_VALUES", 0)
    reference = {"w": np.random.default_rng(0).standard_normal((4096, 4096), np.float32)}
    model = {"w": reference["w"] + np.float32(0.01) * reference["w"][::-1]}
    codec = Unbiased(rate=0.2)
    tracemalloc.start()
    try:
        payload = encode_model(route_model(model, reference, codec, Policy()), codec).payload
        stream = streamed(payload, reference)
        assert sum(len(block) for block in lazy.blocks(stream["w"])) == 4096**2
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.5 * model["w"].nbytes


@pytest.mark.parametrize("dtype", ["f4", ">f4", "i8", "bool", "U3", ml_dtypes.bfloat16])
@pytest.mark.parametrize("shape", [(), (0, 3), (5, 4)])
def test_the_bytes_are_numpys_and_a_view_is_not_copied(dtype, shape):
    tensor, saved = (10 * normal(0, shape)).astype(dtype), io.BytesIO()
    np.save(saved, tensor)
    data = npy.to_npy(tensor)
    assert data == saved.getvalue() == npy.to_npy(npy.view(data))
    if tensor.size and dtype != "U3":
        assert npy.to_npy(npy.view(data)) is data


def test_a_part_of_a_view_is_not_taken_for_all_of_it():
    view = npy.view(npy.to_npy(normal(0, (4, 4))))
    for part in (view[2:], view.T, view.reshape(2, 8), view.view("i4")):
        np.testing.assert_array_equal(npy.view(npy.to_npy(part)), part, strict=True)


def test_a_tensor_that_asks_for_huge_pages_is_serialised_as_any_other():
    tensor, saved = normal(0, (1031, 1021)), io.BytesIO()
    np.save(saved, tensor)
    assert npy.to_npy(lazy.blockwise(np.copy, tensor, tensor)) == saved.getvalue()
