import gc
import os
import tempfile
from importlib import metadata
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Tests spend most of their time compiling. So workers share a cache, and the machine code is left unoptimised
# unless a test is marked `optimised`; the notebooks and the demo run with every default.
os.environ.setdefault("XDG_CACHE_HOME", os.path.join(tempfile.gettempdir(), "countzoo-test-cache"))
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
_ALL_OPTIMISED = os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] == "0"
_MAPS = Path("/proc/self/maps")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    import jax

    from countzoo.compiling.kernels import forget

    jax.config.update("jax_disable_most_optimizations", not (_ALL_OPTIMISED or item.get_closest_marker("optimised")))
    try:
        return (yield)
    finally:
        # Each compiled function holds memory maps, and Linux aborts a compilation at about 65,000 in one process.
        if _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > 30_000:
            forget()
            jax.clear_caches()
            gc.collect()


@pytest.fixture
def x64():
    """Double precision, for tests that call kernels directly."""
    import jax

    with jax.enable_x64(True):
        yield
