"""Critical values for confidence bounds: from SciPy on the host, and by quadrature in a trace.

Bounds need beta and t quantiles at moderate levels but for counts up to 1e12, in float32 too, and
they are compiled into the user's program. One short quadrature serves both. It works on u, the
logit of a beta variable less the logit of its mean, whose density is log-concave and peaks at 0.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from jaxrisk.numerics.arrays import namespace
from jaxrisk.numerics.normal import score_from_tail

_NEWTON_STEPS = 5
_NEARLY_NORMAL = 1e6  # beyond this count only the scale of u changes, and float32 would cancel


def _logit_offset(a: jax.Array, b: jax.Array, tail: jax.Array) -> jax.Array:
    """The u that Beta(a, b) exceeds with probability `tail` < 1/2, for a, b ≥ 1/2."""
    shrink = jnp.minimum(1, _NEARLY_NORMAL / jnp.minimum(a, b))
    # The density is written from the side of the smaller parameter, where nothing cancels.
    side = jnp.where(a <= b, 1.0, -1.0)[..., None]
    small, count = (shrink * jnp.minimum(a, b))[..., None], (shrink * (a + b))[..., None]
    mean = small / count
    width = lax.rsqrt(small * (1 - mean))
    steps = np.arange(-21, 15) / 7  # exp-sinh rule on (0, ∞)
    nodes = np.exp(np.pi / 2 * np.sinh(steps))
    weights = nodes * np.pi / 2 * np.cosh(steps) / 7

    def log_density(u: jax.Array) -> jax.Array:
        return small * side * u - count * jnp.log1p(mean * jnp.expm1(jnp.minimum(side * u, 80)))

    def mills(u: jax.Array, direction: jax.Array) -> jax.Array:
        """The mass beyond u, over the density at u."""
        grown = jnp.expm1(jnp.minimum(side * u, 80))
        slope = small * (1 - mean) * jnp.abs(grown) / (1 + mean * grown)
        reach = 1 / (slope + 1 / width)
        beyond = jnp.minimum(side * (u + direction * reach * nodes), 80) * side
        ratios = jnp.exp(log_density(beyond) - log_density(u))
        return reach * (weights * ratios).sum(-1, keepdims=True)

    zero = jnp.zeros_like(width)
    halves = mills(zero, np.array([-1.0, 1.0]).reshape(2, *[1] * width.ndim))
    goal = jnp.log(tail * halves.sum(0))

    def newton(_: int, u: jax.Array) -> jax.Array:
        ratio = mills(u, jnp.ones(()))
        return u + ratio * (log_density(u) + jnp.log(ratio) - goal)

    start = jnp.log1p(jnp.sqrt(-2 * jnp.log(2 * tail)) * width)
    return lax.fori_loop(0, _NEWTON_STEPS, newton, start)[..., 0] * jnp.sqrt(shrink)


def normal_quantile(tail: Any) -> Any:
    """The value that a standard normal exceeds with probability `tail`."""
    return -(special.ndtri(tail) if namespace(tail) is np else score_from_tail(tail))


def t_quantile(freedom: Any, tail: Any) -> Any:
    """The value that Student's t exceeds with probability `tail`."""
    if namespace(freedom, tail) is np:
        return -special.stdtrit(freedom, tail)
    return jnp.sqrt(freedom) * jnp.sinh(_logit_offset(freedom / 2, freedom / 2, tail) / 2)


def beta_rise(a: Any, b: Any, tail: Any) -> Any:
    """How far above its mean lies the value that Beta(a, b) exceeds with probability `tail`."""
    mean, rest = a / (a + b), b / (a + b)
    if namespace(a, b, tail) is np:
        # Taken from the nearer end of (0, 1), and at a size where SciPy is quick and sure.
        shrink = np.minimum(1, _NEARLY_NORMAL / np.minimum(a, b))
        small, large = shrink * np.minimum(a, b), shrink * np.maximum(a, b)
        quantile = special.betaincinv(small, large, np.where(a <= b, 1 - tail, tail))
        return np.where(a <= b, quantile - mean, rest - quantile) * np.sqrt(shrink)
    grown = jnp.expm1(jnp.minimum(_logit_offset(a, b, tail), 80))
    return mean * rest * grown / (1 + mean * grown)
