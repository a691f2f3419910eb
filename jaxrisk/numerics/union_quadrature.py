"""P(some Zᵢ ≤ its limit) for two or three correlated standard normals, by quadrature.

Along the path tR from independence to the correlation R, Plackett's identity gives

    P(t = 1) = P(t = 0) − ∫₀¹ Σ ρᵢⱼ φ₂(hᵢ, hⱼ; tρᵢⱼ) P(Zₖ > hₖ | Zᵢ = hᵢ, Zⱼ = hⱼ) dt,

summed over the pairs. P(t = 0) is at most three times the result, so nothing cancels however
small that is. See Plackett (1954), Biometrika 41, 351–360.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrisk.numerics import coefficients, normal
from jaxrisk.numerics.elementary import polynomial

NODES = 26
_CROWDING = 5
_PAIRS = ((0, 1, 2), (0, 2, 1), (1, 2, 0))  # a pair, and the third variable


def _path(gap: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The nodes, as 1 − t, and the weights of a Gauss rule that crowds towards t = 1 + gap.

    The path's matrix turns singular at about that point.
    """
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    gap = lax.stop_gradient(gap)
    low, high = gap ** (1 / _CROWDING), (1 + gap) ** (1 / _CROWDING)
    root = low + (high - low) * (nodes + 1) / 2
    weights = (high - low) * weights / 2 * _CROWDING * root ** (_CROWDING - 1)
    return jnp.maximum(root**_CROWDING - gap, 0), weights


def _pair(rho: jax.Array, back: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The correlation at t = 1 − back, and 1 less its square."""
    moved = back * rho
    return rho - moved, (1 - rho + moved) * (1 + rho - moved)


def _exponent(first: jax.Array, second: jax.Array, rho: jax.Array, scale: jax.Array) -> jax.Array:
    return scale * (first - rho * second) ** 2 - 0.5 * second**2


def overlap(limits: jax.Array, correlation: jax.Array) -> jax.Array:
    """P(t = 0) − P(t = 1) for (variable, row) limits."""
    limits = jnp.clip(limits, -normal.FARTHEST, normal.FARTHEST)
    return (_two if len(limits) == 2 else _three)(list(limits), correlation)


def _two(limits: list[jax.Array], correlation: jax.Array) -> jax.Array:
    target = correlation[0, 1]
    back, weights = _path(1 - jnp.abs(target))
    rho, free = _pair(target, back)

    def add(total: jax.Array, node: Any) -> tuple[jax.Array, None]:
        weight, rho, scale = node
        return total + weight * jnp.exp(_exponent(limits[0], limits[1], rho, scale)), None

    nodes = weights * target / (2 * math.pi * jnp.sqrt(free)), rho, -0.5 / free
    return lax.scan(add, jnp.zeros_like(limits[0]), nodes)[0]


def _three(limits: list[jax.Array], correlation: jax.Array) -> jax.Array:
    first, second, third = np.array(_PAIRS).T
    # The last axis is the pair. Each has its own correlation and its members' with the third.
    own, left, right = (
        correlation[first, second],
        correlation[first, third],
        correlation[second, third],
    )
    minors = (1 - own) * (1 + own)
    determinant = minors[0] * minors[1] - (own[2] - own[0] * own[1]) ** 2
    back, weights = _path(determinant / minors.sum())  # within 3 times of the least eigenvalue
    back = back[:, None]
    (rho, free), (left, left_free), (right, _) = (_pair(r, back) for r in (own, left, right))
    on_left, on_right = left - rho * right, right - rho * left
    # Rounding can take the determinant of a nearly singular matrix to 0.
    volume = jnp.maximum(free * left_free - on_right**2, np.finfo(rho.dtype).eps * free * left_free)
    spread = lax.rsqrt(free * volume)
    weights = weights[:, None] * own / (2 * math.pi * jnp.sqrt(free))
    nodes = weights, rho, -0.5 / free, on_left * spread, on_right * spread, free * spread
    top, bottom = coefficients.TAIL[32]  # 5e-8 is ample in either precision

    def add(total: jax.Array, node: Any) -> tuple[jax.Array, None]:
        weight, rho, scale, on_left, on_right, on_third = node
        for pair, (i, j, k) in enumerate(_PAIRS):
            exponent = _exponent(limits[i], limits[j], rho[pair], scale[pair])
            score = (
                on_left[pair] * limits[i] + on_right[pair] * limits[j] - on_third[pair] * limits[k]
            )
            if pair == 0:  # φ₂ φ(score) has the exponent of φ₃, so the three pairs share it
                shared = jnp.exp(exponent - 0.5 * score**2)
            likely = score > 0
            distance = jnp.minimum(jnp.where(likely, score, -score), normal.FARTHEST)
            tail = shared * polynomial(top, distance) / polynomial(bottom, distance)
            total += weight[pair] * jnp.where(likely, jnp.exp(exponent) - tail, tail)
        return total, None

    return lax.scan(add, jnp.zeros_like(limits[0]), nodes)[0]
