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
from relsub_jax._engine import draws
from relsub_jax._engine.rows import Rows, logarithm, tiling
from relsub_jax._sources import workers
from relsub_jax._sources.levels import Levels, rarity

CAPACITY = 2**18


def padded(column: np.ndarray, length: int, zeros_until: int) -> np.ndarray:
    if len(column) == length:
        return column
    buffer = aligned_empty(length, column.dtype)
    buffer[: len(column)], buffer[len(column) : zeros_until] = column, 0
    return buffer


@functools.cache
def ones(length: int) -> np.ndarray:
    buffer = aligned_empty(length, np.float64)
    buffer[:] = 1
    return buffer


def as_rows(table: Table, coding: Coding, weight: np.ndarray | None = None) -> Rows:
    """A table's rows in NumPy, unpadded."""
    if weight is None:
        weight = np.ones(table.n_rows) if table.counts is None else table.counts
    with np.errstate(divide="ignore"):
        time, entry, upper = (None if c is None else np.log(c) for c in (table.time, table.entry, table.upper))
    return Rows(time, table.failed, weight, entry, upper, encode(coding, table.covariates))


def slices(n_rows: int) -> Iterator[slice]:
    return (slice(at, at + CAPACITY) for at in range(0, n_rows, CAPACITY))


class Block:
    """Up to `CAPACITY` rows on one device."""

    def __init__(self, n: int, place: int) -> None:
        self.n = n
        everywhere = workers.devices()
        self._device = everywhere[place % len(everywhere)] if len(everywhere) > 1 else None

    def upload(self, column: np.ndarray, whole: bool = False) -> Any:
        tile = tiling().score
        buffer = padded(column, CAPACITY, CAPACITY if whole else -(-self.n // tile) * tile)
        # On a CPU a kernel reads an aligned NumPy array in place.
        in_place = self._device is None and jax.default_backend() == "cpu"
        return buffer if in_place else jax.device_put(buffer, self._device)

    def rows(self, coding: Coding) -> Rows:
        raise NotImplementedError


class Drawn(Block):
    """Rows of a subsample."""

    def __init__(self, rows: Rows, place: int) -> None:
        super().__init__(len(rows.weight), place)
        self._rows = jax.tree.map(self.upload, rows)

    def rows(self, coding: Coding) -> Rows:
        return self._rows


class Chunk(Block):
    """Rows of the data. Each part is laid out when it is first needed."""

    def __init__(self, table: Table, key: tuple[int, int]) -> None:
        super().__init__(table.n_rows, sum(key))
        self.table, self.key = table, key
        self._rows: Rows | None = None
        self._marks: tuple[draws.Marks, Any, np.ndarray] | None = None
        self.rarity: np.ndarray | None = None

    @functools.cached_property
    def _weight_and_flag(self) -> tuple[Any, Any]:
        counts = self.table.counts
        return self.upload(ones(CAPACITY)[: self.n] if counts is None else counts), self.upload(self.table.failed)

    def _log(self, ages: np.ndarray | None) -> Any:
        if ages is None:
            return None
        if self.n > CAPACITY // 4:
            return logarithm(self.upload(ages, whole=True))
        with np.errstate(divide="ignore"):
            return self.upload(np.log(ages))

    def rows(self, coding: Coding) -> Rows:
        if self._rows is None:
            table, (weight, failed) = self.table, self._weight_and_flag
            covariates = tuple(map(self.upload, encode(coding, table.covariates)))
            time, entry, upper = map(self._log, (table.time, table.entry, table.upper))
            self._rows = Rows(time, failed, weight, entry, upper, covariates)
        return self._rows

    def marks(self, levels: Levels | None) -> tuple[draws.Marks, Any, np.ndarray]:
        """The marks, their tally, and each stream's total mass."""
        if self._marks is None:
            self.rarity = None if levels is None else rarity(self.table, levels, self.table.failed)
            marks = draws.Marks(*self._weight_and_flag, None if self.rarity is None else self.upload(self.rarity))
            tallied = draws.tally(marks, self.n, tiling())
            self._marks = marks, tallied, np.asarray(tallied)[:, -1]
        return self._marks
