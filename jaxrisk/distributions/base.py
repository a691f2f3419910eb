"""What every distribution on the real line offers, and the hooks that a family fills in."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrisk.numerics import checks, normal, random
from jaxrisk.numerics.arrays import float_type, is_traced
from jaxrisk.sampling.points import Points

Shape = int | Sequence[int]


class Distribution(eqx.Module):
    """The law of one real quantity.

    Every method works elementwise, keeps its relative accuracy in both tails, and is
    differentiable in its argument and in the parameters. NaN in gives NaN out.

    Example:
        >>> strength = Normal(mean=10, std=1)
        >>> print(f"{strength.cdf(0):.3g}")
        7.62e-24
    """

    _is_discrete: ClassVar[bool] = False

    def cdf(self, x: ArrayLike) -> jax.Array:
        """P(X ≤ x)."""
        return self._working()._probability(real(x), upper=False)

    def sf(self, x: ArrayLike) -> jax.Array:
        """P(X > x), with the digits that `1 - cdf(x)` would lose."""
        return self._working()._probability(real(x), upper=True)

    def ppf(self, probability: ArrayLike) -> jax.Array:
        """The least x with P(X ≤ x) ≥ `probability`. NaN outside [0, 1]."""
        return self._working()._inverse(real(probability), from_above=False)

    def isf(self, probability: ArrayLike) -> jax.Array:
        """The least x with P(X > x) ≤ `probability`. NaN outside [0, 1]."""
        return self._working()._inverse(real(probability), from_above=True)

    def logpdf(self, x: ArrayLike) -> jax.Array:
        """The log of the density, or of the mass for a discrete law. −inf outside the support."""
        x, law = real(x), self._working()
        low, high = law._support()
        inside, safe = law._interior(x)
        edge = lax.stop_gradient(law)._log_density(lax.stop_gradient(x))
        on_edge = jnp.isfinite(x) & ((x == low) | (x == high)) & ~jnp.isnan(edge)
        return jnp.where(inside, law._log_density(safe), jnp.where(on_edge, edge, -jnp.inf))

    def sample(self, key: jax.Array, shape: Shape = ()) -> jax.Array:
        """Independent draws, as an array of the given shape."""
        shape = as_shape(shape)
        return self._transform(random_points(key, 1, math.prod(shape))[0]).reshape(shape)

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        listed = ", ".join(f"{name}={show(value)}" for name, value in values.items())
        return f"{type(self).__name__}({listed})"

    def _transform(self, points: Points) -> jax.Array:
        """The value at each coordinate."""
        tails = points.tails
        return self._working()._quantile(jnp.abs(tails), jnp.signbit(tails))

    def _tail(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The smaller of cdf(x) and sf(x), and whether it is sf(x)."""
        below, above = self.cdf(x), self.sf(x)
        upper = above < below
        return jnp.where(upper, above, below), upper

    def _score(self, x: jax.Array) -> jax.Array:
        """Φ⁻¹(cdf(x)): infinite, with derivative 0, beyond the support."""
        tail, upper = self._tail(x)
        beyond = tail < np.finfo(tail.dtype).tiny
        score = jnp.where(beyond, -jnp.inf, normal.score_from_tail(jnp.where(beyond, 0.5, tail)))
        return jnp.where(upper, -score, score)

    def _support(self) -> tuple[Any, Any]:
        return -np.inf, np.inf

    @abc.abstractmethod
    def _mass(self, x: jax.Array, upper: bool) -> jax.Array:
        """sf(x) if `upper`, otherwise cdf(x), for x strictly inside the support."""

    @abc.abstractmethod
    def _quantile(self, tail: jax.Array, upper: jax.Array) -> jax.Array:
        """The x with `tail` ≤ 1/2 above it where `upper`, and below it elsewhere."""

    @abc.abstractmethod
    def _log_density(self, x: jax.Array) -> jax.Array:
        """For x in the support. NaN on its edge stands for −inf."""

    def _working(self) -> Any:
        """This law with its parameters as JAX arrays in the working precision."""
        return jax.tree.map(real, self)

    def _interior(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Where x is strictly inside the support (or NaN), and x with the rest moved inside.

        A formula that saw the rest would put NaN into derivatives, even if its value were dropped.
        """
        low, high = self._support()
        inside = ~((x <= low) | (x >= high))
        margin = jnp.minimum(1.0, (high - low) / 2)
        anchor = jnp.clip(0.0, low + margin, high - margin)
        return inside, jnp.where(inside, x, lax.stop_gradient(anchor))

    def _probability(self, x: jax.Array, upper: bool) -> jax.Array:
        inside, safe = self._interior(x)
        mass = self._mass(safe, upper)
        return jnp.where(inside, jnp.where(mass > 1, 1, mass), (x >= self._support()[1]) != upper)

    def _inverse(self, probability: jax.Array, from_above: bool) -> jax.Array:
        far = probability > 0.5
        tail, upper = jnp.where(far, 1 - probability, probability), far != from_above
        low, high = self._support()
        edge = jnp.where(tail == 0, jnp.where(upper, high, low), jnp.nan)
        return jnp.where(tail > 0, self._quantile(jnp.where(tail > 0, tail, 0.25), upper), edge)


def real(x: Any) -> jax.Array:
    return jnp.asarray(x, float_type())


def show(value: Any) -> str:
    """A parameter as it would be typed, or the shape of an array."""
    if isinstance(value, Distribution) or is_traced(value):
        return repr(value)
    return f"{value:.12g}" if np.ndim(value) == 0 else f"<array of shape {np.shape(value)}>"


def as_shape(shape: Shape) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    return tuple(checks.whole("shape", size, least=0) for size in sizes)


def random_points(key: jax.Array, columns: int, rows: int) -> Points:
    """Independent uniform coordinates."""
    seed = random.seed_of(checks.typed_key(key))
    high, low = random.threefry(seed, jnp.arange(rows), jnp.arange(columns)[:, None])
    return Points(jnp.where(low & 1, -0.5, 0.5) * random.fraction((high, low)))
