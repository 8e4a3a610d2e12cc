"""Payloads of each format version, as stored. They must decode for ever: never regenerate them."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from m22_flwr import M22Plus, PayloadError, Uncompressed, decode
from m22_flwr.bitstream.container import VERSION, unpack
from m22_flwr.exchange import sketched
from m22_flwr.reply.stored.description import describe
from tests.codecs.models import CODECS, layout, small_update, snr
from tests.codecs.rich import SAMPLES, decode_reply, sketches, stored

SKETCHED = SAMPLES / "v4" / "sketched-reply.m22"
PAYLOADS = sorted(SAMPLES.glob("v[123]*/*.m22"))
REPLIES = [path for path in PAYLOADS if path.stem.endswith("reply")]


def name_of(path):
    return f"{path.parent.name}-{path.stem}"


def thinned(tensors):
    """Of a large tensor, only every 101st value is stored."""
    return {n: t.ravel()[::101] if t.size > 10**5 else t for n, t in tensors.items()}


def assert_alike(tensor, expected, name):
    if expected.dtype.kind == "f":
        rounding = 1e-5 * np.abs(expected).max(initial=0, where=np.abs(expected) < np.float32(1e30))
        np.testing.assert_allclose(tensor, expected, rtol=0, atol=rounding, err_msg=name)
    else:
        np.testing.assert_array_equal(tensor, expected, err_msg=name)


@pytest.mark.parametrize("path", PAYLOADS, ids=name_of)
def test_a_stored_payload_decodes_to_what_it_did(path):
    read = decode_reply if path in REPLIES else decode
    decoded = thinned(read(path.read_bytes(), stored(path.parent / "model.npz")))
    expected = stored(path.with_suffix(".npz"))
    assert layout(decoded) == layout(expected)
    for name, tensor in expected.items():
        assert_alike(decoded[name], tensor, name)


@pytest.mark.parametrize("path", REPLIES, ids=name_of)
def test_decode_gives_the_update_in_a_stored_reply(path):
    sent, trained = stored(path.parent / "model.npz"), stored(path.with_suffix(".npz"))
    update = decode(path.read_bytes(), like=sent)
    assert layout(update) == layout(sent)
    sent, update = thinned(sent), thinned(update)
    names = [n for n, t in sent.items() if t.dtype == np.float32 and np.isfinite(t).all()]
    assert any(update[name].any() for name in names)
    for name in names:
        assert_alike(sent[name] + update[name], trained[name], name)


def test_a_sketched_reply_decodes_only_with_the_bases_of_its_round():
    payload, expected = SKETCHED.read_bytes(), stored(SKETCHED.with_suffix(".npz"))
    with pytest.raises(PayloadError, match=r"sketched.*m22 inspect"):
        decode(payload, like=stored(SKETCHED.parent / "model.npz"))
    found = sketched.unpack(unpack(payload).sketch, sketches())
    assert found.keys() == expected.keys()
    for name, (sketch, coefficients) in found.items():
        assert_alike(np.asarray(sketch.expand(coefficients)), expected[name], name)


def test_every_version_has_a_stored_payload():
    versions = {unpack(path.read_bytes()).version for path in [*PAYLOADS, SKETCHED]}
    assert versions == set(range(1, VERSION + 1))


def test_every_codec_has_a_stored_payload():
    assert {describe(path.read_bytes()).codec for path in PAYLOADS} == {c.name for c in CODECS}


def test_the_example_of_the_specification():
    page = (Path(__file__).parents[2] / "spec" / "payload.md").read_text(encoding="utf-8")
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
