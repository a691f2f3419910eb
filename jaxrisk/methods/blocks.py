"""How much work goes in one block, and the compiled loop over a plan's blocks."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrisk.methods.base import Plan
from jaxrisk.results.evidence import Evidence

FAN_IN = 64  # the most terms in one running sum

# A CPU block's few working arrays stay in a core's L2 cache; a GPU needs enough to fill it.
_NUMBERS = {"cpu": 2**15, "other": 2**23}
_LEAST_ROWS = 64


def block_rows(width: int) -> int:
    """The rows in one block on the present back end, where a row holds `width` numbers."""
    numbers = _NUMBERS.get(jax.default_backend(), _NUMBERS["other"])
    return max(numbers // max(width, 2), _LEAST_ROWS)


def run_plan(plan: Plan, key: jax.Array) -> Evidence:
    """The whole of a plan, as one traceable computation."""
    return run_blocks(plan, plan.start(key))


def run_blocks(plan: Plan, state: Any) -> Evidence:
    """All of a plan that follows its start."""
    if plan.blocks == 1:
        return plan.finish(state, plan.block(state, jnp.int32(0)))
    return plan.finish(state, fold(plan, state, plan.blocks))


# The steps of a plan as plain functions, which `jit` can share among all kinds of plan.
def start(plan: Plan, key: jax.Array) -> Any:
    return plan.start(key)


def merge(plan: Plan, first: Any, second: Any) -> Any:
    return plan.merge(first, second)


def finish(plan: Plan, state: Any, statistics: Any) -> Evidence:
    return plan.finish(state, statistics)


def fold(plan: Plan, state: Any, count: int, first: Any = 0) -> Any:
    """Merge `count` blocks, from `first` on, in a compiled loop. Those past the last are skipped.

    The loops nest, so that float32 sums stay accurate over any number of blocks. A block is
    computed again in the backward pass, so `grad` keeps nothing of it.
    """
    depth = next(d for d in itertools.count(1) if FAN_IN**d >= count)
    fan_in = next(f for f in itertools.count(1) if f**depth >= count)
    all_wanted = isinstance(first, int) and first + fan_in**depth <= min(first + count, plan.blocks)
    first = jnp.asarray(first, jnp.int32)
    block = jax.jit(lambda index: plan.block(state, index))  # so that it is traced only once
    empty = jax.tree.map(jnp.zeros_like, block.eval_shape(first))

    @jax.checkpoint
    def leaf(position: jax.Array) -> Any:
        if all_wanted:
            return block(first + position)
        wanted = (position < count) & (first + position < plan.blocks)
        return lax.cond(wanted, block, lambda _: empty, first + position)

    def merged(level: int, position: jax.Array) -> Any:
        def step(total: Any, offset: jax.Array) -> tuple[Any, None]:
            return plan.merge(total, merged(level - 1, position * fan_in + offset)), None

        if level == 0:
            return leaf(position)
        return lax.scan(step, empty, jnp.arange(fan_in, dtype=jnp.int32))[0]

    return merged(depth, jnp.int32(0))
