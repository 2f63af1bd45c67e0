"""Part a source into groups, by the values of one covariate."""

from collections.abc import Iterator, Sequence

import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.table import Column, Table
from relsub_jax._digest.digest import Digest
from relsub_jax._errors import DataError
from relsub_jax._sources.derived import Derived
from relsub_jax._sources.digested import DigestSource
from relsub_jax._sources.source import Source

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
