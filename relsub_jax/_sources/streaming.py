"""A source that reads its files again on each pass, shared among the processes of a distributed run."""

import functools
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from relsub_jax._data.dropped import Tally, report_dropped
from relsub_jax._data.scan import Scan
from relsub_jax._data.table import concatenate
from relsub_jax._engine.passes import added_up
from relsub_jax._engine.population import Census
from relsub_jax._runtime.errors import DataError
from relsub_jax._runtime.threads import cores, read_ahead
from relsub_jax._sources import chunks as counts
from relsub_jax._sources.chunks import CAPACITY, Chunk
from relsub_jax._sources.peers import all_processes, exchanged
from relsub_jax._sources.source import Source

T = TypeVar("T")

_LEAST_BATCH = 4
"""In chunks. Each batch has some fixed costs."""
_HELD_ROWS = 2**19
"""Data of no more rows stay in memory after the first pass."""


@exchanged
class _Found(NamedTuple):
    kept: Tally
    census: Census
    levels: dict[str, counts.Levels]


def _both(first: _Found, second: _Found) -> _Found:
    levels = counts.merged_levels(first.levels, second.levels)
    return _Found(first.kept.plus(second.kept), added_up([first.census, second.census]), levels)


class FileSource(Source):
    """Whatever the first pass is for, it counts the rows as well."""

    def __init__(self, scan: Scan) -> None:
        super().__init__(None)
        # The scan keeps its source alive, so the source must not keep the scan.
        self._scan = weakref.proxy(scan)
        self.peers, self.streamed = all_processes(), True
        self._found: _Found | None = None
        self._dropped = Tally()

    @property
    def is_counted(self) -> bool:
        return self._found is not None

    def _counted(self) -> _Found:
        if self._found is None:
            self.sweep(lambda state, _: state, None)
        assert self._found is not None
        return self._found

    @property
    def census(self) -> Census:
        return self._counted().census

    @property
    def levels(self) -> dict[str, counts.Levels]:
        return self._counted().levels

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(self._scan._request.covariate_names)

    @property
    def is_weighted(self) -> bool:
        return self._scan._request.weight is not None

    @property
    def is_truncated(self) -> bool:
        return self._scan._request.truncated_at is not None

    def begin(self, call: str) -> None:
        """Before each use: check that the files are as they were, and that every process is making the same call."""

        def mine() -> str:
            for part in self._scan._parts:
                part.check_unchanged()
            return f"{call} on {self._scan._n_parts} parts"

        if len(set(calls := self.peers.gather(mine))) > 1:
            raise DataError(f"Every process must make the same call on the same files, but they made these: {calls}.")
        if self._found is not None:
            report_dropped(self._dropped, self._found.kept)

    def _read(self, dropped: list[Tally]) -> Iterator[Chunk]:
        for part in range(self.peers.rank, self._scan._n_parts, self.peers.size):
            for index, (table, lost) in enumerate(self._scan._batches(part, CAPACITY)):
                dropped[0] = dropped[0].plus(lost)
                if table.n_rows:
                    yield Chunk(table, (part, index))

    def _read_batches(self, dropped: list[Tally]) -> Iterator[list[Chunk]]:
        chunks = self._read(dropped)
        return read_ahead(iter(lambda: list(itertools.islice(chunks, max(cores(), _LEAST_BATCH))), []))

    def _batches(self) -> Iterator[Sequence[Chunk]]:
        return self._read_batches([Tally()]) if self.streamed else super()._batches()

    def sweep(self, step: Callable[[T, Sequence[Chunk]], T], state: T) -> list[T]:
        if self._found is not None:
            return super().sweep(step, state)
        held: list[Chunk] = []

        def first_pass() -> tuple[T, list[_Found], Tally]:
            now, found, dropped = state, list[_Found](), [Tally()]
            for batch in self._read_batches(dropped):
                more = (_Found(c.table.tally(), c.census, counts.levels_of(c.table)) for c in batch)
                found = [functools.reduce(_both, [*found, *more])]
                held[:] = [*held, *batch] if found[0].kept.rows <= _HELD_ROWS else []
                now = step(now, batch)
            return now, found, dropped[0]

        states, found, dropped = zip(*self.peers.gather(first_pass), strict=True)
        self._record([one for ones in found for one in ones], functools.reduce(Tally.plus, dropped), held)
        return list(states)

    def _record(self, found: list[_Found], dropped: Tally, held: list[Chunk]) -> None:
        report_dropped(dropped, functools.reduce(Tally.plus, (one.kept for one in found), Tally()))
        total = functools.reduce(_both, found)
        if not total.census.units:
            raise DataError("Every count is 0, so the data have no units. Check the `count` column.")
        self._found, self._dropped, self.streamed = total, dropped, total.kept.rows > _HELD_ROWS
        if not self.streamed:
            self._chunks = held
            self.table = concatenate([chunk.table for chunk in held]) if self.peers.size == 1 else None
