import gc
import importlib.metadata
import itertools
import os
import sys
import tempfile
from pathlib import Path

import pytest

_MOST_MEMORY_MAPS = 30_000
"""Linux allows a process 65,530 memory maps by default. A compiled kernel takes dozens, and XLA crashes beyond it."""
_TESTS_BETWEEN_COUNTS = 10
_test_numbers = itertools.count()


def pytest_configure(config):
    """Compiling takes most of the suite's time, so its workers and subprocesses share one fresh cache.

    XLA is also told to compile hastily, unless the caller has set its flags.
    """
    flags = "--xla_llvm_disable_expensive_passes=true --xla_backend_optimization_level=1"
    if tuple(map(int, importlib.metadata.version("jaxlib").split(".")[:2])) < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="relsub-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
    os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def _room_for_compiled_code():
    """Drop the compiled kernels from memory when they grow too many. They are then loaded from the cache as needed."""
    maps = Path("/proc/self/maps")
    is_due = next(_test_numbers) % _TESTS_BETWEEN_COUNTS == 0 and maps.exists()
    if is_due and maps.read_bytes().count(b"\n") > _MOST_MEMORY_MAPS:
        sys.modules["jax"].clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def real_data():
    """The folder of other people's data sets, which are not part of this repository."""
    folder = os.environ.get("RELSUB_DATA")
    if not folder:
        pytest.skip("set RELSUB_DATA to the folder of real data sets (see docs/architecture.md)")
    return Path(folder)
