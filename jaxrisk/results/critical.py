"""Critical values for confidence bounds, in NumPy on the host or in JAX inside a trace.

Bounds need beta and t quantiles at moderate levels but for counts up to 1e12, in float32 too.
SciPy's beta quantile is far off at some such counts, such as (1000, 1e11). One short quadrature
serves instead. It works on u, the logit of a beta variable less the logit of its mean, whose
density is log-concave and peaks at 0.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from jaxrisk.numerics.arrays import namespace
from jaxrisk.numerics.normal import score_from_tail

_NEWTON_STEPS = 5
_NEARLY_NORMAL = 1e6  # beyond this count only the scale of u changes, and float32 would cancel


def _logit_offset(a: Any, b: Any, tail: Any) -> Any:
    """The u that Beta(a, b) exceeds with probability `tail` < 1/2, for a, b ≥ 1/2."""
    xp = namespace(a, b, tail)
    shrink = xp.minimum(1, _NEARLY_NORMAL / xp.minimum(a, b))
    # The density is written from the side of the smaller parameter, where nothing cancels.
    side = xp.where(a <= b, 1.0, -1.0)[..., None]
    small, count = (shrink * xp.minimum(a, b))[..., None], (shrink * (a + b))[..., None]
    mean = small / count
    width = (small * (1 - mean)) ** -0.5
    steps = np.arange(-21, 15) / 7  # exp-sinh rule on (0, ∞)
    nodes = np.exp(np.pi / 2 * np.sinh(steps))
    weights = nodes * np.pi / 2 * np.cosh(steps) / 7

    def log_density(u: Any) -> Any:
        return small * side * u - count * xp.log1p(mean * xp.expm1(xp.minimum(side * u, 80)))

    def mills(u: Any, direction: Any) -> Any:
        """The mass beyond u, over the density at u."""
        grown = xp.expm1(xp.minimum(side * u, 80))
        slope = small * (1 - mean) * xp.abs(grown) / (1 + mean * grown)
        reach = 1 / (slope + 1 / width)
        beyond = xp.minimum(side * (u + direction * reach * nodes), 80) * side
        ratios = xp.exp(log_density(beyond) - log_density(u))
        return reach * (weights * ratios).sum(-1, keepdims=True)

    zero = xp.zeros_like(width)
    halves = mills(zero, np.array([-1.0, 1.0]).reshape(2, *[1] * width.ndim))
    goal = xp.log(tail[..., None] * halves.sum(0))

    def newton(_: int, u: Any) -> Any:
        ratio = mills(u, xp.ones(()))
        return u + ratio * (log_density(u) + xp.log(ratio) - goal)

    u = xp.log1p(xp.sqrt(-2 * xp.log(2 * tail[..., None])) * width)
    if xp is np:
        for step in range(_NEWTON_STEPS):
            u = newton(step, u)
    else:
        u = lax.fori_loop(0, _NEWTON_STEPS, newton, u)
    return u[..., 0] * xp.sqrt(shrink)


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
    xp, mean, rest = namespace(a, b, tail), a / (a + b), b / (a + b)
    grown = xp.expm1(xp.minimum(_logit_offset(a, b, tail), 80))
    return mean * rest * grown / (1 + mean * grown)
