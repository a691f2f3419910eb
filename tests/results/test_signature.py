import jax
import numpy as np
import pytest

import jaxrisk as risk
from jaxrisk.catalog.networks import bridge
from jaxrisk.systems import Cascade, System

CHANCES = np.array([1e-10, 0.01, 0.3, 0.9])


def bridge_failure(q):
    return 2 * q**2 + 2 * q**3 - 5 * q**4 + 2 * q**5


def test_one_run_gives_the_whole_curve_and_its_slope():
    result = risk.estimate(bridge(0.1), n=50_000, key=jax.random.key(0))
    signature = result.signature
    np.testing.assert_allclose(signature.probabilities, [0, 0, 0.2, 0.6, 0.2, 0, 0], atol=0.01)
    assert signature.failure_probability(0.1) == pytest.approx(
        float(result.value), rel=1e-12, abs=0
    )
    errors = np.asarray(signature.failure_probability(CHANCES)) - bridge_failure(CHANCES)
    assert (abs(errors) < 4 * np.asarray(signature.std_error(CHANCES))).all()
    slopes = jax.jit(jax.vmap(jax.grad(signature.failure_probability)))(CHANCES)
    np.testing.assert_allclose(slopes, np.polyval([10, -20, 6, 4, 0], CHANCES), rtol=0.04)
    with pytest.raises(ValueError, match="must be a probability"):
        signature.failure_probability(1.5)


def test_its_error_allows_for_antithetic_pairs_in_float32(float32):
    # The bridge's pairs are correlated: both ends of an order may be its two smallest cuts.
    def curve(key):
        model = System(bridge().structure, Cascade(0.1, 0.1))
        signature = risk.estimate(model, n=500, key=key).signature
        return signature.failure_probability(CHANCES), signature.std_error(CHANCES)

    values, errors = jax.jit(jax.vmap(curve))(jax.random.split(jax.random.key(0), 3000))
    values, errors = np.asarray(values, float), np.asarray(errors, float)
    np.testing.assert_allclose((errors**2).mean(0), values.var(0), rtol=0.1)
