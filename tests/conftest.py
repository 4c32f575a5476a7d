import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def unoptimized():
    """For tests that take longer to compile than to run, and are not about the compiled code."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def pytest_collection_modifyitems(items):
    """Tests of one file, or of one algorithm, share compilations: keep them on one worker."""
    for item in items:
        spec = getattr(item, "callspec", None)
        by_algorithm = spec and "algorithm" in spec.params and item.path.name == "test_contract.py"
        group = spec.id if by_algorithm else item.path.name
        item.add_marker(pytest.mark.xdist_group(group))
