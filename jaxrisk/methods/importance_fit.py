"""Fits regions to weighted points. A few points move a region little, however many its columns."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrisk.methods.design_points import dot, length, squared_distances
from jaxrisk.methods.importance_proposal import Regions
from jaxrisk.numerics.arrays import choose, divide

SLOTS = 32
_MOST_CORRELATED = 12  # beyond so many columns, only variances are fitted
_LEAST_SHRINKAGE = 0.1  # towards the identity
_KEPT_MASS = 1e-6


def unit_regions(means: jax.Array, masses: jax.Array) -> Regions:
    columns = len(means)
    identity = jnp.eye(columns) if columns <= _MOST_CORRELATED else jnp.ones(columns)
    return Regions(means, jnp.repeat(identity[..., None], SLOTS, -1), masses)


def refit(
    regions: Regions, kept: jax.Array, points: jax.Array, weights: jax.Array
) -> tuple[Regions, jax.Array]:
    """The cross-entropy update, and whether it opened a region. Those `kept` stay though empty."""
    count = jnp.maximum((weights > 0).sum(dtype=weights.dtype), 1)
    weights = divide(weights, weights.sum())
    weights = jnp.minimum(weights, count**-0.5)  # no one point may decide the fit
    means, live = _open_regions(regions, points, jnp.where(weights * count > 0.5, weights, 0))
    distances = jnp.where(live[:, None], squared_distances(means, points), jnp.inf)
    own = jnp.where(jnp.arange(SLOTS)[:, None] == distances.argmin(0), weights, 0)
    masses = own.sum(1)
    own = divide(own, masses[:, None]).T  # (row, region)
    size = divide(1.0, (own**2).sum(0), 1.0)
    centres = dot(points, own)
    if regions.covariances.ndim == 3:
        moments = dot((points[:, None] * points).reshape(-1, len(own)), own)
        spread = moments.reshape(regions.covariances.shape) - centres[:, None] * centres
        before = jnp.where(regions.masses > 0, regions.covariances, jnp.eye(len(points))[..., None])
        covariances = _shrink_matrices(spread, before, size)
        trace = jnp.trace(covariances)
    else:
        covariances = _shrink_variances(dot(points**2, own) - centres**2, size)
        trace = covariances.sum(0)
    # James and Stein: move only by what the sampling error of the mean does not explain.
    noise, move = (trace + jnp.sqrt(8 * trace)) / size, jnp.where(masses > 0, centres - means, 0)
    means += move * jnp.maximum(1 - divide(noise, (move**2).sum(0)), 0)
    masses = jnp.where(kept, jnp.maximum(masses, _KEPT_MASS), masses)
    fitted = Regions(means, covariances, masses)
    fitted = choose(weights.any(), fitted, regions)
    return fitted, (live & (regions.masses == 0)).any()


def _open_regions(
    regions: Regions, points: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Open a region at each weighty point that no region accounts for, the weightiest first."""
    reach = len(points) + 3 * np.sqrt(2 * len(points)) + 2  # few draws of a unit law go further
    live, distances = regions.masses > 0, length(regions.means)[:, None]
    near = squared_distances(regions.means, points) < reach
    beyond = (distances > 2.5) & (dot(regions.means.T, points) > distances * (distances - 1))
    weights = jnp.where((live[:, None] & (near | beyond)).any(0), 0, weights)

    def open_one(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        means, live, weights = state
        slot, point = jnp.argmin(live), points[:, jnp.argmax(weights)]
        near = ((points - point[:, None]) ** 2).sum(0) < reach + len(points)
        return means.at[:, slot].set(point), live.at[slot].set(True), jnp.where(near, 0, weights)

    state: tuple[jax.Array, ...] = regions.means, live, weights
    means, live, _ = lax.while_loop(lambda s: ~s[1].all() & (s[2] > 0).any(), open_one, state)
    return means, live


def _shrink_matrices(found: jax.Array, before: jax.Array, size: jax.Array) -> jax.Array:
    """Take back the share of a change in the covariances that chance would explain."""
    found += _LEAST_SHRINKAGE * (jnp.eye(len(found))[..., None] - found)
    middle, change = (found + before) / 2, found - before
    noise = (jnp.trace(middle) ** 2 + (middle**2).sum((0, 1))) / size
    return found - jnp.clip(divide(noise, (change**2).sum((0, 1)), 1.0), 2 / (size + 1), 1) * change


def _shrink_variances(variances: jax.Array, size: jax.Array) -> jax.Array:
    """Keep those that stand out. The rest are 1, or their mean if that is clearly larger."""
    error = jnp.sqrt(2 / size)
    apart = jnp.abs(jnp.log(jnp.maximum(variances, _LEAST_SHRINKAGE))) > 4 * error
    rest = jnp.maximum((~apart).sum(0, dtype=size.dtype), 1)
    pooled = jnp.where(apart, 0, variances).sum(0) / rest
    pooled = jnp.where(pooled > 1 + 4 * error / jnp.sqrt(rest), pooled, 1)
    return jnp.where(apart, variances + _LEAST_SHRINKAGE * (1 - variances), pooled)
