"""The station blackout of a nuclear plant, with one safety criterion or three."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.bounded import Triangular
from jaxrisk.distributions.elliptical import GaussianCopula, StudentTCopula
from jaxrisk.distributions.extremes import Weibull
from jaxrisk.distributions.gamma import Gamma, StudentT
from jaxrisk.distributions.gaussian import LogNormal, Normal
from jaxrisk.distributions.joint import Joint
from jaxrisk.models.scenario import Scenario
from jaxrisk.models.stratified import Stratified

# The paths of the event tree, in the papers' order, which is not the tree's own.
_PROBABILITIES = (0.99938 * 0.9981 * 0.919, 6.2e-4, 0.99938 * 0.9981 * 0.081, 0.99938 * 0.0019)
_LOAD_CORRELATION = ((1, 0.92, 0.96), (0.92, 1, 0.86), (0.96, 0.86, 1))
_CAPACITY_CORRELATION = ((1, 0.85, 0.85), (0.85, 1, 0.85), (0.85, 0.85, 1))
_DF = 4


def station_blackout(criteria: int = 1, copula: str = "gaussian") -> Stratified:
    """A loss of all power at a nuclear plant, which unfolds in one of four scenarios.

    With one criterion, the peak cladding temperature (PCT) is a lognormal function of ten inputs,
    its capacity is triangular, and the failure probability is 0.0464766289. Three criteria add
    core-wide and maximum local oxidation (CWO, MLO), with Weibull loads, thirty inputs, and a
    copula among the loads and another among the capacities. The Gaussian copula gives 0.04647674.

    Args:
        criteria: 1 or 3.
        copula: "gaussian", or for three criteria "t": Student t copulas with the same matrices
            and 4 degrees of freedom. The loads then take one more input, their shared divisor.

    Example:
        >>> plant = station_blackout(criteria=3)

    References:
        Nakayama (2015) and Alban, Darji, Imamura and Nakayama (2016), both in the Proceedings of
        the Winter Simulation Conference.
    """
    if criteria not in (1, 3):
        raise ValueError(f"criteria must be 1 or 3, got {criteria!r}")
    if copula not in ("gaussian", "t"):
        raise ValueError(f'copula must be "gaussian" or "t", got {copula!r}')
    if criteria == 1 and copula == "t":
        raise ValueError('copula="t" needs criteria=3: one criterion has no dependence')
    scenarios = {
        f"scenario {s}": _one_criterion(s) if criteria == 1 else _three_criteria(s, copula)
        for s in (1, 2, 3, 4)
    }
    return Stratified(scenarios, _PROBABILITIES)


def _temperature(scenario: int) -> LogNormal:
    return LogNormal(log_mean=7.4 + 0.1 * scenario, log_std=0.01 + 0.01 * scenario)


def _peak_temperature(inputs: jax.Array) -> jax.Array:
    return jnp.exp(inputs.sum())


def _one_criterion(scenario: int) -> Scenario:
    even, rising, total = np.full(10, 0.1), np.arange(1, 11) / 55, _temperature(scenario)
    means = total.log_mean * (rising, even, rising[::-1], even)[scenario - 1]
    stds = total.log_std * np.sqrt((even, rising, even, rising[::-1])[scenario - 1])
    inputs = Joint([Normal(mean, std) for mean, std in zip(means, stds, strict=True)])
    return Scenario(_peak_temperature, Triangular(1800, 2200, 2600), inputs)


def _loads(laws: dict[str, Distribution], inputs: jax.Array) -> dict[str, jax.Array]:
    """Ten inputs make each of three independent scores, which the copula then ties together."""
    own = [inputs[start : start + 10].sum() / np.sqrt(10) for start in (0, 10, 20)]
    factor = np.linalg.cholesky(_LOAD_CORRELATION)
    scores = [sum(factor[i, j] * own[j] for j in range(i + 1)) for i in range(3)]
    if len(inputs) == 30:
        tails = [Normal().sf(score) for score in scores]
    else:
        tails = list(StudentT(_DF).sf(jnp.array(scores) / jnp.sqrt(inputs[30])))
    names = "PCT", "CWO", "MLO"
    return {name: laws[name].isf(tail) for name, tail in zip(names, tails, strict=True)}


def _three_criteria(scenario: int, copula: str) -> Scenario:
    loads = {
        "PCT": _temperature(scenario),
        "CWO": Weibull(shape=0.90 + 0.02 * scenario, scale=0.010 + 0.005 * scenario),
        "MLO": Weibull(shape=0.82 + 0.03 * scenario, scale=0.35 + 0.3 * scenario),
    }
    capacities = {
        "PCT": Triangular(1800, 2200, 2600),
        "CWO": Triangular(0.8, 1, 1.2),
        "MLO": Triangular(13.6, 17, 20.4),
    }
    inputs: list[Distribution] = [Normal()] * 30
    if copula == "t":
        inputs.append(Gamma(shape=_DF / 2, scale=2 / _DF))
        capacity = Joint(capacities, StudentTCopula(_CAPACITY_CORRELATION, _DF))
    else:
        capacity = Joint(capacities, GaussianCopula(_CAPACITY_CORRELATION))
    return Scenario(Partial(_loads, loads), capacity, Joint(inputs))
