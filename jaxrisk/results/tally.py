"""Mergeable moments of a response."""

from collections.abc import Callable
from typing import NamedTuple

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
        return self._combine(
            lambda x: x.sum(axis), lambda x: x.max(axis), lambda x: jnp.expand_dims(x, axis)
        )

    def scatter(self, segments: jax.Array, count: int) -> "Tally":
        """Merge the entries of the first axis into `count` segments."""
        return self._combine(
            lambda x: jax.ops.segment_sum(x, segments, count),
            lambda x: jax.ops.segment_max(x, segments, count),
            lambda x: x[segments],
        )

    def merge(self, other: "Tally") -> "Tally":
        """Merge entry by entry."""
        return jax.tree.map(lambda *pair: jnp.stack(pair), self, other).collapse(0)

    def _combine(self, add: Callable, highest: Callable, spread: Callable) -> "Tally":
        size, total, filled = add(self.size), add(self.total), self.size > 0
        smallest = jnp.where(size > 0, -highest(jnp.where(filled, -self.smallest, -jnp.inf)), 0)
        largest = jnp.where(size > 0, highest(jnp.where(filled, self.largest, -jnp.inf)), 0)
        unit = spread(divide(1.0, jnp.maximum(jnp.abs(smallest), jnp.abs(largest))))
        shift = lax.stop_gradient(self.mean - spread(divide(total, size))) * unit
        shift, ratio = jnp.where(filled, shift, 0), self.scale * unit
        second = self.second * ratio**2
        third = self.third * ratio**3 + shift * (3 * second + self.size * shift**2)
        return Tally(size, total, smallest, largest, add(second + self.size * shift**2), add(third))
