"""Judge whether the rows of a source will fit in memory."""

import re
from collections.abc import Sequence
from pathlib import Path

from relsub_jax._data.files.columnar import open_parquet
from relsub_jax._data.files.request import Request
from relsub_jax._data.files.sources import File, Part
from relsub_jax._runtime.errors import DataError

_SAMPLE_BYTES = 2**16
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _number_in(path: str, pattern: str) -> float:
    try:
        found = re.search(pattern, Path(path).read_text())
    except OSError:
        found = None
    return float(found[1]) if found else float("inf")


def available_bytes() -> float:
    """Free memory, or a container's limit if that is less."""
    limits = [_number_in(path, r"^(\d+)") for path in _CONTAINER_LIMITS]
    # psutil knows every system, but takes longer to import than Linux takes to answer.
    if (free := 1024 * _number_in("/proc/meminfo", r"MemAvailable:\s*(\d+)")) == float("inf"):
        import psutil

        free = psutil.virtual_memory().available
    return min(*limits, free)


def _estimate_rows(part: Part) -> float:
    if not isinstance(part, File) or part.kind == "workbook":
        return 0
    if part.kind == "parquet":
        with open_parquet(part) as parquet:
            return parquet.metadata.num_rows
    with part.open() as stream:
        sample = stream.read(_SAMPLE_BYTES)
    return max(sample.count(b"\n"), sample.count(b"\r")) * part.unpacked / max(len(sample), 1)


class Budget:
    """The number of rows that `read` may hold."""

    def __init__(self, request: Request, parts: Sequence[Part]) -> None:
        self._available = available_bytes()
        # Joining the pieces holds every column twice.
        n_flags = sum(role in request.roles for role in ("failed", "censored"))
        self._row_bytes = 2 * (1 + 8 * (len(request.roles) - n_flags + len(request.covariate_names)))
        self._label = parts[0].label if len(parts) == 1 else f"the {len(parts):,} files"
        # How much a filter keeps shows only while reading.
        if not request.where:
            self.check(sum(map(_estimate_rows, parts)))

    def check(self, n_rows: float) -> None:
        if n_rows * self._row_bytes > self._available:
            raise DataError(
                f"Reading {self._label} needs {n_rows * self._row_bytes / 1e9:,.1f} GB or more, and "
                f"{self._available / 1e9:,.1f} GB of memory are free. Use `scan` (--scan), which takes the same "
                "arguments and streams the rows."
            )
