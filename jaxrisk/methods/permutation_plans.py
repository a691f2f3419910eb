"""The runs of `Permutation`, for a system and for a real-valued function."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrisk.methods.orders import Layout, OrderPlan, Statistics, free_life, settled
from jaxrisk.numerics.arrays import namespace, real
from jaxrisk.numerics.binomial import upper_tails
from jaxrisk.numerics.random import Seed, fraction, seed_of
from jaxrisk.numerics.staging import computed_once
from jaxrisk.results.evidence import Evidence
from jaxrisk.results.signature import GROUPS, Signature
from jaxrisk.systems.components import Components, FirstStage, Independent
from jaxrisk.systems.function import failure_moments
from jaxrisk.systems.structure import DEAD, IMMORTAL, Structure, count, is_free, lightest_cut
from jaxrisk.systems.system import Performance

_ORDER, _FIRST_STAGE = 0, 1  # streams


class _Tables(NamedTuple):
    seed: Seed
    most: Any  # the number of components in play that the table's first line is for
    table: jax.Array  # (how many fewer are in play, failures)
    error: Any


class _PermutationPlan(OrderPlan):
    first: FirstStage | None
    law: Components  # of the components that the first stage leaves in play

    def _pmfs(self, key: jax.Array, size: int) -> _Tables:
        """The law of the number of failures, for each number in play that can be drawn."""
        if self.first is None:
            counts = self.law._counts(size, size)
            return _Tables(seed_of(key), size, counts.pmf[None], counts.error)
        # By Hoeffding's inequality the number strays further with probability below 4e-22.
        reach = math.ceil(5 * math.sqrt(size))
        expected = jnp.where(self.first.reliable, self.first.chance, 1 - self.first.chance).sum()
        most = jnp.clip(expected.astype(np.int32) + reach + 1, 0, size)
        counts, failed = self.law._counts(size, most), real(np.arange(size + 1))

        def drop_one(pmf: jax.Array, among: jax.Array) -> tuple[jax.Array, jax.Array]:
            fewer = pmf * jnp.maximum(among - failed, 0) + jnp.roll(pmf * failed, -1)
            return jnp.where(among > 0, fewer / jnp.maximum(among, 1), pmf), pmf

        numbers = real(most - np.arange(min(2 * reach + 2, size + 1)))
        return _Tables(seed_of(key), most, lax.scan(drop_one, counts.pmf, numbers)[1], counts.error)

    def _lives(self, state: _Tables, index: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
        """The lives, as (component, run × unit), and each row's line of the table."""

        def paired(word: jax.Array) -> jax.Array:
            # Flipping every bit reverses the order, and turns a uniform u into 1 − u.
            return jnp.concatenate([word, ~word], 1) if self.layout.runs == 2 else word

        bits = functools.partial(self.layout.bits, state.seed, index=index, size=size)
        lives = paired(computed_once(lambda: free_life(bits(_ORDER)[0])))
        if self.first is None:
            return lives, jnp.zeros_like(lives[0], np.int32)
        high, low = map(paired, computed_once(lambda: bits(_FIRST_STAGE)))
        hit = fraction((high, low)) <= self.first.chance[:, None]
        reliable = self.first.reliable[:, None]
        lives = jnp.where(hit == reliable, lives, jnp.where(reliable, IMMORTAL, DEAD))
        return lives, jnp.clip(state.most - count(is_free(lives)), 0, len(state.table) - 1)


