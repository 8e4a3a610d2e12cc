"""The rounding of the published model."""

import numpy as np
import pytest

from m22_flwr.versions.grid import Grid, Scale
from m22_flwr.versions.integers import RUN, StepReader, StepWriter
from tests.reply.helpers import normal

VALUES = normal(0, 60_000).astype(np.float64)


def rounded(values, grid):
    return grid.values(grid.codes(values, "w", 0), "w", 0, values.dtype)


@pytest.mark.parametrize("value", [0, 0.3, -0.3])
def test_the_error_is_uniform_over_one_spacing_whatever_the_value(value):
    errors = rounded(np.full(60_000, value, np.float64), Grid(-2)) - value
    quartiles = np.quantile(errors, [0, 0.25, 0.5, 0.75, 1])
    assert quartiles == pytest.approx([-1 / 8, -1 / 16, 0, 1 / 16, 1 / 8], abs=0.002)


@pytest.mark.parametrize(("value", "low", "share_up"), [(0.3, 0.25, 0.2), (-0.3, -0.5, 0.8)])
def test_a_signed_value_goes_to_its_two_neighbours_so_that_its_mean_is_kept(value, low, share_up):
    found = rounded(np.full(60_000, value), Grid(-2, Scale.SIGNED))
    assert np.unique(found) == pytest.approx([low, low + 0.25], abs=1e-4)
    assert np.mean(found > value) == pytest.approx(share_up, abs=0.01)


@pytest.mark.parametrize(
    ("scale", "most", "variance"), [(Scale.LINEAR, 0.5, 1 / 12), (Scale.SIGNED, 1, 1 / 6)]
)
@pytest.mark.parametrize("exponent", [-12, -4, -1])
def test_the_error_is_unbiased_and_within_the_spacing(exponent, scale, most, variance):
    errors = (rounded(VALUES, Grid(exponent, scale)) - VALUES) / 2.0**exponent
    assert np.abs(errors).max() <= 1.001 * most
    assert np.mean(errors) == pytest.approx(0, abs=0.01)
    assert np.mean(errors**2) == pytest.approx(variance, rel=0.03)


def test_a_code_does_not_depend_on_where_its_block_begins():
    grid = Grid(-3)
    assert np.array_equal(grid.codes(VALUES[777:], "w", 777), grid.codes(VALUES, "w", 0)[777:])


@pytest.mark.parametrize("exponent", [-17, -16, -5, -1])
def test_the_codes_of_a_coarser_grid_follow_from_those_of_a_finer_one(exponent):
    fine, coarse = Grid(exponent), Grid(exponent + 1)
    follows = coarse.codes(rounded(VALUES, fine), "w", 0)
    # A threshold has 16 bits, and loses the last one.
    assert np.mean(follows != coarse.codes(VALUES, "w", 0)) < 1e-4


@pytest.mark.parametrize("scale", [Scale.LINEAR, Scale.SIGNED])
def test_no_value_becomes_zero(scale):
    assert rounded(VALUES, Grid(2, scale)).all()


def test_a_pruned_tensor_keeps_its_zeros_and_its_signs():
    pruned = np.where(np.arange(len(VALUES)) % 3, 0, VALUES)
    assert np.array_equal(np.sign(rounded(pruned, Grid(0, Scale.SIGNED))), np.sign(pruned))


def test_a_variance_keeps_its_relative_precision():
    variances = np.append(np.geomspace(1e-30, 1e30, 5000, dtype=np.float32), np.float32(0))
    found = rounded(variances, Grid(-4, Scale.RELATIVE))
    np.testing.assert_allclose(found, variances, rtol=1 / 16, atol=0)
    assert np.mean(found[:-1] / variances[:-1]) == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize("size", [8, 124, 1e5])
def test_wide_codes_with_outliers_come_back_at_about_their_entropy(size):
    codes, writer = np.rint(normal(0, 50_000, size)).astype(np.int32), StepWriter()
    codes[[3, 999]] = 2**23, -(2**23)
    writer.array(codes)
    sections = writer.finish()
    assert np.array_equal(StepReader(sections).array(codes.shape), codes)
    entropy = np.log2(size * np.sqrt(2 * np.pi * np.e))
    assert 8 * sum(map(len, sections)) / len(codes) < entropy + 0.08


def test_bounds_hold():
    found = rounded(VALUES.clip(-0.3, 0.3), Grid(-2, bounds=(-0.3, 0.3)))
    assert (found.min(), found.max()) == (-0.3, 0.3)


@pytest.mark.parametrize(
    ("count", "size"), [(0, 1), (100, 0.3), (100, 500), (100, 1e6), (RUN, 1), (RUN + 5, 200)]
)
def test_codes_of_any_size_and_count_come_back(count, size):
    codes, writer = np.rint(normal(0, count, size)).astype(np.int32), StepWriter()
    writer.array(codes)
    writer.out.natural(7)
    reader = StepReader(writer.finish())
    assert np.array_equal(reader.array((count,)), codes)
    assert reader.source.natural(most=7) == 7
    reader.finish()
