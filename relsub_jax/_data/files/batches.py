"""Cut checked tables into batches of one size, and keep batches on disk between passes."""

import pickle
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from relsub_jax._data.columns import Categorical, sorted_categorical
from relsub_jax._data.dropped import Tally
from relsub_jax._data.table import Table, concatenate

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
