"""Where compiled work runs: the threads of one CPU, or the devices of a mesh."""

import collections
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxrisk.numerics.arrays import float_type, is_traced

_AXIS = "jaxrisk"
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # A block is too small to share among cores: whole blocks go to each instead.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # The library that would take over sums is several times slower on a block's short axes.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def is_eager(*arguments: Any) -> bool:
    """Whether a call gives numbers now. Inside `jit` it does not, even on concrete arguments."""
    return not is_traced(arguments) and not is_traced(lax.neg(0))


def require_eager(verb: str, *arguments: Any) -> None:
    if not is_eager(*arguments):
        raise TypeError(
            f"{verb} loops on the host, so it cannot be traced: call it outside jit and vmap, or "
            "use estimate there"
        )


@functools.cache
def compiled(function: Callable, *static: str) -> Callable:
    """`jit` with options that suit blocks. It must not be nested in another `jit`."""
    return jax.jit(function, static_argnames=static, compiler_options=_options())


@functools.cache
def _options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda x: x, compiler_options=_CPU_OPTIONS).lower(0).compile()
    except jax.errors.JaxRuntimeError:  # another XLA may not know them; they only add speed
        return None
    return _CPU_OPTIONS


def flat_mesh(mesh: Mesh | None, *, default: bool) -> Mesh | None:
    """The user's devices along one axis. With `default`, no mesh means all local devices."""
    if mesh is None:
        devices = jax.local_devices()
        return Mesh(np.array(devices), (_AXIS,)) if default and len(devices) > 1 else None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None, got {mesh!r}")
    return Mesh(mesh.devices.ravel(), (_AXIS,))


def on_each_device(function: Callable, mesh: Mesh, *arguments: Any) -> Any:
    """`function(device number, *arguments)` for every device, stacked, and known to them all."""

    def local(*arguments: Any) -> Any:
        return lax.all_gather(function(lax.axis_index(_AXIS), *arguments), _AXIS)

    everywhere = PartitionSpec()
    return jax.shard_map(
        local, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )(*arguments)


def thread_count(mesh: Mesh | None) -> int:
    """XLA runs a small block on one core, so on a CPU each core gets blocks from its own thread."""
    if mesh is not None or jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable, items: Iterable, threads: int) -> Iterator[Any]:
    """`map(function, items)`, in order, with a bounded number of results waiting."""
    with ThreadPoolExecutor(threads) as pool:
        # A precision chosen by a context manager does not reach other threads.
        if threads == 1 or pool.submit(float_type).result() != float_type():
            yield from (jax.block_until_ready(function(item)) for item in items)
            return
        waiting: collections.deque[Future] = collections.deque()
        try:
            for item in items:
                waiting.append(pool.submit(lambda x: jax.block_until_ready(function(x)), item))
                if len(waiting) > 2 * threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
