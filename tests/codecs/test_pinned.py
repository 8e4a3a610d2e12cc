"""Payloads of each format version, as stored. They must decode for ever: never regenerate them."""

import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from m22_flwr import M22Plus, Uncompressed, decode
from m22_flwr.codecs import decode_reply, describe
from m22_flwr.references import coding
from m22_flwr.references.blob import Blob
from m22_flwr.references.blob_v1 import follow
from m22_flwr.store.files import Store
from tests.codecs.models import CODECS, layout, small_update, snr

SAMPLES = Path(__file__).parent / "samples"
PAYLOADS = sorted(SAMPLES.glob("v*/*.m22"))


def stored(path):
    with np.load(path) as tensors:
        return dict(tensors)


def assert_alike(tensor, expected, name):
    if expected.dtype.kind == "f":
        rounding = 1e-5 * np.abs(expected).max(initial=0, where=np.abs(expected) < np.float32(1e30))
        np.testing.assert_allclose(tensor, expected, rtol=0, atol=rounding, err_msg=name)
    else:
        np.testing.assert_array_equal(tensor, expected, err_msg=name)


@pytest.mark.parametrize("path", PAYLOADS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_payload_decodes_to_what_it_did(path):
    read = decode_reply if path.stem.endswith("reply") else decode
    decoded = read(path.read_bytes(), stored(path.parent / "model.npz"))
    expected = stored(path.with_suffix(".npz"))
    # Of a large tensor, only every 101st value is stored.
    decoded = {n: t.ravel()[::101] if t.size > 10**5 else t for n, t in decoded.items()}
    assert layout(decoded) == layout(expected)
    for name, tensor in expected.items():
        assert_alike(decoded[name], tensor, name)


def test_stored_downlink_blobs_lead_to_the_model_that_they_did():
    folder, copy = SAMPLES / "downlink-1", None
    for name in ("whole", "changes"):
        copy = follow((folder / f"{name}.m2d").read_bytes(), lambda held=copy: held)[1]
    expected = stored(folder / "model.npz")
    assert (copy.version, layout(copy.arrays)) == (2, layout(expected))
    for name, tensor in expected.items():
        assert_alike(copy.arrays[name], tensor, name)


@pytest.mark.parametrize(
    ("version", "name"), [(2, "whole"), (2, "changes"), (2, "base"), (3, "steps"), (3, "quick")]
)
def test_a_stored_blob_gives_the_model_that_it_did(version, name):
    path = SAMPLES / f"downlink-{version}" / name
    blob = Blob.unpack(path.with_suffix(".m2d").read_bytes())
    held = stored(path.with_name(f"{name}-reference.npz"))
    model = coding.decode(blob, blob.base.find(held.values()) if name == "base" else held)
    expected = stored(path.with_suffix(".npz"))
    assert layout(model) == layout(expected)
    for key, tensor in expected.items():
        assert_alike(model[key], tensor, key)


def test_a_nodes_stored_file_opens():
    tensors = Store(SAMPLES / "state-1", 1, 2, math.inf).read("copy", 0xFADD67BB)
    assert {name: t.tolist() for name, t in tensors.items()} == {"w": [[0.5, -2]], "steps": 7}


def test_every_codec_has_a_stored_payload():
    assert {describe(path.read_bytes()).codec for path in PAYLOADS} == {c.name for c in CODECS}


def test_the_example_of_the_specification():
    page = (Path(__file__).parents[2] / "docs" / "payload.md").read_text(encoding="utf-8")
    lines = page.split("```hex\n")[1].split("```")[0].splitlines()
    expected = bytes.fromhex("".join(line.partition("#")[0] for line in lines))
    assert Uncompressed().encode({"w": np.array([1, -2], np.float32)}) == expected


def test_a_payload_decodes_alike_under_other_threads_and_cpu_features(tmp_path):
    """The other process has none of NumPy's optional SIMD code, and two threads."""
    ours = M22Plus(rate=1).encode(small_update())
    (tmp_path / "ours").write_bytes(ours)
    script = """
import sys, pathlib, numpy
from m22_flwr import M22Plus, decode
from tests.codecs.models import small_update
assert not numpy.show_config("dicts")["SIMD Extensions"].get("found")
folder, update = pathlib.Path(sys.argv[1]), small_update()
numpy.savez(folder / "ours.npz", **decode((folder / "ours").read_bytes(), update))
(folder / "theirs").write_bytes(theirs := M22Plus(rate=1).encode(update))
numpy.savez(folder / "theirs.npz", **decode(theirs, update))
"""
    features = " ".join(np.show_config("dicts")["SIMD Extensions"].get("found", []))
    changed = {"NPY_DISABLE_CPU_FEATURES": features, "OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-c", script, str(tmp_path)]
    subprocess.run(command, env=os.environ | changed, cwd=Path(__file__).parents[2], check=True)
    for name in ("ours", "theirs"):
        here = decode((tmp_path / name).read_bytes(), small_update())
        assert snr(here, stored(tmp_path / f"{name}.npz")) > 100