class SystemPlan(_PermutationPlan):
    structure: Structure
    least: Any  # no critical number is smaller
    greatest: Any  # and, without a first stage, none is larger

    @staticmethod
    def of(layout: Layout, first: Any, law: Components, structure: Structure) -> "SystemPlan":
        cut, path = structure._smallest_sets()
        if first is not None:
            xp, never = namespace(*first), first.chance == 0
            # A component that may be down from the start adds nothing to a critical number.
            weights = xp.where(first.reliable, xp.where(never, np.inf, 1.0), 1.0 * never)
            cut = lightest_cut(structure, weights)
        xp = namespace(cut, path)
        least, greatest = (
            xp.asarray(xp.clip(xp.ceil(x), 0, structure.size + 1), np.int32)
            for x in (cut, structure.size + 1 - path)
        )
        return SystemPlan(layout, first, law, structure, least, greatest)

    def start(self, key: jax.Array) -> _Tables:
        state = self._pmfs(key, self.structure.size)
        return state._replace(table=upper_tails(state.table))

    def block(self, state: _Tables, index: jax.Array) -> Statistics:
        lives, line = self._lives(state, index, self.structure.size)
        critical = self.structure._critical(lives)
        shape, used, counts = (self.layout.runs, -1), self.layout.used(index), None
        if self.first is None:
            group = (self.layout.numbers(index) % GROUPS).astype(np.int32)
            counts = jnp.zeros((GROUPS, self.structure.size + 2), np.uint32)
            counts = counts.at[group, critical.reshape(shape)].add(used.astype(np.uint32))
        return Statistics.of(state.table[line, critical].reshape(shape), used, counts=counts)

    def finish(self, state: _Tables, statistics: Statistics) -> Evidence:
        floor, ceiling = state.table[0, self.greatest], state.table[0, self.least]
        if self.first is not None:
            reliable, chance = self.first
            mortal = state.table[0, 1] > 0
            may_fail = jnp.where(reliable, (chance > 0) & mortal, (chance > 0) | mortal)
            floor, ceiling = settled(self.structure, reliable | (chance < 1), may_fail, ceiling)
        unequal = self.first is not None and isinstance(self.law, Independent)
        return self.evidence_of(
            statistics,
            floor,
            ceiling,
            signature=Signature(statistics.counts) if self.first is None else None,
            unresolved=lax.stop_gradient(state.error * statistics.units.mean[0]),
            rare_remedy="raise n" + ", or try Evolution()" * unequal,
        )


class PerformancePlan(_PermutationPlan):
    model: Performance

    def start(self, key: jax.Array) -> _Tables:
        return self._pmfs(key, self.model.size)

    def block(self, state: _Tables, index: jax.Array) -> Statistics:
        lives, line = self._lives(state, index, self.model.size)

        def add(sums: tuple[jax.Array, jax.Array], step: Any) -> tuple[tuple, None]:
            (total, spoiled_at), (moment, weights) = sums, step
            value, weight = self.model._value(lives > moment), weights[line]
            # A state that cannot occur may have no value.
            value = jnp.where(jnp.isfinite(value) | (weight != 0), value, 0)
            return (
                total + weight * value,
                jnp.where(jnp.isfinite(total), moment, spoiled_at),
            ), None

        start = jnp.zeros_like(lives[0], state.table.dtype), jnp.zeros_like(lives[0])
        total, spoiled_at = lax.scan(add, start, (failure_moments(lives), state.table.T))[0]
        used = self.layout.used(index)
        row = jnp.argmax(~jnp.isfinite(total) & jnp.tile(used, self.layout.runs))
        witness = (lives[:, row] <= spoiled_at[row]).astype(np.int32)
        witness = jnp.where(jnp.isnan(state.table).any(), -1, witness)
        return Statistics.of(total.reshape(self.layout.runs, -1), used, witness=witness)

    def finish(self, state: _Tables, statistics: Statistics) -> Evidence:
        floor, ceiling, known = self.model._limits(False)
        if self.first is None:
            # Every order starts with all working and ends with none, so those terms are known.
            pmf = state.table[0]
            ends, between = (pmf[np.array([0, -1])] * self.model._ends()).sum(), pmf[1:-1].sum()
            floor, ceiling = (jnp.where(known, ends + between * x, x) for x in (floor, ceiling))
        unresolved = lax.stop_gradient(state.error * jnp.abs(statistics.units.mean[0]))
        return self.evidence_of(
            statistics, floor, ceiling, unresolved=unresolved, is_probability=False
        )

    def explain(self, evidence: Evidence) -> Exception:
        witness = np.asarray(evidence.witness)
        if (witness < 0).any():
            return super().explain(evidence)
        failed = np.flatnonzero(witness).tolist()
        return self.nan_error(evidence, f" (or an infinity) with components {failed} failed")
