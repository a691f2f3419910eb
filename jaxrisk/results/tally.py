"""Mergeable moments of a response."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxrisk.numerics.arrays import divide, namespace


class Tally(NamedTuple):
    """The count, sum, extremes and central moments of some values; all zeros when empty.

    The central sums are in units of `scale`, so values of 1e-30 keep their spread in float32.
    Only `total` carries derivatives. It merges linearly, so `grad` stores nothing per block.
    """

    size: jax.Array
    total: jax.Array
    smallest: jax.Array
    largest: jax.Array
    second: jax.Array  # Σ ((y − mean) / scale)²
    third: jax.Array  # Σ ((y − mean) / scale)³

    @property
    def mean(self) -> jax.Array:
        return divide(self.total, self.size)

    @property
    def scale(self) -> jax.Array:
        return namespace(self.largest).maximum(abs(self.smallest), abs(self.largest))

    @staticmethod
    def of(values: jax.Array, weights: jax.Array | bool = True) -> "Tally":
        """Tally the last axis. `weights` is a mask, or how many times each value occurred."""
        size = jnp.broadcast_to(weights, values.shape).astype(values.dtype)
        values = jnp.where(size > 0, values, 0)
        fixed, zero = lax.stop_gradient(values), jnp.zeros_like(values)
        return Tally(size, size * values, fixed, fixed, zero, zero).collapse()

    def collapse(self, axis: int = -1) -> "Tally":
        """Merge along an axis."""
        axis = axis % self.size.ndim - self.size.ndim
        return self._combine(
            lambda x: x.sum(axis), lambda x: x.max(axis), lambda x: jnp.expand_dims(x, axis)
        )

    def scatter(self, segments: jax.Array, count: int) -> "Tally":
        """Merge the entries of the first axis into `count` segments."""

        def into(x: jax.Array, start: float) -> Any:
            return jnp.full((2, count, *x.shape[2:]), start, x.dtype).at[:, segments]

        return self._combine(
            lambda x: into(x, 0).add(x), lambda x: into(x, -jnp.inf).max(x), lambda x: x[segments]
        )

    def merge(self, other: "Tally") -> "Tally":
        """Merge entry by entry."""
        return jax.tree.map(lambda *pair: jnp.stack(pair), self, other)._combine(
            lambda x: x[:, 0] + x[:, 1], lambda x: jnp.maximum(x[:, 0], x[:, 1]), lambda x: x[None]
        )

    def _combine(self, add: Callable, highest: Callable, spread: Callable) -> "Tally":
        """`add` and `highest` take two fields at once, since each reduction is compiled apart."""
        filled = self.size > 0
        size, total = add(jnp.stack([self.size, self.total]))
        size = lax.stop_gradient(size)
        ends = highest(jnp.where(filled, jnp.stack([-self.smallest, self.largest]), -jnp.inf))
        smallest, largest = jnp.where(size > 0, -ends[0], 0), jnp.where(size > 0, ends[1], 0)
        unit = spread(divide(1.0, jnp.maximum(jnp.abs(smallest), jnp.abs(largest))))
        shift = lax.stop_gradient(self.mean - spread(divide(total, size))) * unit
        shift, ratio = jnp.where(filled, shift, 0), self.scale * unit
        second = self.second * ratio**2
        third = self.third * ratio**3 + shift * (3 * second + self.size * shift**2)
        second, third = add(jnp.stack([second + self.size * shift**2, third]))
        return Tally(size, total, smallest, largest, second, third)
