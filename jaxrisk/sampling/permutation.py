"""A random permutation of range(size) that is evaluated one entry at a time, with no sort.

The indices are laid in a nearly square grid whose last line may be short. A round rotates each
column by a hash of its number, then each line by a hash of its number, then the whole range.
Each step is a bijection at any size, so no value is rejected and the size may be traced. The
hashes are multiply-shift, which is pairwise independent: pairs of rows are what the variance of a
Latin hypercube depends on. The last rotation is uniform, so every entry is too, exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrisk.numerics.random import Seed, threefry

_ROUNDS = 5
_ONE, _HALF = np.uint32(1), np.uint32(16)


class Shuffle(NamedTuple):
    """The keys of some permutations. Their leading axis is the round."""

    columns: Seed  # multiplier and addend
    lines: Seed
    turn: jax.Array


def shuffle(seed: Seed, size: jax.Array) -> Shuffle:
    """Draw a permutation for each entry of `seed`. `size` is uint32, at most 2**31."""
    address = np.arange(3 * _ROUNDS, dtype=np.uint32).reshape(3, _ROUNDS, *[1] * seed[0].ndim)
    high, low = threefry(seed, address, 1)
    return Shuffle((high[0], low[0]), (high[1], low[1]), _below((high[2], low[2]), size))


def permute(index: jax.Array, size: jax.Array, keys: Shuffle) -> jax.Array:
    """Where the uint32 `index` goes. All arguments broadcast."""
    digits = np.uint32(32) - lax.clz(size - _ONE)
    for step in range(_ROUNDS):
        # A small grid mixes slowly along its short side, so the rounds take turns in shape.
        shift = (digits + np.uint32(step % 2)) >> _ONE
        width = _ONE << shift
        full_lines, remainder = size >> shift, size & (width - _ONE)
        line, column = index >> shift, index & (width - _ONE)
        height = jnp.where(column < remainder, full_lines + _ONE, full_lines)
        line = _rotate(line, _hash(column, keys.columns, step, height), height)
        length = jnp.where(line < full_lines, width, remainder)
        column = _rotate(column, _hash(line, keys.lines, step, length), length)
        index = _rotate((line << shift) | column, keys.turn[step], size)
    return index


def _hash(value: jax.Array, key: Seed, step: int, limit: jax.Array) -> jax.Array:
    return (((value * key[0][step] + key[1][step]) >> _HALF) * limit) >> _HALF


def _rotate(value: jax.Array, turn: jax.Array, size: jax.Array) -> jax.Array:
    # Where the sum is below `size`, the difference wraps round to a huge number.
    return jnp.minimum(value + turn, value + turn - size)


def _below(bits: Seed, limit: jax.Array) -> jax.Array:
    """floor(limit × bits / 2**64), without the 64-bit integers that JAX may have switched off."""
    low = bits[0] * limit
    carry = low + _high_product(bits[1], limit) < low
    return _high_product(bits[0], limit) + carry.astype(np.uint32)


def _high_product(first: jax.Array, second: jax.Array) -> jax.Array:
    mask = np.uint32(0xFFFF)
    a, b, c, d = first >> _HALF, first & mask, second >> _HALF, second & mask
    middle = a * d + ((b * d) >> _HALF)
    return a * c + (middle >> _HALF) + (((middle & mask) + b * c) >> _HALF)
