"""Laws with all their mass on given values."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrisk.distributions import parameters
from jaxrisk.distributions.base import Distribution
from jaxrisk.numerics import checks
from jaxrisk.numerics.arrays import namespace, real
from jaxrisk.sampling.points import Points


class _Discrete(Distribution):
    """Its hooks hold on the whole line, the ends of the support included."""

    _is_discrete: ClassVar[bool] = True

    def _log_density_anywhere(self, x: jax.Array) -> jax.Array:
        return jnp.where(jnp.isnan(x), jnp.nan, self._log_density(x))

    def _probability(self, x: jax.Array, upper: bool) -> jax.Array:
        return jnp.where(jnp.isnan(x), jnp.nan, self._mass(x, upper))


class Constant(_Discrete):
    """A quantity that is known exactly. In a `Joint` it uses no random numbers.

    Example:
        >>> print(Constant(3).cdf(3))
        1.0
    """

    value: jax.Array

    def __init__(self, value: ArrayLike):
        self.value = parameters.parameter("value", value, parameters.not_nan)

    def _support(self) -> tuple[Any, Any]:
        return self.value, self.value

    def _transform(self, points: Points) -> jax.Array:
        return jnp.broadcast_to(real(self.value), points.values.shape)

    def _mass(self, x: jax.Array, upper: bool) -> jax.Array:
        mass = real(x < self.value if upper else x >= self.value)
        return jnp.where(jnp.isnan(self.value), jnp.nan, mass)

    def _quantile(self, tail: jax.Array, upper: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self.value, tail.shape)

    def _log_density(self, x: jax.Array) -> jax.Array:
        return jnp.log(real(x == self.value))


class Empirical(_Discrete):
    """Equal mass on each of `samples`, which are kept sorted. It has no tail beyond them.

    Example:
        >>> print(Empirical([3, 1, 2, 2]).cdf(2))
        0.75
    """

    samples: jax.Array

    def __init__(self, samples: Any):
        values = checks.finite("samples", samples)
        if values.ndim != 1 or values.size == 0:
            raise ValueError(
                f"samples must be a vector of at least one number, got shape {values.shape}"
            )
        self.samples = namespace(values).sort(values)
        parameters.warn_if_rounded(self, values.mean(), values.std())

    def _support(self) -> tuple[Any, Any]:
        return self.samples[0], self.samples[-1]

    def _mass(self, x: jax.Array, upper: bool) -> jax.Array:
        size = len(self.samples)
        below = jnp.searchsorted(self.samples, x, side="right")
        return real(size - below if upper else below) / size

    def _quantile(self, tail: jax.Array, upper: jax.Array) -> jax.Array:
        size = len(self.samples)
        # A tail within rounding of a step is on it, so that ppf(cdf(x)) is x.
        count, slack = tail * size, min(2 * size * float(np.finfo(tail.dtype).eps), 1e-3)
        rank = jnp.where(upper, size - jnp.floor(count + slack), jnp.ceil(count - slack))
        return self.samples[jnp.clip(rank.astype(int) - 1, 0, size - 1)]

    def _log_density(self, x: jax.Array) -> jax.Array:
        ties = jnp.searchsorted(self.samples, x, "right") - jnp.searchsorted(self.samples, x)
        return jnp.log(real(ties) / len(self.samples))
