"""Whole shares of a total."""

from typing import Any

import numpy as np
from jax import lax

from jaxrisk.numerics.arrays import held, host_or_trace


def apportion(weights: Any, total: Any, least: Any = 1) -> Any:
    """int32 counts that sum to `total`, in proportion to `weights` but for the floor `least`.

    Rounding the running sum, not each share, keeps the total exact in float32 too. Weights that
    are all zero share equally. The caller sees to it that the floors fit in the total. Concrete
    arguments give a NumPy array, even inside `jit`.
    """
    xp = host_or_trace((weights, total, least))
    weights = xp.asarray(held(weights), float)
    weights = xp.where(weights.max() > 0, weights, 1.0)
    floors = xp.broadcast_to(xp.asarray(least, np.int32), weights.shape)
    spare = xp.asarray(total, np.int32) - floors.sum(dtype=np.int32)
    running = xp.cumsum(xp.maximum(weights / weights.sum() * total - floors, 0))
    marks = xp.round(running / xp.where(running[-1] > 0, running[-1], 1) * spare).astype(np.int32)
    marks = xp.where(running >= running[-1], spare, xp.minimum(marks, spare))
    marks = marks if xp is np else lax.cummax(marks)
    return floors + xp.diff(marks, prepend=np.int32(0))
