"""Compiles a plan's pilot while its blocks are being traced and compiled."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxrisk.methods.base import Plan
from jaxrisk.methods.blocks import start
from jaxrisk.run.devices import compiled_quickly


def warm_up(plan: Plan, key: jax.Array, blocks: Any, *arguments: Any) -> None:
    """Fill JAX's cache for `start` and for `blocks(plan, state, *arguments)`, the first time only.

    Nothing depends on it but time: a call that misses the cache compiles for itself.
    """
    if seen := _visits(jax.tree.structure(plan)):
        return
    seen.append(True)
    pilot = compiled_quickly(start)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(pilot.lower(plan, key).compile)
        blocks.lower(plan, pilot.eval_shape(plan, key), *arguments).compile()


@functools.lru_cache(256)
def _visits(structure: Any) -> list[bool]:
    return []
