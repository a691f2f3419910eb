import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxrisk.numerics import elementary, normal

PRECISIONS = [(np.float64, -300, 1e-13), (np.float32, -37, 1e-6)]


@pytest.mark.parametrize(("dtype", "deepest", "rtol"), PRECISIONS)
def test_quantile_and_tail_are_accurate_over_the_whole_range(dtype, deepest, rtol):
    tails = np.r_[np.logspace(deepest, -0.31, 20_000), 0.5 - np.logspace(-7, -0.5, 2000)]
    tails = tails.astype(dtype)
    scores = np.asarray(normal.score_from_tail(tails))
    assert scores.dtype == dtype
    assert_allclose(scores, special.ndtri(tails.astype(float)), rtol=rtol)
    assert_allclose(normal.score_from_tail(-tails), -scores, rtol=0)
    exact = special.ndtr(scores.astype(float))
    assert_allclose(normal.tail_from_score(scores), exact, rtol=6 * rtol)
    assert_allclose(normal.tail_from_score(-scores), -exact, rtol=6 * rtol)


@pytest.mark.parametrize(("dtype", "deepest", "rtol"), PRECISIONS)
def test_logarithms(dtype, deepest, rtol):
    x = np.logspace(deepest, -deepest, 20_000).astype(dtype)
    assert_allclose(elementary.log(x), np.log(x.astype(float)), rtol=rtol)
    assert_allclose(elementary.log1p(x), np.log1p(x.astype(float)), rtol=rtol)


def test_special_values():
    inf, nan = np.inf, np.nan
    assert_allclose(normal.score_from_tail(np.array([0, -0.0, 0.5, nan])), [-inf, inf, 0, nan])
    assert_allclose(normal.cdf(np.array([-inf, 0, inf, nan])), [0, 0.5, 1, nan], rtol=0)
    assert_allclose(elementary.log(np.array([0, -1, inf, nan])), [-inf, nan, inf, nan])


def test_quantile_of_a_tail_too_small_to_hold():
    scores = -np.logspace(-1, 5, 200)
    assert_allclose(normal.score_from_log_tail(special.log_ndtr(scores)), scores, rtol=1e-12)


def test_first_and_second_derivatives():
    scores = np.array([-9.0, -1.0, 0.0, 2.0])
    tails, density = normal.tail_from_score(scores), stats.norm.pdf(scores)

    def both(function, x):
        slope = jax.grad(function)
        return jax.jit(jax.vmap(lambda x: jnp.array([slope(x), jax.grad(slope)(x)])))(x).T

    assert_allclose(both(normal.cdf, scores), [density, -scores * density], rtol=1e-12)
    assert_allclose(both(normal.score_from_tail, tails), [1 / density, scores / density**2], 1e-10)
