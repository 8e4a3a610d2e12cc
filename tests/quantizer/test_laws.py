import numpy as np
import pytest
from scipy import stats

from m22_flwr import Law, SettingsError, design_quantizer
from m22_flwr.quantizer import fit_shape, law_named


class Stretched(Law, name="test-stretched"):
    """gennorm again, in another scale and with no closed form."""

    shapes = (0.5, 4)

    def log_density(self, x, shape):
        return 3 - (x / 7) ** shape


@pytest.mark.parametrize(
    ("family", "shape"), [("gennorm", 0.7), ("gennorm", 3), ("dweibull", 0.6), ("dweibull", 12)]
)
def test_the_density_is_scipys_and_the_fit_finds_its_shape(family, shape):
    law = getattr(stats, family)
    unit = law(shape, scale=1 / law(shape).std())
    z = unit.rvs(100_000, random_state=0)
    assert law_named(family).log_pdf(z[:50], shape) == pytest.approx(unit.logpdf(z[:50]))
    assert fit_shape(law_named(family), z) == pytest.approx(shape, rel=0.05)


def test_the_hole_that_top_k_leaves_gives_a_weibull_shape_above_1():
    z = np.random.default_rng(0).standard_normal(50_000)
    kept = z[np.abs(z) > 1.5] / z[np.abs(z) > 1.5].std()
    assert fit_shape(law_named("dweibull"), kept) > 3
    assert fit_shape(law_named("dweibull"), kept, (0.25, 1)) == 1


@pytest.mark.parametrize(("shape", "m", "bits"), [(0.5, 0, 8), (1.3, 2.5, 3), (4, 10, 1)])
def test_a_users_law_needs_only_a_density(shape, m, bits):
    ours, theirs = (
        design_quantizer(family=family, shape=shape, m=m, bits=bits).levels
        for family in ("gennorm", "Test-Stretched")
    )
    assert theirs == pytest.approx(ours, rel=1e-4)


def test_a_name_cannot_be_taken_from_another_law():
    with pytest.raises(SettingsError, match="belongs to GenNorm"):

        class Impostor(Stretched, name="gennorm"):
            pass
