import jax
import pytest


@pytest.fixture(autouse=True)
def compile_quickly():
    """These tests run large programs once on a few values, so compilation is all their cost."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
