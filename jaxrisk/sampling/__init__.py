"""Point sets on the unit cube."""

from jaxrisk.sampling.point_sets import latin_hypercube

__all__ = ["latin_hypercube"]
