"""Replicated, scrambled Sobol sampling."""

import equinox as eqx

from jaxrisk.methods.point_method import PointMethod
from jaxrisk.numerics import checks
from jaxrisk.sampling.sobol_points import SobolPoints


class Sobol(PointMethod):
    """Independently scrambled Sobol points in each stratum: randomised quasi-Monte Carlo.

    The points are even in each input, like a Latin hypercube, and in small groups of inputs too.
    On a smooth response the variance falls faster than 1 / n. Any `n` is unbiased; the gain is
    largest where a replicate of a stratum has a power of 2 of runs, and the inputs that matter
    most come first.

    Args:
        replicates: How many scrambles share a stratum's runs. Their spread gives the error.
        conditional: Whether a run gives P(capacity ≤ load | load) in place of 0 or 1. None does
            so wherever the model allows it, True insists, and False samples the capacity.

    Example:
        >>> model = Scenario(load=Normal(0, 1), capacity=Normal(3, 1))
        >>> result = estimate(model, Sobol(), n=10 * 1024, key=jax.random.key(0))
        >>> print(f"{result.value:.3f}")
        0.017
    """

    replicates: int = eqx.field(static=True)
    conditional: bool | None = eqx.field(static=True)

    def __init__(self, replicates: int = 10, conditional: bool | None = None) -> None:
        self.replicates = checks.whole("replicates", replicates, least=2)
        self.conditional = conditional

    def _point_set(self) -> SobolPoints:
        return SobolPoints()

    def _sets(self, n: int) -> int:
        return self.replicates
