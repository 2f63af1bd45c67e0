"""A source that reads its files again on each pass, shared among the processes of a distributed run."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from relsub_jax._data.lifetimes import report_dropped
from relsub_jax._data.scan import Scan
from relsub_jax._engine.draws import Stream
from relsub_jax._errors import DataError
from relsub_jax._sources import race, workers
from relsub_jax._sources.chunks import CAPACITY, Chunk
from relsub_jax._sources.hosted import Count, Heat, Hosted, count, join
from relsub_jax._sources.interface import Design
from relsub_jax._sources.peers import everyone
from relsub_jax._sources.strata import Strata

_HELD_ROWS = 2**19
"""Data of no more rows stay in memory after the first pass."""
_RARE_RESERVE = 2**12


class Streamed(Hosted):
    """The first pass counts the rows and draws a reserve, from which any pilot up to that size is then served."""

    def __init__(self, scan: Scan, with_covariates: bool, seed: int, reserve: int, call: str) -> None:
        self._scan, self._with_covariates, self._n_dropped = scan, with_covariates, 0
        self.seed, self.peers = seed, everyone()
        calls = self.peers.gather(lambda: (call, seed, scan._n_parts))
        if len(set(calls)) > 1:
            raise DataError(f"Every process must make the same call on the same files, but they made these: {calls}.")
        self._reserved = np.array([0, reserve, reserve, *[reserve and _RARE_RESERVE] * 2])
        held: list[Chunk] = []
        counts, heats, dropped = zip(*self.peers.gather(lambda: self._first_pass(held)), strict=True)
        counts = tuple(found for found in counts if found is not None)
        report_dropped(sum(dropped), sum(found.n_rows for found in counts))
        found = functools.reduce(_agreeing, counts)
        if not found.units.any():
            raise DataError("Every count is 0, so the data have no units. Check the `count` column.")
        self.dear, self._reserve = found.n_rows > _HELD_ROWS, join(heats)
        super().__init__([] if self.dear else [Chunk(chunk.table, chunk.key) for chunk in held], found, seed)

    def _chunks(self) -> Iterator[Chunk]:
        self._n_dropped = 0
        for part in range(self.peers.rank, self._scan._n_parts, self.peers.size):
            for index, (table, dropped) in enumerate(self._scan._batches(part, CAPACITY)):
                self._n_dropped += dropped
                if table.n_rows:
                    yield Chunk(table if self._with_covariates else table._replace(covariates={}), (part, index))

    def _read(self) -> Iterator[list[Chunk]]:
        chunks = self._chunks()
        return workers.read_ahead(iter(lambda: list(itertools.islice(chunks, workers.count())), []))

    def _windows(self) -> Iterator[Sequence[Chunk]]:
        return self._read() if self.dear else super()._windows()

    def _first_pass(self, held: list[Chunk]) -> tuple[Count | None, Heat, int]:
        found, heat = None, Heat({}, np.zeros(len(Stream)), 0.0)
        keep, reserve = np.zeros(2, bool), self._reserved[Stream.FAILURES]
        for window in self._read():
            counts = [count(chunk.table, self._with_covariates) for chunk in window]
            found = functools.reduce(_agreeing, counts if found is None else [found, *counts])
            held[:] = [*held, *window] if found.n_rows <= _HELD_ROWS else []
            if reserve:
                keep = found.rows <= reserve
                design = Design(int(self._reserved.sum() + found.rows @ keep), keep, self._reserved, True)
                # The levels' totals are not known yet, so rarity is judged within each chunk.
                for chunk, local in zip(window, counts, strict=True):
                    chunk.strata = Strata(chunk.table, local.levels or None)
                heat = self._run_window(heat, window, design, self._reserved, 0)
        field = race.prune(heat.field, race.deadlines(self._reserved, heat.mass), keep)
        return found, heat._replace(field=field), self._n_dropped

    def _race(self, design: Design, wanted: np.ndarray, turn: int) -> Heat:
        kept = np.where(design.keep, self.found.rows, 0)
        covered = (wanted <= self._reserved).all() and (kept <= self._reserved[Stream.FAILURES]).all()
        if design.scoring is None and covered and self.dear:
            return self._reserve
        return super()._race(design, wanted, turn)


def _agreeing(first: Count, second: Count) -> Count:
    if mixed := [name for name, labelled in first.has_labels.items() if second.has_labels[name] != labelled]:
        raise DataError(f"Covariate {mixed[0]!r} has numbers in some files and labels in others. Use categorical=.")
    return first.plus(second)
