"""Variance as a differentiable function of run counts, and the counts that make it least."""

from jaxrisk.allocation.budget import round_counts
from jaxrisk.allocation.formulas import neyman, ostre, splitting_variance, stratified_variance
from jaxrisk.allocation.result import Allocation
from jaxrisk.allocation.solver import minimize

__all__ = [
    "Allocation",
    "minimize",
    "neyman",
    "ostre",
    "round_counts",
    "splitting_variance",
    "stratified_variance",
]
