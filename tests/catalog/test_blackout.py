import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk as risk
from jaxrisk.catalog.blackout import station_blackout
from jaxrisk.numerics.arrays import group_alike

KEY = jax.random.key(0)


@pytest.mark.parametrize(("criteria", "exact"), [(1, 0.0464766288603), (3, 0.04647674)])
def test_the_failure_probability(criteria, exact):
    result = risk.estimate(station_blackout(criteria), n=25_600, key=KEY)
    assert result.std_error < 1e-4
    assert abs(result.value - exact) < 4 * result.std_error


@pytest.mark.parametrize(("criteria", "copula"), [(1, "gaussian"), (3, "gaussian"), (3, "t")])
def test_the_four_scenarios_share_one_program(criteria, copula):
    assert group_alike(station_blackout(criteria, copula).scenarios) == [(0, 1, 2, 3)]


@pytest.mark.parametrize("copula", ["gaussian", "t"])
def test_the_three_loads_have_the_papers_laws(copula):
    scenario, rng = station_blackout(3, copula).scenarios[3], np.random.default_rng(0)
    inputs = rng.normal(size=(4000, 30))
    if copula == "t":
        divisor = scenario.inputs.marginals[30]
        inputs = np.c_[inputs, rng.gamma(divisor.shape, divisor.scale, 4000)]
    loads = jax.jit(jax.vmap(scenario.load))(inputs)
    for name, law in {
        "PCT": stats.lognorm(0.05, scale=np.exp(7.8)),
        "CWO": stats.weibull_min(0.98, scale=0.03),
        "MLO": stats.weibull_min(0.94, scale=1.55),
    }.items():
        assert stats.kstest(loads[name], law.cdf).pvalue > 1e-3
    tau = stats.kendalltau(loads["CWO"], loads["MLO"]).statistic
    assert abs(np.sin(np.pi * tau / 2) - 0.86) < 0.02


@pytest.mark.parametrize("arguments", [(2,), (3, "clayton"), (1, "t")])
def test_bad_arguments(arguments):
    with pytest.raises(ValueError, match=r"criteria|copula"):
        station_blackout(*arguments)
