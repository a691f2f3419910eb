"""The standard normal law, in forms that vectorise well and keep both tails."""

import jax
import jax.numpy as jnp


def score_from_tail(tail: jax.Array) -> jax.Array:
    """The normal quantile of a signed tail (see `jaxrisk.sampling.points`)."""
    return jnp.sign(tail) * jax.scipy.special.ndtri(jnp.abs(tail))


def tail_from_score(score: jax.Array) -> jax.Array:
    """The signed tail of a normal score."""
    return jnp.where(score > 0, -1, 1) * jax.scipy.special.ndtr(-jnp.abs(score))


def cdf(score: jax.Array) -> jax.Array:
    return jax.scipy.special.ndtr(score)


def log_density(score: jax.Array) -> jax.Array:
    return -0.5 * score**2 - 0.9189385332046727
