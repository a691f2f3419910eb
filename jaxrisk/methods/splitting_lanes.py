"""Many runs of a process through a few lanes, which are refilled as their runs end.

Every run is followed to its end and its random numbers depend only on its own address, so the
number of lanes and the order of refills change nothing, and short runs are not favoured.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrisk.models.process import Process
from jaxrisk.numerics.arrays import float_type
from jaxrisk.numerics.random import Seed, threefry

_STRIDE = 8  # steps between looks at the lanes
_BUSY = 0.7  # the share of lanes still moving at which the others are refilled
NOWHERE = np.iinfo(np.int32).max  # a slot that scatters drop


class Starts(NamedTuple):
    """Runs that are ready to go. Every leaf has the runs first."""

    slot: jax.Array  # where to record the end; it also addresses the random numbers
    state: Any
    wanted: jax.Array  # false for a place in the queue that holds no run


class Ends(NamedTuple):
    """How runs ended. Every leaf has the slots first."""

    peak: jax.Array  # the highest importance; −inf if the step cap cut the run short
    state: Any


class _Lanes(NamedTuple):
    """The runs under way. Every leaf has the lanes last."""

    slot: jax.Array
    state: Any
    peak: jax.Array
    age: jax.Array


def run_queue(
    process: Process,
    seed: Seed,
    fetch: Callable[[jax.Array], Starts],
    count: jax.Array,
    threshold: jax.Array,
    ends: Ends,
    lanes: int,
    allowance: Any,
) -> tuple[Ends, jax.Array, jax.Array]:
    """Follow the runs `fetch(0..count − 1)` until each reaches `threshold` or stops.

    Returns the ends, the steps taken, and whether all runs ended within `allowance` steps.
    """
    height, stopped = jax.vmap(process._height, -1), jax.vmap(process.stopped, -1)
    step = jax.vmap(process._next, -1, -1)

    def undecided(state: Any, peak: jax.Array) -> jax.Array:
        return (peak < threshold) & ~stopped(state)

    def moving(run: _Lanes) -> jax.Array:
        return undecided(run.state, run.peak) & (run.age < process.max_steps)

    def move(run: _Lanes, word: jax.Array) -> _Lanes:
        live = moving(run)
        state = _choose(live, step(run.state, _uniform(word)), run.state)
        peak = jnp.maximum(run.peak, height(state))
        return run._replace(state=state, peak=peak, age=run.age + live)

    def words(run: _Lanes) -> Seed:
        # A run that is still moving has an even age here, so no address is used twice.
        first = (run.age >> 1).astype(np.uint32) * np.uint32(process.draws)
        return threefry(seed, run.slot, first + np.arange(process.draws, dtype=np.uint32)[:, None])

    def pair(_: Any, carry: tuple[_Lanes, Seed]) -> tuple[_Lanes, Seed]:
        run, (first, second) = carry
        run = move(move(run, first), second)
        return run, words(run)

    def stride(carry: Any) -> Any:
        both, _, strides = carry
        both = lax.fori_loop(0, _STRIDE // 2, pair, both)
        return both, moving(both[0]).sum(dtype=np.int32), strides + 1

    def cycle(carry: tuple[_Lanes, Ends, Any, Any, Any]) -> tuple[_Lanes, Ends, Any, Any, Any]:
        run, ends, taken, steps, _ = carry
        idle = ~moving(run)
        places = taken + _ranks(idle)
        fresh = fetch(jnp.minimum(places, count - 1))
        wanted = fresh.wanted & (places < count)
        state = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), fresh.state)
        slot, peak = (
            jnp.where(wanted, fresh.slot, NOWHERE),
            jnp.where(wanted, height(state), jnp.inf),
        )
        run = _choose(idle, _Lanes(slot, state, peak, jnp.zeros_like(slot)), run)
        taken = jnp.minimum(places[-1] + idle[-1], count)

        # A refill costs as much as several steps, so it waits until enough lanes are idle.
        enough = jnp.where(taken < count, int(_BUSY * lanes), 0)
        affordable = jnp.maximum((allowance - steps) / (_STRIDE * lanes) - 1, 0)
        before = run.age
        (run, _), busy, _ = lax.while_loop(
            lambda carry: (carry[1] > enough) & (carry[2] <= affordable),
            stride,
            ((run, words(run)), jnp.int32(lanes), jnp.zeros((), float_type())),
        )
        peak = jnp.where(undecided(run.state, run.peak), -jnp.inf, run.peak)
        ended = Ends(peak, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), run.state))
        # Runs still under way are written too, which is cheaper than picking out the others.
        ends = jax.tree.map(lambda all, new: put(all, run.slot, new), ends, ended)
        steps += (run.age - before).astype(float_type()).sum()
        return run, ends, taken, steps, (busy > 0) | (taken < count)

    def unfinished(carry: tuple[_Lanes, Ends, Any, Any, Any]) -> jax.Array:
        return carry[4] & (carry[3] + _STRIDE * lanes <= allowance)

    zeros = jnp.zeros(lanes, np.int32)
    empty = _Lanes(
        zeros + NOWHERE,
        jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[1:], lanes), leaf.dtype), ends.state),
        jnp.full(lanes, jnp.inf, float_type()),
        zeros,
    )
    first = empty, ends, jnp.int32(0), jnp.zeros((), float_type()), count > 0
    _, ends, _, steps, more = lax.while_loop(unfinished, cycle, first)
    return ends, steps, ~more


def put(array: jax.Array, slots: jax.Array, values: jax.Array) -> jax.Array:
    return array.at[slots].set(values, mode="drop", wrap_negative_indices=False)


def _ranks(flags: jax.Array) -> jax.Array:
    """How many flags are set before each one."""
    return jnp.cumsum(flags, axis=0, dtype=np.int32) - flags


def _choose(flags: jax.Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flags, a, b), first, second)


def _uniform(word: jax.Array) -> jax.Array:
    middle = (word.astype(float_type()) + 0.5) * 2.0**-32
    return jnp.minimum(middle, 1 - np.finfo(float_type()).epsneg)
