import importlib.metadata
import os
import sys
import tempfile
from pathlib import Path

import pytest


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


@pytest.fixture(scope="session")
def real_data():
    """The folder of other people's data sets, which are not part of this repository."""
    folder = os.environ.get("RELSUB_DATA")
    if not folder:
        pytest.skip("set RELSUB_DATA to the folder of real data sets (see docs/architecture.md)")
    return Path(folder)
