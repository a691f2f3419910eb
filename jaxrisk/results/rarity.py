"""Whether enough rows carry a mean for its measured spread to be believed."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxrisk.numerics.arrays import divide
from jaxrisk.results.evidence import Strata
from jaxrisk.results.tally import Tally

_ENOUGH = 9.99  # ten rows, with room for rounding


def effective_rows(rows: Tally, base: jax.Array | float = 0.0) -> jax.Array:
    """(Σy)² / Σy², with y measured from `base`. For y in {0, 1} it is the number of failures."""
    total = divide(lax.stop_gradient(rows.mean) - base, rows.scale) * rows.size
    return divide(total**2, rows.second + divide(total**2, rows.size))


def is_thin(rows: Tally, base: jax.Array | float = 0.0) -> jax.Array:
    return effective_rows(rows, base) < _ENOUGH


def is_two_valued(rows: Tally) -> jax.Array:
    """Whether few rows lie between the extremes, as where a response rises too steeply to see."""
    below = divide(rows.mean - rows.smallest, rows.scale)
    above = divide(rows.largest - rows.mean, rows.scale)
    between = 4 * divide(rows.size * below * above - rows.second, (below + above) ** 2)
    # In a long run that difference is itself only as good as the rounding of its terms.
    return between < _ENOUGH / 2 + 256 * jnp.finfo(between.dtype).eps * rows.second


def may_jump(strata: Strata) -> jax.Array:
    """Whether a region too small to have been sampled may hold responses at the ceiling."""
    bounded = jnp.isfinite(strata.ceiling - strata.floor) & (strata.ceiling > strata.floor)
    suspect = strata.stepped | is_thin(strata.rows, strata.floor) | is_two_valued(strata.rows)
    return suspect & bounded & ~strata.exact


def effective_failures(strata: Strata) -> jax.Array:
    """How many independent failures would measure the total as well as these rows do."""
    rows, value = strata.rows, (strata.probability * strata.rows.mean).sum()
    own = divide(strata.probability * rows.mean, value) ** 2
    by_rows = divide(own, effective_rows(rows, 0.0))
    by_replicates = divide(strata.probability * strata.std_error, value) ** 2
    variance = jnp.where(jnp.isfinite(strata.ceiling), by_rows, by_replicates)
    return jnp.where(value > 0, 1 / jnp.where(strata.exact, 0, variance).sum(), 0)
