"""The plan of a stored design: the usual statistics, with loads that are looked up."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.io.recorded import Recorded, recorded_of
from jaxrisk.io.stored import Design
from jaxrisk.methods.blocks import block_rows
from jaxrisk.methods.strata_plan import State, StrataPlan
from jaxrisk.methods.tiling import Tiles, bound_tiling
from jaxrisk.models.base import PointModel
from jaxrisk.models.quantities import Names, Simulator
from jaxrisk.models.scenario import LimitState
from jaxrisk.models.stratified import Stratum
from jaxrisk.sampling.points import Points


class _Known(Simulator):
    """The recorded values of one tile. The inputs that the plan makes again go unused."""

    values: jax.Array  # (column, row)
    names: tuple[str, ...] = eqx.field(static=True)

    def _evaluate(self, inputs: Any, used: jax.Array, names: Names, count: int | None) -> jax.Array:
        if count is None:
            return self.values.min(0, keepdims=True)
        return self.values[np.array([self.names.index(str(n)) for n in names or self.names])]


class Replay(StrataPlan):
    """Its points serve only the capacities that are sampled, and the strata that are computed.

    Any stream that is independent of the recorded runs will do for those, so the answer stays
    valid if a later release draws other numbers from the same key.
    """

    loads: Any  # (column, run), NaN where there is none
    columns: tuple[str, ...] = eqx.field(static=True)
    sizes: Any  # (stratum, replicate)
    firsts: Any  # (stratum, replicate)
    unknown: Any  # the load that stands in for a NaN: +inf fails, −inf is safe

    def _draw_sizes(self, key: jax.Array) -> jax.Array:
        return jnp.asarray(self.sizes)

    def points(self, state: State, group: int, tiles: Tiles) -> tuple[PointModel, Points]:
        models, points = super().points(state, group, tiles)
        if (recorded := recorded_of(models)) is None:
            return models, points
        firsts = jnp.asarray(self.firsts)[self.order].ravel()
        runs = firsts[tiles.sets, None] + tiles.rows.astype(jnp.int32)
        columns = np.array([self.columns.index(name) for name in recorded.names])
        values = jnp.asarray(self.loads)[columns[:, None], runs[:, None]]  # (tile, column, row)
        unknown = -self.unknown if isinstance(models, LimitState) else self.unknown
        values = jnp.where(jnp.isnan(values), unknown, values)
        if not self.groups[group].conditional:
            values = jnp.nan_to_num(values)  # finite, since a capacity may be infinite
        known = _Known(values, recorded.names)
        filled = jax.tree.map(
            lambda node: known if isinstance(node, Recorded) else node,
            models,
            is_leaf=lambda node: isinstance(node, Recorded),
        )
        return filled, points


def replay(
    design: Design, strata: list[Stratum], loads: dict[str, np.ndarray], unknown: float
) -> Replay:
    stamp, n = design.stamp, int(design.sizes.sum(dtype=np.int64))
    drawn = stamp.shares == "random"
    plan = stamp.sampler()._strata_plan(strata, n, "random" if drawn else None, shares_vary=True)
    size = block_rows(max(group.dimension for group in plan.groups))
    tiling = bound_tiling(n, design.sizes.size, len(plan.groups), size)
    fields = {field.name: getattr(plan, field.name) for field in dataclasses.fields(plan)}
    fields |= {"n": n, "tiling": tiling, "blocks": tiling.blocks}
    if not drawn:
        smallest = int(design.sizes[design.sizes > 0].min())
        points = stamp.sampler()._point_set().for_sizes(smallest)
        fields |= {"rows": design.sizes[:, 0], "point_set": points}
    return Replay(
        **fields,
        loads=np.stack(list(loads.values())),
        columns=tuple(loads),
        sizes=design.sizes,
        firsts=design.firsts,
        unknown=np.asarray(unknown),
    )
