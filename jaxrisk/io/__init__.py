"""Simulators outside JAX and tables of runs. Import the functions from `jaxrisk`."""
