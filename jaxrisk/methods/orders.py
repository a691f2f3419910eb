"""What the methods that draw an order of failures share: blocks, addresses and statistics."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.methods.base import Plan, TooFewRuns
from jaxrisk.methods.blocks import block_rows
from jaxrisk.numerics.arrays import ceil_divide, choose
from jaxrisk.numerics.random import Seed, threefry
from jaxrisk.results.evidence import Evidence, Strata
from jaxrisk.results.tally import Tally
from jaxrisk.systems.structure import DEAD, IMMORTAL, Structure

_FEW_BLOCKS = 32  # they end within milliseconds


class Layout(eqx.Module):
    """Independent units in blocks. A unit is one run, or a run and its antithetic partner."""

    units: int = eqx.field(static=True)
    runs: int = eqx.field(static=True)  # in a unit
    rows: int = eqx.field(static=True)  # units in a block: a power of two, or all of them

    @staticmethod
    def of(n: int, runs: int, width: int, allocation: Any) -> "Layout":
        if allocation is not None:
            raise ValueError(
                f"a system has no strata or levels to share n among: leave out allocation, "
                f"got {allocation!r}"
            )
        if n < 2 * runs:
            raise TooFewRuns(n, 2 * runs, "a standard error")
        units, most = n // runs, max(block_rows(width) // runs, 2)
        return Layout(units, runs, units if units <= most else 1 << (most.bit_length() - 1))

    @property
    def blocks(self) -> int:
        return ceil_divide(self.units, self.rows)

    def used(self, index: jax.Array) -> jax.Array:
        last = self.units - (self.blocks - 1) * self.rows
        return (index < self.blocks - 1) | (np.arange(self.rows) < last)

    def numbers(self, index: jax.Array) -> jax.Array:
        """The low 32 bits of each unit's number."""
        return index.astype(np.uint32) * np.uint32(self.rows) + np.arange(
            self.rows, dtype=np.uint32
        )

    def bits(self, seed: Seed, stream: int, index: jax.Array, size: int) -> Seed:
        """64 bits for each (component, unit) of a block, from stream 0 or 1."""
        high = index.astype(np.uint32) >> np.uint32(33 - self.rows.bit_length())
        columns = stream * size + np.arange(size, dtype=np.uint32)[:, None]
        return threefry(seed, self.numbers(index), high * np.uint32(2 * size) + columns)


class Statistics(NamedTuple):
    units: Tally
    invalid: jax.Array
    witness: Any = None  # the component states at which a function gave no number
    counts: Any = None  # for the signature

    @staticmethod
    def of(values: jax.Array, used: jax.Array, **rest: Any) -> "Statistics":
        """From the responses of (run, unit)."""
        bad = ~jnp.isfinite(values) & used
        tally = Tally.of(values.mean(0)[None], used & ~bad.any(0))
        return Statistics(tally, bad.sum(dtype=values.dtype), **rest)


class OrderPlan(Plan):
    layout: Layout
    n: int = eqx.field(static=True, init=False)
    blocks: int = eqx.field(static=True, init=False)

    def __post_init__(self) -> None:
        self.n, self.blocks = self.layout.units * self.layout.runs, self.layout.blocks

    @property
    def runs_are_cheap(self) -> bool:  # type: ignore[override]
        return self.blocks <= _FEW_BLOCKS

    def merge(self, first: Statistics, second: Statistics) -> Statistics:
        return Statistics(
            first.units.merge(second.units),
            first.invalid + second.invalid,
            choose(first.invalid > 0, first.witness, second.witness),
            jax.tree.map(jnp.add, first.counts, second.counts),
        )

    def evidence_of(
        self, statistics: Statistics, floor: Any, ceiling: Any, **rest: Any
    ) -> Evidence:
        """For a response that can jump anywhere between two proven limits."""
        units = statistics.units
        strata = Strata.from_rows(
            units,
            floor=jnp.minimum(floor, units.smallest),  # the limits hold up to rounding
            ceiling=jnp.maximum(ceiling, units.largest),
            stepped=jnp.isfinite(ceiling - floor),
            exact=floor >= ceiling,
        )
        rest |= {"invalid": statistics.invalid, "witness": statistics.witness}
        return Evidence(strata, runs_a_row=self.layout.runs, **rest)

    def explain(self, evidence: Evidence) -> Exception:
        return ValueError(
            "a failure probability is NaN or outside [0, 1]; if it depends on an environment, "
            "that may be so only in a far tail"
        )


def free_life(bits: jax.Array) -> jax.Array:
    return jnp.clip(bits, DEAD + np.uint32(1), IMMORTAL - np.uint32(1))


def settled(structure: Structure, may_work: Any, may_fail: Any, ceiling: Any) -> tuple[Any, Any]:
    """A floor and a ceiling that are equal if the certain components alone decide the outcome."""
    at_best, at_worst = structure._works(jnp.stack([may_work, ~may_fail], 1))
    return ~at_best * jnp.ones_like(ceiling), jnp.where(at_worst, 0, jnp.where(at_best, ceiling, 1))
