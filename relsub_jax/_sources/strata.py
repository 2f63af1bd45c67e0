"""Draw from a chunk's failures or survivors. That takes no pass over the ages, only arithmetic on row numbers."""

import functools

import numpy as np

from relsub_jax._data.lifetimes import Table
from relsub_jax._engine.draws import Stream, unit_masses
from relsub_jax._sources.levels import Levels, rarity


class Strata:
    """The streams other than the score's."""

    def __init__(self, table: Table, levels: Levels | None) -> None:
        self._table = table
        self.rarity = None if levels is None else rarity(table, levels, table.failed)
        self._running: list[np.ndarray] | None = None
        self.mass = np.zeros(len(Stream))
        if table.counts is None and levels is None:
            n_failed = np.count_nonzero(table.failed)
            self.mass[1:3] = n_failed, table.n_rows - n_failed
        else:
            counts = 1.0 if table.counts is None else table.counts
            self._running = [np.cumsum(counts * mass) for mass in unit_masses(table.failed, self.rarity, np)]
            self.mass[1 : 1 + len(self._running)] = [running[-1] for running in self._running]

    @functools.cached_property
    def _failures(self) -> np.ndarray:
        return np.flatnonzero(self._table.failed)

    def kept(self, keep: np.ndarray) -> np.ndarray:
        """The rows of the failures, of the survivors, or of both or neither."""
        table = self._table
        if keep[1]:
            rows = np.arange(table.n_rows) if keep[0] else np.flatnonzero(~table.failed)
        else:
            rows = self._failures if keep[0] else np.zeros(0, np.intp)
        return rows if table.counts is None else rows[table.counts[rows] > 0]

    def quantile_rows(self, stream: int, u: np.ndarray) -> np.ndarray:
        target = np.minimum(u, 1 - 1e-15) * self.mass[stream]
        if self._running is not None:
            return np.searchsorted(self._running[stream - 1], target, side="right")
        rank = target.astype(np.intp)
        if stream == Stream.FAILURES:
            return self._failures[rank]
        # A survivor's row is its rank plus the number of failures before it.
        return rank + np.searchsorted(self._failures - np.arange(len(self._failures)), rank, side="right")
