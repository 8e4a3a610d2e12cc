"""The server's temporary files, of which one is kept to be written over."""

import numpy as np
import pytest

from m22_flwr.store.scratch import Scratch


def filled(value, size=5000):
    return {"w": np.full(size, value, np.float32)}


def sizes(scratch):
    return {path.name: path.stat().st_size for path in scratch._folder.iterdir()}


@pytest.mark.parametrize("size", [100, 5000, 9000])
def test_one_file_that_is_given_up_is_written_over(size):
    scratch = Scratch(None)
    stored = [scratch.put(filled(value)) for value in range(3)]
    stored.clear()
    [spare] = sizes(scratch)
    new = scratch.put(filled(7, size))
    assert sizes(scratch) == {spare: pytest.approx(4 * size, abs=1024)}
    assert np.array_equal(new.tensors()["w"], filled(7, size)["w"])


def test_a_view_outlives_its_file_unchanged():
    scratch = Scratch(None)
    view = scratch.put(filled(1)).tensors()["w"][10:].reshape(-1, 2).T
    scratch.put(filled(2))
    assert (view == 1).all()
