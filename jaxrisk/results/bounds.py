"""Confidence bounds on a weighted sum of independent strata. docs/bounds.md gives the reasons."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxrisk.numerics.arrays import divide
from jaxrisk.numerics.normal import score_from_tail
from jaxrisk.results.critical import beta_rise, t_quantile
from jaxrisk.results.evidence import Strata
from jaxrisk.results.rarity import may_jump
from jaxrisk.results.status import Status

BOUNDS = ("robust", "clt")
_DOUBTFUL = 0.3  # the relative error of about ten independent failures
_ROUNDING = 32  # no sampled mean is trusted to fewer roundings than this


class Bounds(NamedTuple):
    value: jax.Array
    std_error: jax.Array
    lower: jax.Array
    upper: jax.Array
    status: jax.Array


class Findings(NamedTuple):
    """The numbers of an `Evidence` that bounds read. Models of one shape share a compilation."""

    strata: Strata
    joint_error: Any
    invalid: Any
    status: Any
    unresolved: Any


@jax.jit(static_argnames=("bound", "is_probability"))
def find_bounds(found: Findings, tail: Any, bound: str, is_probability: bool) -> Bounds:
    """Bounds that each miss with probability `tail`. Their widths carry no derivative."""
    value = (found.strata.probability * found.strata.rows.mean).sum()
    found, tail = lax.stop_gradient((found, jnp.asarray(tail, value.dtype)))
    strata, normal = found.strata, -score_from_tail(tail)
    student = t_quantile(strata.freedom, tail)
    std_error = _in_quadrature(strata, strata.std_error)
    if bound == "clt":
        std_error, fall = _plain(strata, found.joint_error, normal, student)
        rise = fall
    else:
        sides = jax.tree.map(lambda *both: jnp.stack(both), strata, _mirrored(strata))
        rise, fall = _in_quadrature(strata, _rise(sides, tail, normal, student))
        rounding = _ROUNDING * jnp.finfo(value.dtype).eps * jnp.abs(lax.stop_gradient(value))
        rounding = jnp.where(_is_sampled(strata).any(), rounding, 0)
        rise, fall = jnp.maximum(rise, rounding), jnp.maximum(fall, rounding)
    lower, upper, status = value - fall, value + rise + found.unresolved, jnp.int32(found.status)
    if is_probability:
        # Probabilities that sum to 1 may round to a little more; the derivative is not clipped.
        value = value - lax.stop_gradient(jnp.maximum(value - 1, 0))
        blind = (value == 0) & (upper == 0) & _is_sampled(strata).any() & (bound != "clt")
        lower, upper = jnp.clip(lower, 0, value), jnp.where(blind, 1, jnp.minimum(upper, 1))
        status = jnp.maximum(status, _status(strata, value))
    broken = (found.invalid > 0) | jnp.isnan(value)
    spoil = jnp.where(broken, jnp.nan, 1.0)  # a factor, so that a derivative is NaN too
    status = jnp.where(broken, Status.NON_FINITE, status).astype(jnp.int32)
    return Bounds(value * spoil, std_error * spoil, lower * spoil, upper * spoil, status)


def _plain(
    strata: Strata, joint_error: Any, normal: jax.Array, student: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The papers' standard error and half-width: z for independent runs, t for replicates."""
    runs = strata.independent & jnp.isfinite(strata.ceiling)
    binomial = jnp.sqrt(divide(strata.rows.size - 1, strata.rows.size))
    error = _in_quadrature(strata, strata.std_error * jnp.where(runs & strata.stepped, binomial, 1))
    error = error if joint_error is None else joint_error
    return error, error * jnp.where(runs | ~_is_sampled(strata), normal, student).max()


def _rise(strata: Strata, tail: jax.Array, normal: jax.Array, student: jax.Array) -> jax.Array:
    """How far each stratum's upper bound lies above its mean."""
    rows, skewness = strata.rows, jnp.maximum(strata.skewness, 0)
    smooth = strata.std_error * (student + skewness * (2 * student**2 + 1) / 6)
    # Means of a positive quantity with no ceiling are closer to normal on a log scale.
    smooth = jnp.where(
        (strata.floor == 0) & jnp.isposinf(strata.ceiling),
        rows.mean * jnp.expm1(jnp.minimum(divide(smooth, rows.mean), 50)),
        smooth,
    )
    error = strata.std_error * jnp.where(strata.independent, 1, student / normal)
    jumping = _rise_with_unseen_row(strata, error, tail)
    jumping = jnp.where(strata.independent, jumping, jnp.maximum(jumping, smooth))
    rise = jnp.where(may_jump(strata), jumping, smooth)
    return jnp.where(_is_sampled(strata), jnp.clip(strata.ceiling - rows.mean, 0, rise), 0)


def _rise_with_unseen_row(strata: Strata, error: jax.Array, tail: jax.Array) -> jax.Array:
    """Add a row at the ceiling, weight the rows at random, and match a beta law to their mean.

    For independent rows that are 0 or 1, this is exactly the Clopper–Pearson bound.
    """
    usable = may_jump(strata)
    span = jnp.where(usable, strata.ceiling - strata.floor, 1)
    count = jnp.maximum(strata.rows.size, 1)
    below = jnp.where(usable, jnp.maximum(strata.rows.mean - strata.floor, 0) / span, 0)
    gap = jnp.where(usable, jnp.maximum(strata.ceiling - strata.rows.mean, 0) / span, 1)
    # Sums over the count + 1 rows: of the response, of its gap, and of its squared deviation.
    ones, gaps = count * below + 1, count * gap
    squares = (error / span * count) ** 2 * (1 - 1 / count) + gap**2 * count / (count + 1)
    size = divide(ones * (gaps / (count + 1)), squares, 1.0) * (count + 2) - 1
    a, b = (jnp.clip(size * (part / (count + 1)), 0.5, 1e18) for part in (ones, gaps))
    matched = gap / (count + 1) + beta_rise(a, b, tail)
    return span * jnp.maximum(matched, -gap * jnp.expm1(jnp.log(tail) / count))


def _mirrored(strata: Strata) -> Strata:
    """The strata of minus the response, whose upper bound is minus the lower bound."""
    rows = strata.rows
    return strata._replace(
        rows=rows._replace(
            total=-rows.total, smallest=-rows.largest, largest=-rows.smallest, third=-rows.third
        ),
        skewness=-strata.skewness,
        floor=-strata.ceiling,
        ceiling=-strata.floor,
    )


def _status(strata: Strata, value: jax.Array) -> jax.Array:
    unseen = divide(strata.ceiling - strata.rows.mean, strata.rows.size)
    doubt = _in_quadrature(
        strata, jnp.hypot(strata.std_error, jnp.where(may_jump(strata), unseen, 0))
    )
    status = jnp.where(doubt > _DOUBTFUL * value, Status.FEW_SAMPLES, Status.OK)
    return jnp.where((value == 0) & _is_sampled(strata).any(), Status.NO_FAILURES, status)


def _is_sampled(strata: Strata) -> jax.Array:
    return ~strata.exact & (strata.probability > 0)


def _in_quadrature(strata: Strata, widths: jax.Array) -> jax.Array:
    """The root sum of squares of the weighted widths, scaled so that no square underflows."""
    weighted = jnp.where(strata.probability > 0, strata.probability * widths, 0)
    largest = weighted.max(-1)
    return largest * jnp.sqrt((divide(weighted, largest[..., None]) ** 2).sum(-1))
