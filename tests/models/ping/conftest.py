import jax
import pytest


@pytest.fixture
def quick_compilation():
    """For tiny problems, whose time all goes into compiling them."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
