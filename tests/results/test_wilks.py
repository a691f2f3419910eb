import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk as risk


def test_the_regulators_figures():
    assert [risk.wilks_size(order=order) for order in (1, 2, 3)] == [59, 93, 124]
    assert risk.wilks(np.random.default_rng(0).permutation(1000) + 1) == 962
    assert risk.wilks_size(0.1, 0.99) == 2  # an exact tie


@pytest.mark.parametrize(("quantile", "confidence"), [(0.95, 0.95), (0.3, 0.9), (0.999, 0.99)])
@pytest.mark.parametrize("order", [1, 4])
def test_a_size_is_the_least_that_allows_its_order(quantile, confidence, order):
    size = risk.wilks_size(quantile, confidence, order)
    covered = stats.binom.sf(order - 1, [size - 1, size], 1 - quantile)
    assert covered[0] < confidence <= covered[1]
    assert risk.wilks(-np.arange(1, size + 1), quantile, confidence) == -order


def test_coverage_under_vmap_and_nan():
    samples = np.random.default_rng(0).random((4000, 93))
    samples[0, 5] = np.nan
    bounds = np.asarray(jax.jit(jax.vmap(risk.wilks))(samples))
    assert np.isnan(bounds[0])
    assert abs((bounds[1:] >= 0.95).mean() - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 4000)


def test_bad_input():
    with pytest.raises(ValueError, match="95/95 bound needs at least 59 samples, got 58"):
        risk.wilks(np.arange(58))
    with pytest.raises(ValueError, match=r"samples\[1\] must be a number"):
        risk.wilks([1, np.nan] * 50)
    with pytest.raises(ValueError, match="must be a vector"):
        risk.wilks(np.ones((60, 2)))
    with pytest.raises(ValueError, match="quantile must be"):
        risk.wilks_size(95)
    assert risk.wilks([np.inf, *range(58)]) == np.inf
