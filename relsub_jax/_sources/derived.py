"""Sources made from another, by changing each chunk of its rows."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import TypeVar

from relsub_jax._data.table import Table
from relsub_jax._engine.population import Census
from relsub_jax._sources.chunks import Chunk
from relsub_jax._sources.source import Source

T = TypeVar("T")


class Derived(Source):
    """Rows of files, changed as they are read."""

    def __init__(self, whole: Source, change: Callable[[Chunk], Table], without: Collection[str] = ()) -> None:
        """`without` are the covariates that the change removes."""
        super().__init__(None)
        self._whole, self._change, self._without = whole, change, without
        self.peers, self.streamed = whole.peers, whole.streamed

    @functools.cached_property
    def census(self) -> Census:
        return self.total(lambda chunk: chunk.census)

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(name for name in self._whole.covariates if name not in self._without)

    @property
    def is_weighted(self) -> bool:
        return self._whole.is_weighted

    @property
    def is_truncated(self) -> bool:
        return self._whole.is_truncated

    def sweep(self, step: Callable[[T, Sequence[Chunk]], T], state: T) -> list[T]:
        def own_step(now: T, batch: Sequence[Chunk]) -> T:
            changed = (Chunk(self._change(chunk), chunk.key) for chunk in batch)
            return step(now, [chunk for chunk in changed if chunk.table.n_rows])

        return self._whole.sweep(own_step, state)


def derived(source: Source, change: Callable[[Table], Table], without: Collection[str] = ()) -> Source:
    """The source after a change that treats each row by itself."""
    # Counting keeps the rows of small files, so that they are changed only once.
    if source.census.rows and source.table is not None:
        return Source(change(source.table))
    return Derived(source, lambda chunk: change(chunk.table), without)


def with_covariates(source: Source, names: Collection[str]) -> Source:
    """With only these of its covariates."""
    if not (others := [name for name in source.covariates if name not in names]):
        return source
    return derived(source, lambda table: functools.reduce(Table.without, others, table), others)


def rescaled(source: Source, factor: float) -> Source:
    """With every sampling weight multiplied by a factor."""

    def change(table: Table) -> Table:
        assert table.counts is not None and table.weights is not None
        return table._replace(counts=table.counts * factor, weights=table.weights * factor)

    return derived(source, change)
