import os

import jax
import pytest

# The tests spend most of their time compiling, and JAX 0.10 still has a quicker code generator.
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false " + os.getenv("XLA_FLAGS", "")
jax.config.update("jax_enable_x64", True)


@pytest.fixture
def float32():
    """Run the test in JAX's default precision."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def unoptimised():
    """Compile twice as fast and run ten times as slowly, for tests with little to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
