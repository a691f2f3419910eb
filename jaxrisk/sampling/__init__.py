"""Point sets on the unit cube."""

from jaxrisk.sampling.point_sets import latin_hypercube
from jaxrisk.sampling.sobol_points import sobol

__all__ = ["latin_hypercube", "sobol"]
