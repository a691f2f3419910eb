"""Finds a model's failure regions by waves of design-point searches, until few can be left."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrisk.methods import design_points
from jaxrisk.methods.design_points import dot, length, squared_distances
from jaxrisk.methods.importance_fit import SLOTS, unit_regions
from jaxrisk.methods.importance_proposal import Regions
from jaxrisk.methods.normal_space import Usage, criterion_count
from jaxrisk.models.scenario import MarginModel
from jaxrisk.numerics import normal
from jaxrisk.numerics.arrays import divide
from jaxrisk.numerics.random import Seed

NEGLIGIBLE = 1e-5  # a region's probability, beside the largest
_TOLERANCE, _STEPS, _WAVES = 0.1, 40, 32
_COMPLETE = 0.002  # the share of the probability that may be left unfound


class _Census(NamedTuple):
    """The last axis is the slot."""

    centres: jax.Array
    criteria: jax.Array
    votes: jax.Array  # how many starts ended there
    masses: jax.Array
    missed: jax.Array
    wave: jax.Array
    done: jax.Array
    usage: Usage


def find_regions(
    model: MarginModel, seed: Seed, runs: int, allowed: jax.Array
) -> tuple[Regions, Usage, jax.Array]:
    """A region at each design point, and the share of the probability that others may hold.

    `runs` sets the size of a wave, and `allowed` is the most runs to use.
    """
    columns, count = model._dimension(False), criterion_count(model)
    starts = count * (int(np.clip(runs // 256, 9, 129)) // count | 1)

    def advance(census: _Census) -> _Census:
        points = design_points.starting_points(model, seed, starts, census.wave)
        budget = allowed - census.usage.runs
        ends, usage = design_points.search(model, points, _TOLERANCE, _STEPS, budget)
        # A point on the surface will do even if the search is stuck there, as it is at a corner.
        arrived = jnp.abs(ends.gap) < 0.25
        feet = jnp.where(arrived, ends.point - ends.gap * ends.normal, 0)
        new: tuple[Any, ...] = feet, design_points.criteria_of(model, starts), arrived
        centres, criteria, votes = (
            jnp.concatenate([old, own], -1, old.dtype)
            for old, own in zip(census[:3], new, strict=True)
        )
        distances = length(centres)
        masses = jnp.where(votes > 0, normal.cdf(-distances), 0)
        masses = divide(masses, masses.max())
        beyond = dot(centres.T, centres) >= (distances * (distances - 0.15))[:, None]
        beyond &= (criteria[:, None] == criteria) & (distances > 1)[:, None]
        claims = beyond | (squared_distances(centres, centres) < 0.5)
        own, votes, left = design_points.distinct(
            distances, jnp.where(masses > NEGLIGIBLE, votes, 0), claims, SLOTS
        )
        kept = jnp.where(votes > 0, masses[own], 0)
        # After Good and Turing: a region that v starts found stands for about 3 exp(−v) unfound.
        unfound = (kept * 3 * jnp.exp(-votes.astype(kept.dtype))).sum()
        missed = divide(unfound + jnp.where(left, masses, 0).sum(), kept.sum())
        done = (missed < _COMPLETE) | left.any() | (usage.runs == 0) | (usage.invalid > 0)
        centres, usage = jnp.where(votes > 0, centres[:, own], 0), census.usage.merge(usage)
        return _Census(centres, criteria[own], votes, kept, missed, census.wave + 1, done, usage)

    empty, nothing = jnp.zeros(SLOTS, jnp.int32), jnp.zeros((columns, SLOTS))
    first = nothing, empty, empty, nothing[0], jnp.zeros(()), jnp.int32(0), jnp.bool_(False)
    census = _Census(*first, Usage.none(columns))
    census = lax.while_loop(lambda own: ~own.done & (own.wave < _WAVES), advance, census)
    return unit_regions(census.centres, census.masses), census.usage, census.missed
