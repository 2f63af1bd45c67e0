"""Part a source into groups, by the values of one covariate."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.table import Table
from relsub_jax._digest.digest import Digest
from relsub_jax._engine.population import Census
from relsub_jax._errors import DataError
from relsub_jax._sources.chunks import Chunk
from relsub_jax._sources.digested import DigestSource
from relsub_jax._sources.source import Source

T = TypeVar("T")
Label = str | float


def groups(source: Source, by: str, others: Sequence[str] | None) -> Iterator[tuple[Label, Source]]:
    """Each group that has any units. `others` are the covariates that its digest needs, or None if it needs none."""
    if by not in source.covariates:
        raise DataError(f"The data have no covariate {by!r}, only {list(source.covariates)}. Read it with covariates=.")
    digest = None
    if source.table is None:
        digest = source.digest([name for name in source.covariates if name == by or name in (others or ())])
    if source.table is not None:
        yield from ((label, Source(table)) for label, table in _split(source.table, by))
        return
    for label in source.total(lambda chunk: _labels(chunk.table, by), _union) if digest is None else digest._values(by):
        own = None if digest is None else digest._where(by, label)
        if own is not None and not source.has_rows:
            yield label, DigestSource(own)
        else:
            yield label, _Group(source, by, label, None if others is None else own)


def _coded(table: Table, by: str) -> tuple[Sequence[Label], np.ndarray]:
    if isinstance(column := table.covariates[by], Categorical):
        return column.levels, column.codes
    values, codes = np.unique(column, return_inverse=True)
    return values.tolist(), codes


def _without(table: Table, by: str) -> Table:
    return table._replace(covariates={name: column for name, column in table.covariates.items() if name != by})


def _split(table: Table, by: str) -> Iterator[tuple[Label, Table]]:
    labels, codes = _coded(table, by)
    order = np.argsort(codes.astype(np.min_scalar_type(len(labels))), kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(codes, minlength=len(labels)))[:-1])
    for label, rows in zip(labels, parts, strict=True):
        if len(rows) and (table.counts is None or table.counts[rows].any()):
            yield label, _without(table, by).take(rows)


def _labels(table: Table, by: str) -> list[Label]:
    labels, codes = _coded(table, by)
    return [label for label, units in zip(labels, np.bincount(codes, table.counts), strict=False) if units]


def _union(first: list[Label], second: list[Label]) -> list[Label]:
    return sorted({*first, *second})


class _Group(Source):
    """Some rows of files. While its share of their digest serves, it reads nothing."""

    def __init__(self, whole: Source, by: str, label: Label, digest: Digest | None) -> None:
        super().__init__(None)
        self._whole, self._by, self._label = whole, by, label
        self.peers, self.streamed = whole.peers, whole.streamed
        if digest is not None:
            known = DigestSource(digest)
            self._digests = {digest._cells.names: digest, (): digest._with_covariates(())}
            self.census, self.levels = known.census, known.levels

    @functools.cached_property
    def census(self) -> Census:
        return self.total(lambda chunk: chunk.census)

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(name for name in self._whole.covariates if name != self._by)

    def _own(self, chunk: Chunk) -> Chunk:
        labels, codes = _coded(chunk.table, self._by)
        chosen = np.array([label == self._label for label in labels])[codes]
        return Chunk(_without(chunk.table, self._by).take(chosen), chunk.key)

    def sweep(self, step: Callable[[T, Sequence[Chunk]], T], state: T) -> list[T]:
        def own_step(now: T, batch: Sequence[Chunk]) -> T:
            return step(now, [chunk for chunk in map(self._own, batch) if chunk.table.n_rows])

        return self._whole.sweep(own_step, state)
