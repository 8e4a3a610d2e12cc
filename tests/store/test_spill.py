"""Replies that a server keeps on disk for the length of a round."""

import tempfile

import numpy as np
import pytest

from m22_flwr.store.spill import Spill
from tests.reply.helpers import normal

TENSORS = {"w": normal(0, (5, 7)).T, "count": np.array(3), "none": np.zeros((0, 2), np.float16)}


def test_tensors_come_back_from_a_file_that_has_no_name(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    spilled = Spill().put(TENSORS)
    for name in reversed(TENSORS):
        np.testing.assert_array_equal(spilled[name].read(), TENSORS[name], strict=True)
    assert not list(tmp_path.iterdir())


def test_a_file_that_is_cut_short_is_noticed():
    spill = Spill()
    spilled = spill.put(TENSORS)
    spill._file.truncate(100)
    with pytest.raises(OSError, match="damaged"):
        spilled["w"].read()
