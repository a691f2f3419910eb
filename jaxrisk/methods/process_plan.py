"""What all plans for a process share: replicates that climb a list of levels."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from jaxrisk.methods.base import Plan
from jaxrisk.methods.splitting_pilot import Survey, stages_used
from jaxrisk.methods.splitting_stage import Pool
from jaxrisk.models.process import Process
from jaxrisk.numerics.arrays import Tree, choose, divide, float_type
from jaxrisk.numerics.derivatives import no_derivative
from jaxrisk.numerics.random import Seed, seed_of, threefry
from jaxrisk.results.evidence import UNSEEN, Evidence
from jaxrisk.results.status import Status
from jaxrisk.results.tally import Tally

_PILOT, _MAIN = range(2)  # the uses of the key
_RUNS, _STEPS, _SUMS = 0, 2, 7  # rows of the table of `Totals.runs` to `Totals.undecided`
_SMALLEST = {np.dtype(np.float32): 1e-35, np.dtype(np.float64): 1e-300}


def guarded(tree: Tree, n: int) -> Tree:
    """Part of a plan, closed to derivatives, once it is sure that `n` runs can be counted."""
    if n >= 2**31 and float_type() == np.float32:
        raise ValueError(f"n={n:,} is too many runs of a Process to count: enable float64")
    return no_derivative(
        tree,
        "the estimate for a Process counts the runs that fail, so its derivative would be a "
        "misleading zero: take differences between estimates, or use select_best",
    )


class Schedule(NamedTuple):
    """The work that a plan does after its pilot."""

    thresholds: Any  # (level,), padded with the target
    counts: Any  # (level,): the runs of one replicate
    replicates: Any
    longer: Any = 0  # the first blocks, this many, make one more run at each level
    allowance: Any = np.inf  # steps for each replicate; a block that needs more is thrown away


class Totals(NamedTuple):
    """The statistics of some replicates. Arrays have axis (level,) unless they are scalars."""

    estimates: Tally
    chances: Tally  # of each level, over the replicates that came to it
    runs: jax.Array
    hits: jax.Array
    steps: jax.Array
    trials: jax.Array  # the runs, less those that repeat an entry state
    arrived: jax.Array  # the sum of the replicates' probabilities of coming to the level
    capped: jax.Array  # runs that were left undecided
    undecided: jax.Array  # the sum of their probabilities
    n: jax.Array  # this and `cost` include what was thrown away
    cost: jax.Array
    invalid: jax.Array
    witness: Any


class ProcessPlan(Plan):
    """Block b follows the replicates b, b + blocks, ..., up to `width` of them, in shared lanes.

    Loops whose length is random do not batch well, so under `vmap` they are run in turn.
    """

    process: Process
    n: int = eqx.field(static=True)
    blocks: int = eqx.field(static=True)
    replicates: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)  # the most runs of one replicate at one level

    @abc.abstractmethod
    def survey(self, seed: Seed, size: Any, allowance: Any) -> Survey:
        """A pilot with passes of `size` runs that takes at most `allowance` steps."""

    @abc.abstractmethod
    def prepare(self, seed: Seed) -> tuple[Schedule, Survey | None]:
        """The schedule, and the pilot that it took, if any."""

    @abc.abstractmethod
    def conclude(self, schedule: Schedule, totals: Totals) -> dict[str, Any]:
        """The fields of `Evidence` that depend on the estimator."""

    def start(self, key: jax.Array) -> tuple[Seed, Schedule, Survey | None]:
        seed = seed_of(key)
        schedule, pilot = sequential_vmap(type(self).prepare)(self, threefry(seed, _PILOT))
        return threefry(seed, _MAIN), schedule, pilot

    def block(self, state: tuple[Seed, Schedule, Any], index: jax.Array) -> Totals:
        return sequential_vmap(ProcessPlan._climb)(self, state[0], state[1], index)

    def _climb(self, seed: Seed, schedule: Schedule, index: jax.Array) -> Totals:
        process, real = self.process, float_type()
        numbers = index + self.blocks * jnp.arange(self.width)
        wanted = numbers < schedule.replicates
        replicates = wanted.sum()
        thresholds = jnp.asarray(schedule.thresholds)
        counts = (schedule.counts + (index < schedule.longer)).astype(np.int32)
        allowance = schedule.allowance * jnp.maximum(replicates, 1)

        def stage(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            level, pool, reached, chances, table, invalid, _ = carry
            count, alive = counts[level], pool.sizes > 0
            distinct = jnp.where(level == 0, count, jnp.minimum(pool.sizes, count))
            pool, outcome = pool.advance(
                process,
                threefry(seed, index, level),
                count,
                thresholds[level],
                replicates=replicates,
                allowance=allowance - table[_STEPS].sum(),
            )
            chance = outcome.hits.astype(real) / count
            # A probability that is about to underflow is left undecided, not rounded to zero.
            faint = (outcome.hits > 0) & (reached * chance < _SMALLEST[real])
            terms = [
                alive * count,
                outcome.hits,
                outcome.steps,
                alive * distinct,
                reached,
                outcome.capped + faint,
                reached * outcome.capped / count + faint * _SMALLEST[real],
            ]
            return (
                level + 1,
                pool._replace(sizes=jnp.where(faint, 0, outcome.hits)),
                jnp.where(faint, 0, reached * chance),
                chances.at[level].set(jnp.where(alive, chance, -1)),
                table.at[:, level].set(jnp.stack([term.astype(real).sum() for term in terms])),
                invalid + outcome.invalid,
                outcome.finished,
            )

        def unfinished(carry: tuple[Any, ...]) -> jax.Array:
            level, pool, *_, finished = carry
            return (level < stages_used(thresholds).sum()) & pool.sizes.any() & finished

        pool = Pool.launch(process, threefry(seed, index), self.width, self.depth, counts[0])
        first = (
            jnp.zeros((), int),
            pool._replace(sizes=pool.sizes * wanted),
            wanted.astype(real),
            jnp.full((len(thresholds), self.width), -1, real),  # −1 marks a level not come to
            jnp.zeros((_SUMS, len(thresholds)), real),
            jnp.zeros((), int),
            jnp.array(True),
        )
        _, pool, reached, chances, table, invalid, kept = lax.while_loop(unfinished, stage, first)
        tallies = Tally.of(reached, wanted & kept), Tally.of(chances, (chances >= 0) & kept)
        spent = table[_RUNS].astype(int).sum(), table[_STEPS].sum()
        return Totals._make((*tallies, *(table * kept), *spent, invalid, pool.witness))

    def merge(self, first: Totals, second: Totals) -> Totals:
        tallies = first.estimates.merge(second.estimates), first.chances.merge(second.chances)
        sums = map(jnp.add, first[2:-1], second[2:-1])
        witness = choose(first.invalid > 0, first.witness, second.witness)
        return Totals._make((*tallies, *sums, witness))

    def finish(self, state: tuple[Any, Schedule, Survey | None], totals: Totals) -> Evidence:
        _, schedule, pilot = state
        if pilot is not None:
            totals = totals._replace(
                n=totals.n + pilot.n,
                cost=totals.cost + pilot.cost,
                invalid=totals.invalid + pilot.invalid,
                witness=choose(totals.invalid > 0, totals.witness, pilot.witness),
            )
        known = self.conclude(schedule, totals)
        margin = divide(most_events(totals.capped), totals.capped)
        undecided = known.pop("unresolved") + (totals.undecided * margin).sum() / jnp.maximum(
            totals.estimates.size, 1
        )
        remedy = f"runs were cut off at max_steps={self.process.max_steps:,}: raise it in the "
        remedy += "Process, or check that `stopped` can come true"
        if float_type() == np.float32:
            remedy += "; or the probability fell below 1e-35, which needs float64"
        return Evidence(
            **known,
            invalid=totals.invalid,
            witness=totals.witness,
            status=jnp.where(totals.capped.any(), Status.CAP_REACHED.value, Status.OK.value),
            n=totals.n,
            cost=totals.cost,
            unresolved=jnp.minimum(undecided, 1),
            cap_remedy=remedy,
        )

    def explain(self, evidence: Evidence | Survey | Totals) -> Exception:
        state = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), evidence.witness)
        return ValueError(
            f"importance was NaN in {int(evidence.invalid):,} of {int(evidence.n):,} runs, for "
            f"example at the state {state}. NaN is never counted as safe: mend the process"
        )


def most_events(seen: Any) -> jax.Array:
    """About the upper bound on a Poisson mean, at the confidence of `UNSEEN`."""
    return seen + 3 * jnp.sqrt(seen) + UNSEEN
