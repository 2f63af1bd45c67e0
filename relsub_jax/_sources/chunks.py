"""Lay rows out for the kernels.

Every array that a kernel sees has the same length, whatever the data's size, and a kernel is told how much of it to
read. So no new size compiles anything, and the unread part of a buffer is never touched.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from relsub_jax._data.columns import aligned_empty
from relsub_jax._data.lifetimes import Table
from relsub_jax._distributions.coding import Coding, encode
from relsub_jax._engine.rows import Rows, logarithm, pad, tiling
from relsub_jax._sources import workers
from relsub_jax._sources.strata import Strata

CAPACITY = 2**18


def padded(column: np.ndarray, length: int, filled_until: int, filler: float = 0) -> np.ndarray:
    if len(column) == length:
        return column
    buffer = aligned_empty(length, column.dtype)
    buffer[: len(column)], buffer[len(column) : filled_until] = column, filler
    return buffer


@functools.cache
def ones(length: int) -> np.ndarray:
    buffer = aligned_empty(length, np.float64)
    buffer[:] = 1
    return buffer


def _voided(table: Table) -> Table:
    """Set to age 0 the rows that add nothing: those with no units, and survivors that leave as they enter."""
    void = np.False_ if table.counts is None else table.counts == 0
    if table.entry is not None and (idle := table.time == table.entry).any():
        void = void | (idle & ~table.failed)
    if not void.any():
        return table
    entry = None if table.entry is None else np.where(void, 0.0, table.entry)
    return table._replace(time=np.where(void, 0.0, table.time), entry=entry, failed=table.failed & ~void)


def as_rows(table: Table, coding: Coding, weight: np.ndarray | None = None) -> Rows:
    """A table's rows in NumPy, unpadded."""
    table = _voided(table)
    if weight is None:
        weight = ones(CAPACITY)[: table.n_rows] if table.n_rows <= CAPACITY else np.ones(table.n_rows)
        weight = weight if table.counts is None else table.counts
    with np.errstate(divide="ignore"):
        time, entry, upper = (None if c is None else np.log(c) for c in (table.time, table.entry, table.upper))
    return Rows(time, table.failed, weight, entry, upper, encode(coding, table.covariates, table.counts))


def slices(n_rows: int) -> Iterator[slice]:
    return (slice(at, at + CAPACITY) for at in range(0, n_rows, CAPACITY))


class Block:
    """Up to `CAPACITY` rows on one device."""

    def __init__(self, n: int, place: int) -> None:
        self.n = n
        everywhere = workers.devices()
        self._device = everywhere[place % len(everywhere)] if len(everywhere) > 1 else None

    def upload(self, column: np.ndarray, filler: float = 0, whole: bool = False) -> Any:
        tile = tiling().score
        buffer = padded(column, CAPACITY, CAPACITY if whole else -(-self.n // tile) * tile, filler)
        # On a CPU a kernel reads an aligned NumPy array in place.
        in_place = self._device is None and jax.default_backend() == "cpu"
        return buffer if in_place else jax.device_put(buffer, self._device)

    def rows(self, coding: Coding) -> Rows:
        raise NotImplementedError


class Drawn(Block):
    """Rows of a subsample."""

    def __init__(self, rows: Rows, place: int) -> None:
        super().__init__(len(rows.weight), place)
        self._rows = pad(rows, self.upload)

    def rows(self, coding: Coding) -> Rows:
        return self._rows


class Chunk(Block):
    """Rows of the data. Each part is laid out when it is first needed."""

    def __init__(self, table: Table, key: tuple[int, int]) -> None:
        super().__init__(table.n_rows, sum(key))
        self.table, self.key = table, key
        self._rows: Rows | None = None
        self.strata: Strata | None = None

    def rows(self, coding: Coding) -> Rows:
        if self._rows is None:
            self._rows = (
                self._lay_out(coding) if self.n > CAPACITY // 4 else pad(as_rows(self.table, coding), self.upload)
            )
        return self._rows

    def _lay_out(self, coding: Coding) -> Rows:
        """With many rows, the compiled logarithm is the faster."""
        table = _voided(self.table)
        time, entry, upper = (
            None if age is None else logarithm(self.upload(age, whole=True))
            for age in (table.time, table.entry, table.upper)
        )
        weight = self.upload(ones(CAPACITY)[: self.n] if table.counts is None else table.counts)
        covariates = tuple(map(self.upload, encode(coding, table.covariates, table.counts)))
        return Rows(time, self.upload(table.failed), weight, entry, upper, covariates)
