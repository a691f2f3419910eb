import decimal
import math

import jax
import numpy as np
import pytest
from scipy import stats

from jaxrisk.numerics.hypoexponential import hypoexponential_tail

tail = jax.jit(hypoexponential_tail)


def by_partial_fractions(rates):
    with decimal.localcontext(prec=150):
        rates = [decimal.Decimal(rate) for rate in rates if rate < np.inf]
        return float(
            sum((-a).exp() * math.prod(b / (b - a) for b in rates if b != a) for a in rates)
        )


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-9), (np.float32, 3e-5)])
def test_close_and_distant_rates_against_150_digits(dtype, rtol):
    generator = np.random.default_rng(0)
    gaps = 10 ** generator.uniform(-2, 1.5, 200) * generator.uniform(0.2, 1, (25, 200))
    gaps[0] = np.append(generator.uniform(1, 70, 150), 10 ** generator.uniform(-6, 0, 50))
    rates = np.where(np.arange(25)[:, None] <= np.arange(200) % 25, gaps.cumsum(0), np.inf)
    rates = rates.astype(dtype)
    exact = [by_partial_fractions(column.tolist()) for column in rates.T]
    np.testing.assert_allclose(tail(rates), exact, rtol=rtol)


def test_thousands_of_terms_equal_rates_and_the_edges():
    left = np.arange(1, 3001)
    cases = [(0.1, 400), (0.5, 1500), (0.5, 1700), (1e-12, 12), (0.9, 2), (1.0, 5), (0.5, 3001)]
    rates = [np.where(left >= k, abs(np.log(q)) * left, np.inf) for q, k in cases]
    exact = [stats.binom.sf(k - 1, 3000, q) for q, k in cases]
    rates.append(np.full(3000, 3500.0))
    exact.append(stats.gamma.sf(3500, 3000))
    np.testing.assert_allclose(tail(np.transpose(rates)), exact, rtol=1e-9)
