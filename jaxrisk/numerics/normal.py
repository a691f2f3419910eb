"""The standard normal law, in forms that vectorise well and keep both tails.

Each function is one branch-free formula over its whole range. In float64 the relative error is
below 1e-13 for quantiles and 2e-13 for probabilities, down to 1e-300.
"""

import math

import jax
import jax.numpy as jnp

from jaxrisk.numerics import coefficients
from jaxrisk.numerics.elementary import rational, unchecked_log

_LOG_PEAK = -0.5 * math.log(2 * math.pi)
FARTHEST = 40.0  # a score whose tail is 0 in float64


def log_density(score: jax.Array) -> jax.Array:
    return _LOG_PEAK - 0.5 * score**2


def density(score: jax.Array) -> jax.Array:
    return jnp.exp(log_density(jnp.clip(score, -FARTHEST, FARTHEST)))


@jax.custom_jvp
@jax.jit
def score_from_tail(tail: jax.Array) -> jax.Array:
    """The normal quantile of a signed tail (see `jaxrisk.sampling.points`)."""
    depth = -unchecked_log(2 * jnp.abs(tail))
    root = jnp.sqrt(depth + coefficients.QUANTILE_SHIFT[8 * depth.dtype.itemsize])
    depth = jnp.where(tail == 0, jnp.inf, depth)
    return rational(coefficients.QUANTILE, root, jnp.where(jnp.signbit(tail), depth, -depth))


score_from_tail.defjvps(lambda tangent, score, _: tangent * jnp.exp(-log_density(score)))


def scaled_tail(distance: jax.Array) -> jax.Array:
    """Φ(−distance) exp(distance² / 2), for a distance from 0 to 1e7."""
    return rational(coefficients.TAIL, distance)


@jax.custom_jvp
@jax.jit
def tail_from_score(score: jax.Array) -> jax.Array:
    """The signed tail of a normal score."""
    distance = jnp.minimum(jnp.abs(score), FARTHEST)
    bell = jnp.exp(-0.5 * distance * distance)
    return rational(coefficients.TAIL, distance, jnp.where(score > 0, -bell, bell))


tail_from_score.defjvps(lambda tangent, _, score: tangent * density(score))


def cdf(score: jax.Array) -> jax.Array:
    return tail_from_score(score) + (score > 0)
