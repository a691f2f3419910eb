"""Marginals and copulas. Import them from `jaxrisk`."""
