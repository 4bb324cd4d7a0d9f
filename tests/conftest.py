import os
import tempfile

import pytest
from hypothesis import HealthCheck, settings

# Tests spend most of their time compiling, and their workers can share that.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(tempfile.gettempdir(), "countzoo-test-cache"))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def x64():
    """Double precision, for tests that call kernels directly."""
    import jax

    with jax.enable_x64(True):
        yield
