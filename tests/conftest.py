"""Settings shared by every test, and by the processes that tests start."""

import gc
import os
from importlib.metadata import version
from pathlib import Path

# Tests spend their time compiling, so compile lightly and share programs between workers.
# XLA ends the process on a flag that it does not know, and later versions dropped the second.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + (" --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""),
)
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis
import jax
import pytest

hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20)
hypothesis.settings.load_profile("quick")
gc.set_threshold(100_000)  # Tracing makes objects by the million.
MAPS = Path("/proc/self/maps")


@pytest.fixture
def x64():
    """Float64 with strict rank promotion, for tests of pure functions."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True, scope="module")
def few_programs():
    """Each compiled program maps memory, and Linux ends a process at 65,530 maps."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.hookimpl(tryfirst=True)  # Before the marks select tests and deal them to the workers.
def pytest_collection_modifyitems(items):
    """One worker takes a whole file, whose tests share programs, unless its cases share none."""
    for item in items:
        folder, file = item.path.parent.name, item.path.stem
        if folder == "experiments":
            item.add_marker(pytest.mark.slow)
        spread = file in ("test_contract", "test_notebooks") and hasattr(item, "callspec")
        case = next(iter(item.callspec.indices.values())) if spread else 0
        item.add_marker(pytest.mark.xdist_group(f"{folder}.{file}.{case}"))
