"""Cut checked tables into batches of one size, and keep batches on disk between passes."""

import pickle
import re
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from relsub_jax._data.columns import Categorical, sorted_categorical
from relsub_jax._data.dropped import Tally
from relsub_jax._data.files.parts import File, Part
from relsub_jax._data.files.request import Request
from relsub_jax._data.table import Table, concatenate
from relsub_jax._runtime.errors import DataError

Batch = tuple[Table, Tally]
"""Valid rows, and a tally of the invalid rows that were dropped beside them."""


def join(tables: list[Table]) -> Table:
    """Concatenate tables, keeping only the levels that occur: a filter or a cut can leave others behind."""
    table = concatenate([table for table in tables if table.n_rows] or tables[:1])
    covariates = dict(table.covariates)
    for name, column in covariates.items():
        if (
            isinstance(column, Categorical)
            and not (used := np.bincount(column.codes, minlength=len(column.levels))).all()
        ):
            levels = [level if n else "" for level, n in zip(column.levels, used, strict=True)]
            covariates[name] = sorted_categorical(column.codes, levels)
    return table._replace(covariates=covariates)


def rebatch(batches: Iterable[Batch], rows: int) -> Iterator[Batch]:
    """Batches of exactly `rows` rows, but for the last. That one is empty only if it has dropped rows to report."""
    held: list[Table] = []
    n_held, lost = 0, Tally()
    table = None
    for table, dropped in batches:
        lost = lost.plus(dropped)
        while n_held + table.n_rows >= rows:
            yield join([*held, table.take(slice(rows - n_held))]), lost
            table = table.take(slice(rows - n_held, None))
            held, n_held, lost = [], 0, Tally()
        if table.n_rows:
            held.append(table)
            n_held += table.n_rows
    if table is not None and (held or lost.rows):
        yield join(held or [table]), lost


class Spool:
    """The batches of several parts in one temporary file.

    The file has no name, so nothing else can write the pickles in it, and the system reclaims it even after a crash.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._offsets: dict[int, list[int]] = {}
        self._end = 0
        self._lock = threading.Lock()

    def fill(self, part: int, batches: Iterable[Batch]) -> None:
        """Store a part unless it is here already. It counts only once whole; the next fill overwrites a fragment."""
        with self._lock:
            if part in self._offsets:
                return
            offsets, end = [], self._end
            for batch in batches:
                offsets.append(end)
                end = self._write(batch, end)
            self._offsets[part], self._end = offsets, end

    def batches(self, part: int) -> Iterator[Batch]:
        for offset in self._offsets[part]:
            with self._lock:
                file = self._open()
                file.seek(offset)
                batch = pickle.load(file)
            yield batch

    def _open(self) -> IO[bytes]:
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="relsub-")  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        return self._file

    def _write(self, batch: Batch, offset: int) -> int:
        try:
            file = self._open()
            file.seek(offset)
            pickle.dump(batch, file, protocol=5)
            file.flush()
            return file.tell()
        except OSError as error:
            raise OSError(
                f"Cannot keep the parsed rows in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a folder "
                "with more room, or convert the data to Parquet, which needs none."
            ) from error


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
        from relsub_jax._data.files.columnar import open_parquet

        with open_parquet(part) as parquet:
            return parquet.metadata.num_rows
    with part.open() as stream:
        sample = stream.read(_SAMPLE_BYTES)
    return max(sample.count(b"\n"), sample.count(b"\r")) * part.unpacked / max(len(sample), 1)


class MemoryBudget:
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
