import numpy as np
import pytest
from scipy import stats

from m22_flwr.experiment.figures.fits import fit_laws, histogram, kept_values
from m22_flwr.experiment.figures.levels import positive_half

TENSOR = np.random.default_rng(0).laplace(size=(100, 50))


def test_top_k_keeps_the_largest_magnitudes():
    assert kept_values(np.array([1.0, -5, 0, 5, 2]), 0.4).tolist() in ([-1, 1], [1, -1])


def test_the_goodness_of_fit_agrees_with_scipy():
    for fit in fit_laws({"w": TENSOR}):
        family = stats.dweibull if fit.law.startswith("dweibull") else stats.gennorm
        law, z = family(fit.shape, scale=1 / family(fit.shape).std()), kept_values(TENSOR, fit.keep)
        assert fit.log_likelihood == pytest.approx(law.logpdf(z).mean(), abs=2e-4)
        assert fit.ks_distance == pytest.approx(stats.kstest(z, law.cdf).statistic, abs=2e-4)


def test_the_histogram_is_a_density():
    area = sum(bar.density for bar in histogram("w", TENSOR) if bar.keep == 0.4) * 0.1
    assert area == pytest.approx(np.mean(np.abs(kept_values(TENSOR, 0.4)) < 4), abs=1e-3)


def test_levels_start_at_lloyd_max_and_move_outward():
    levels, thresholds = positive_half("gennorm", 2, 2, [0, 1, 5, 10])
    assert levels[0] == pytest.approx([0.4528, 1.510], abs=1e-3)
    assert thresholds[0] == pytest.approx([0, 0.9816], abs=1e-3)
    assert (np.diff(levels, axis=0) > 0).all()
