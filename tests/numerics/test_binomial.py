import jax
import numpy as np
from scipy import stats

from jaxrisk.numerics.binomial import binomial_pmf, binomial_terms, upper_tails


@jax.jit(static_argnums=0)
def tails(size, chance):
    return upper_tails(binomial_pmf(size, chance))


def test_tails_keep_their_digits():
    chances = np.array([0, 1e-20, 1e-6, 0.3, 1 - 1e-9, 1])
    exact = stats.binom.sf(np.arange(-1, 13), 12, chances[:, None])
    np.testing.assert_allclose(tails(12, chances), exact, rtol=1e-12)


def test_ten_thousand_trials_in_float32(float32):
    chances = np.array([1e-10, 1e-3, 0.5], np.float32)
    exact = stats.binom.sf(np.arange(-1, 10_001), 10_000, chances.astype(float)[:, None])
    np.testing.assert_allclose(tails(10_000, chances), exact, rtol=2e-4, atol=1e-33)


def test_slope_holds_at_the_ends_too():
    chances = np.array([0, 1e-9, 0.3, 1])
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda q: tails(6, q))))(chances)
    exact = 6 * stats.binom.pmf(np.arange(-1, 7), 5, chances[:, None])
    np.testing.assert_allclose(slopes, exact, rtol=1e-9, atol=1e-14)


def test_slope_with_a_chance_for_each_count():
    chances, failed = np.array([0.1, 0.5, 0.2, 0.9]), np.arange(4)
    slopes = jax.jit(jax.grad(lambda q: binomial_terms(3, q, 3).sum()))(chances)
    exact = stats.binom.pmf(failed, 3, chances) * (failed / chances - (3 - failed) / (1 - chances))
    np.testing.assert_allclose(slopes, exact, rtol=1e-12)
