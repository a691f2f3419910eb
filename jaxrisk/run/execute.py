"""Runs a plan: in the caller's trace, in one compiled call, or in chunks of blocks."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxrisk.methods.base import Plan
from jaxrisk.methods.blocks import FAN_IN, finish, fold, merge, run_blocks, run_plan, start
from jaxrisk.models.quantities import sessions
from jaxrisk.numerics.arrays import ceil_divide, take
from jaxrisk.results.evidence import Evidence
from jaxrisk.run import devices
from jaxrisk.run.devices import compiled, compiled_quickly
from jaxrisk.run.progress import progress_bar
from jaxrisk.run.warm_up import warm_up

_QUICK_RUNS = 2**17  # so few cheap runs end before threads or devices would pay


def execute(
    plan: Plan, key: jax.Array, mesh: Mesh | None = None, progress: bool | None = False
) -> Evidence:
    """The plan's evidence, with `n` filled in. An eager run raises if the model gave NaN."""
    if not devices.is_eager(plan, key):
        evidence = _traced(plan, key, devices.flat_mesh(mesh, default=False))
        n = plan.n if plan.n <= np.iinfo(np.int32).max else float(plan.n)
    else:
        quick = plan.blocks == 1 or (plan.runs_are_cheap and plan.n <= _QUICK_RUNS)
        mesh, n = devices.flat_mesh(mesh, default=not quick), plan.n
        with sessions(plan, plan.n, progress) as simulated:
            if quick and mesh is None:
                evidence = _at_once(plan, key)
            else:
                evidence = _in_chunks(plan, key, mesh, False if simulated else progress)
            if np.asarray(evidence.invalid) > 0:
                raise plan.explain(evidence)
    return dataclasses.replace(evidence, n=n if evidence.n is None else evidence.n, witness=None)


@jax.jit(static_argnames="mesh")
def _traced(plan: Plan, key: jax.Array, mesh: Mesh | None) -> Evidence:
    if mesh is None:
        return run_plan(plan, key)
    state = plan.start(key)
    return plan.finish(state, _chunk(plan, state, 0, ceil_divide(plan.blocks, mesh.size), mesh))


def _at_once(plan: Plan, key: jax.Array) -> Evidence:
    if plan.has_pilot:
        warm_up(plan, key, compiled(run_blocks))
        return compiled(run_blocks)(plan, compiled_quickly(start)(plan, key))
    return compiled(run_plan)(plan, key)


def _in_chunks(plan: Plan, key: jax.Array, mesh: Mesh | None, progress: bool | None) -> Evidence:
    threads, width = devices.thread_count(mesh), 1 if mesh is None else mesh.size
    # Several chunks to a worker even out the load, and keep Ctrl-C and the bar responsive.
    count = min(FAN_IN, ceil_divide(plan.blocks, 8 * threads * width))
    chunk = compiled(_chunk, "count", "mesh")
    if plan.has_pilot and mesh is None:
        warm_up(plan, key, chunk, np.int32(0), count, mesh)
    state, placed = compiled_quickly(start)(plan, key), jax.device_put(plan)

    def run(first: int) -> Any:
        return chunk(placed, state, np.int32(first), count, mesh)

    run(plan.blocks)  # holds no block: it compiles once, before the threads would each do so
    firsts = range(0, plan.blocks, count * width)
    with progress_bar(progress, plan.n, "run") as bar:

        def finished() -> Iterable[Any]:
            for statistics in devices.in_threads(run, firsts, threads):
                bar.update(plan.n / len(firsts))
                yield statistics

        return compiled_quickly(finish)(placed, state, _merge_in_pairs(placed, finished()))


def _merge_in_pairs(plan: Plan, chunks: Iterable[Any]) -> Any:
    """Merge like a binary counter, so that rounding and memory grow with the log of the count."""
    stack: list[Any] = []
    for number, statistics in enumerate(chunks, 1):
        while number % 2 == 0:
            statistics, number = compiled_quickly(merge)(plan, stack.pop(), statistics), number // 2
        stack.append(statistics)
    while len(stack) > 1:
        stack.append(compiled_quickly(merge)(plan, stack.pop(-2), stack.pop()))
    return stack[0]


def _chunk(plan: Plan, state: Any, first: Any, count: int, mesh: Mesh | None) -> Any:
    """The merged statistics of `count` blocks on each device."""
    if mesh is None:
        return fold(plan, state, count, first)

    def share(device: jax.Array, plan: Plan, state: Any, first: jax.Array) -> Any:
        return fold(plan, state, count, first + device * count)

    shares = devices.on_each_device(share, mesh, plan, state, first)
    others = take(shares, slice(1, None))
    return lax.scan(lambda total, one: (plan.merge(total, one), None), take(shares, 0), others)[0]
