import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Run a test in both of JAX's default precisions."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param
