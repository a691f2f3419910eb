"""What a `Joint` needs from a model of dependence."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax

from jaxrisk.sampling.points import Points


class Copula(eqx.Module):
    """The dependence among uniform variables. All arrays have axes (variable, row)."""

    correlation: eqx.AbstractVar[jax.Array]
    _extra_columns: ClassVar[int] = 0  # columns that `_couple` takes beyond one a variable

    def _among(self, positions: tuple[int, ...]) -> Any:
        """The copula of some of the variables."""
        if len(positions) == len(self.correlation):
            return self
        kept = self.correlation[list(positions), :][:, list(positions)]
        return eqx.tree_at(lambda copula: copula.correlation, self, kept)

    @abc.abstractmethod
    def _couple(self, points: Points) -> Points:
        """Dependent coordinates from independent ones."""

    @abc.abstractmethod
    def _union_dimension(self, size: int) -> int:
        """The columns that `_union` needs for `size` variables."""

    @abc.abstractmethod
    def _union(self, scores: jax.Array, each: jax.Array, points: Points) -> jax.Array:
        """P(some variable ≤ its limit), or an unbiased estimate of it in [0, 1].

        The limits come both as normal `scores` and as the probabilities `each`.
        """

    @abc.abstractmethod
    def _log_density(self, scores: jax.Array) -> jax.Array:
        """The log of the copula's density, at uniforms given as normal scores."""
