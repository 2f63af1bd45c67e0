"""Sources made from another, by changing each chunk of its rows."""

import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TypeVar

import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.table import Column, Table
from relsub_jax._digest.digest import Digest
from relsub_jax._engine.population import Census
from relsub_jax._runtime.errors import DataError
from relsub_jax._sources.chunks import Chunk
from relsub_jax._sources.source import DigestSource, Source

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


# Part a source into groups, by the values of one covariate.

Label = str | float


def groups(source: Source, by: str, others: Sequence[str] | None) -> Iterator[tuple[Label, Source]]:
    """Each group that has any units. `others` are the covariates that its digest needs, or None if it needs none."""
    check_covariate(source, by)
    digest = None
    if source.table is None:
        digest = source.digest([name for name in source.covariates if name == by or name in (others or ())])
    if source.table is not None:
        yield from ((label, Source(table)) for label, table in _split(source.table, by))
        return
    for label in values_of(source, by) if digest is None else digest._values(by):
        own = None if digest is None else digest._where(by, label)
        if own is not None and not source.has_rows:
            yield label, DigestSource(own)
        else:
            yield label, _Group(source, by, label, None if others is None else own)


def check_covariate(source: Source, name: str) -> None:
    if name not in source.covariates:
        known = list(source.covariates)
        raise DataError(f"The data have no covariate {name!r}, only {known}. Read it with covariates=.")


def values_of(source: Source, name: str, only_failed: bool = False) -> list[Label]:
    """The distinct values that a covariate has in any unit, or in any failed one, in order."""
    check_covariate(source, name)
    if source.has_rows:
        return source.total(
            lambda chunk: _labels(chunk.table.take(chunk.table.failed) if only_failed else chunk.table, name), _union
        )
    return source.digest([name])._values(name)  # type: ignore[union-attr]


def coded(column: Column) -> tuple[Sequence[Label], np.ndarray]:
    """A column's distinct values, and each row's position among them."""
    if isinstance(column, Categorical):
        return column.levels, column.codes
    values, codes = np.unique(column, return_inverse=True)
    return values.tolist(), codes


def _split(table: Table, by: str) -> Iterator[tuple[Label, Table]]:
    labels, codes = coded(table.covariates[by])
    order = np.argsort(codes.astype(np.min_scalar_type(len(labels))), kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(codes, minlength=len(labels)))[:-1])
    for label, rows in zip(labels, parts, strict=True):
        if len(rows) and (table.counts is None or table.counts[rows].any()):
            yield label, table.without(by).take(rows)


def _labels(table: Table, by: str) -> list[Label]:
    labels, codes = coded(table.covariates[by])
    return [label for label, units in zip(labels, np.bincount(codes, table.counts), strict=False) if units]


def _union(first: list[Label], second: list[Label]) -> list[Label]:
    return sorted({*first, *second})


class _Group(Derived):
    """Some rows of files. While its share of their digest serves, it reads nothing."""

    def __init__(self, whole: Source, by: str, label: Label, digest: Digest | None) -> None:
        super().__init__(whole, lambda chunk: chunk.table.without(by).take(has_label(chunk.table, by, label)), [by])
        if digest is not None:
            known = DigestSource(digest)
            self._digests = {digest._cells.names: digest, (): digest._with_covariates(())}
            self.census, self.levels = known.census, known.levels


def has_label(table: Table, by: str, label: Label) -> np.ndarray:
    labels, codes = coded(table.covariates[by])
    return np.array([other == label for other in labels], bool)[codes]


# The data as one failure mode sees them: a unit that failed in another way was running until then.


def modes_of(source: Source, by: str) -> list[Label]:
    """The labels that any failure has."""
    return values_of(source, by, only_failed=True)


def as_mode(table: Table, by: str, mode: Label) -> Table:
    failed = table.failed & has_label(table, by, mode)
    if table.upper is not None:
        # As in the actuarial estimate, a unit that another mode failed between inspections ran for half of that time.
        time = np.where(table.failed & ~failed, (table.time + table.upper) / 2, table.time)
        table = table._replace(time=time, upper=np.where(failed, table.upper, np.inf))
    return table.without(by)._replace(failed=failed)


def of_mode(source: Source, by: str, mode: Label) -> Source:
    check_covariate(source, by)
    return derived(source, functools.partial(as_mode, by=by, mode=mode), [by])
