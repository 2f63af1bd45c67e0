"""Data as chunks of rows to pass over, with what earlier passes have found."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from relsub_jax._data.dropped import Tally
from relsub_jax._data.table import Table
from relsub_jax._digest.binning import Piece, digest_of
from relsub_jax._digest.digest import FAILED, RUNNING, Digest, added
from relsub_jax._engine.passes import added_up
from relsub_jax._engine.population import Census
from relsub_jax._estimators.methods import MOST_EXACT_ROWS
from relsub_jax._runtime.devices import devices
from relsub_jax._runtime.errors import DataError
from relsub_jax._runtime.threads import parallel_map
from relsub_jax._sources import chunks as counts
from relsub_jax._sources.chunks import Chunk, slices
from relsub_jax._sources.peers import Peers

T = TypeVar("T")

_AT_ONCE = 32
"""The chunks that go into one digest, and the digests that are held before they are added up."""


class Source:
    """Rows in memory. Its subclasses stand for files and for a digest alone."""

    peers = Peers()
    streamed = False
    """Whether each pass reads files again."""
    has_rows = True

    def __init__(self, table: Table | None) -> None:
        self.table = table
        """All the rows, if this process holds them in one piece."""
        parts = [] if table is None else slices(table.n_rows)
        self._chunks = [Chunk(table.take(part), (0, index)) for index, part in enumerate(parts)]  # type: ignore[union-attr]
        self._digests: dict[tuple[str, ...], Digest | None] = {}

    @property
    def is_counted(self) -> bool:
        """Whether `census` and `levels` cost no pass over files."""
        return True

    @property
    def is_small(self) -> bool:
        """Whether exact passes cost so little that no digest need stand in for them."""
        return self.has_rows and bool(self.census.rows <= MOST_EXACT_ROWS) and not self.streamed

    @functools.cached_property
    def census(self) -> Census:
        return added_up([chunk.census for chunk in self._chunks])

    @functools.cached_property
    def levels(self) -> dict[str, counts.Levels]:
        if self.table is not None and self.table.ends:
            return counts.levels_of(self.table)
        return self.total(lambda chunk: counts.levels_of(chunk.table), counts.merged_levels)

    @property
    def covariates(self) -> tuple[str, ...]:
        assert self.table is not None
        return tuple(self.table.covariates)

    @property
    def is_weighted(self) -> bool:
        """Whether the rows have sampling weights. The census then counts the units that they stand for."""
        return self.table is not None and self.table.weights is not None

    @property
    def is_truncated(self) -> bool:
        """On the right."""
        return self.table is not None and self.table.limit is not None

    @functools.cached_property
    def sampled(self) -> tuple[int, int]:
        """The numbers of units and of failed ones, before any weights."""
        if not self.is_weighted:
            return int(self.census.units), int(self.census.failed_units)
        tally = self.total(lambda chunk: chunk.table.tally(), Tally.plus)
        return int(tally.failed + tally.running), int(tally.failed)

    def _batches(self) -> Iterator[Sequence[Chunk]]:
        """This process's chunks, as many at a time as may be held."""
        yield self._chunks

    def sweep(self, step: Callable[[T, Sequence[Chunk]], T], state: T) -> list[T]:
        """One pass. Each process folds `step` over its batches of chunks, and gets every process's last state."""
        return self.peers.gather(lambda: functools.reduce(step, self._batches(), state))

    def total(self, function: Callable[[Chunk], T], add: Callable[[T, T], T] = lambda a, b: added_up([a, b])) -> T:
        """A function of each chunk, added up over all chunks of all processes."""

        def step(sums: list[T], batch: Sequence[Chunk]) -> list[T]:
            terms = [*sums, *over_chunks(function, batch)]
            return [functools.reduce(add, terms)] if terms else []

        return functools.reduce(add, (total for sums in self.sweep(step, list[T]()) for total in sums))

    def digest(self, names: Sequence[str] = ()) -> Digest | None:
        """The digest with these covariates, or None if they have too many values. It is made once."""
        names = tuple(names)
        if names not in self._digests:
            self._digests[names] = self._make_digest(names)
        return self._digests[names]

    def _make_digest(self, names: tuple[str, ...]) -> Digest | None:
        """Once the covariates prove to have too many values, the same pass makes the digest without them."""

        def of(chunks: Sequence[Chunk], names: tuple[str, ...]) -> Digest | None:
            tables = [c.table._replace(covariates={name: c.table.covariates[name] for name in names}) for c in chunks]
            pieces = [Piece(table, None if c.is_small else c.columns) for table, c in zip(tables, chunks, strict=True)]
            return digest_of(pieces, added_up([chunk.census for chunk in chunks]))

        def step(parts: list[Digest], batch: Sequence[Chunk]) -> list[Digest]:
            for some in (batch[at : at + _AT_ONCE] for at in range(0, len(batch), _AT_ONCE)):
                parts = [*parts, of(some, parts[-1]._cells.names if parts else names) or of(some, ())]  # type: ignore[list-item]
                parts = [_sum(parts)] if len(parts) >= _AT_ONCE else parts
            return parts

        whole = _sum([part for parts in self.sweep(step, list[Digest]()) for part in parts])
        self._digests[whole._cells.names] = whole
        return self._digests.get(names)


def _sum(parts: list[Digest]) -> Digest:
    """With no covariates, unless all the parts have them and their values together are few."""
    if len(parts) == 1:
        return parts[0]
    alike = len({part._cells.names for part in parts}) == 1
    return (alike and added(parts)) or added([part._with_covariates(()) for part in parts])  # type: ignore[return-value]


def over_chunks(function: Callable[[Chunk], T], chunks: Sequence[Chunk]) -> list[T]:
    """XLA runs a tiled loop on one core, so each core, or each device, gets a thread that feeds it chunks."""
    return parallel_map(function, chunks, len(devices()))


# A source that has a digest, and no rows.


class DigestSource(Source):
    has_rows = False

    def __init__(self, digest: Digest) -> None:
        super().__init__(None)
        self._whole, self.census = digest, digest._census
        # A row for each cell's running units, and one for its failures.
        units = np.concatenate([digest._units_by_cell(kinds) for kinds in (RUNNING, FAILED)])
        failed, cell = np.divmod(np.arange(len(units)), len(units) // 2)
        cells = Table(units, failed > 0, None, None, None, digest._cells.columns())
        self.levels = counts.levels_of(cells._replace(counts=units, covariates=cells.take(cell).covariates))

    @property
    def covariates(self) -> tuple[str, ...]:
        return self._whole._cells.names

    @property
    def is_truncated(self) -> bool:
        return "windows" in self._whole._bins

    def sweep(self, step: Callable[[T, Sequence[Chunk]], T], state: T) -> list[T]:
        raise DataError("This needs the rows, and a digest has none. Give the data that the digest was made from.")

    def _make_digest(self, names: tuple[str, ...]) -> Digest | None:
        return self._whole._with_covariates(names)
