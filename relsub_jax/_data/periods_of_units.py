"""Rows that have ids, before they are linked into the histories of their units (see `linking`).

A row that is left out, by `where` or for being invalid, still says something of its unit: where the next row begins,
or that the unit has failed. So `Periods` holds two things: a table of the rows that are kept, and the `Spans` of all
the rows, kept or not. A row's *span* is its id, the ages that it covers, and where it came from.
"""

import enum
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.ids import is_missing, joined_ids, with_integers
from relsub_jax._data.table import Column, Table, concatenate, ends_of, joined, rows_of


class Fate(enum.IntEnum):
    """What has become of a row."""

    KEPT = 0
    INVALID = 1
    FILTERED = 2
    """Left out by `where`."""


class Spans(NamedTuple):
    """Whose each row is, which ages it covers, and where it came from."""

    id: Column
    entry: np.ndarray | None
    """The age at which the row begins, or None if it begins where the unit's row before it ends."""
    end: np.ndarray
    """The age at which the row ends. It is infinite for a failure of unknown age, which can only have been left out."""
    failed: np.ndarray
    fate: np.ndarray
    start_date: np.ndarray | None
    """For ages from dates, the date from which the row's ages count."""
    place: Categorical
    """What precedes the row's number in a message, such as "drives.csv line"."""
    number: np.ndarray
    """The row's number in that place, such as its line in the file."""

    @property
    def is_kept(self) -> np.ndarray:
        return self.fate == Fate.KEPT

    def take(self, rows: np.ndarray | slice) -> "Spans":
        """Select the rows at an index array, a mask or a slice."""
        columns = [None if column is None else rows_of(column, rows) for column in self]
        return Spans._make(columns)

    def locate(self, row: int) -> str:
        """Say where a row came from, for a message."""
        return f"{self.place.levels[self.place.codes[row]]} {self.number[row]}"


class Periods(NamedTuple):
    """Rows with ids, in any order."""

    table: Table
    """The valid rows, without their ids. They are in the order of those spans that are kept."""
    spans: Spans

    def reordered(self, order: np.ndarray) -> "Periods":
        """Put the spans in the order of these indices, and the valid rows with them."""
        is_kept = self.spans.is_kept
        row_in_table = np.cumsum(is_kept) - 1
        kept_in_order = order[is_kept[order]]
        return Periods(self.table.take(row_in_table[kept_in_order]), self.spans.take(order))

    def split(self, groups: np.ndarray) -> Iterator[tuple[int, "Periods"]]:
        """Yield the number and the rows of each group, given each span's group as a small integer."""
        table, spans = self.reordered(np.argsort(groups, kind="stable"))
        sizes = np.bincount(groups)
        span_edges = np.append(0, np.cumsum(sizes))
        table_edges = np.append(0, np.cumsum(spans.is_kept))[span_edges]
        for group in np.flatnonzero(sizes).tolist():
            own_table = table.take(slice(*table_edges[group : group + 2]))
            own_spans = spans.take(slice(*span_edges[group : group + 2]))
            yield group, Periods(own_table, own_spans)


def spans_of(table: Table, ids: Column, invalid: np.ndarray | None) -> Spans:
    """Find the spans of a table that still has its `invalid` rows.

    An invalid row gets no span if it lacks an id, or if it has neither a usable age nor a failure.

    The rows are numbered from 0, as those of arrays are. A reader of files puts its own numbers in their place.
    """
    n_rows = table.n_rows
    spans = Spans(
        id=ids,
        entry=table.entry,
        end=ends_of(table),
        failed=table.failed,
        fate=np.full(n_rows, Fate.KEPT, np.int8),
        start_date=None,
        place=Categorical(np.zeros(n_rows, np.int32), ("row",)),
        number=np.arange(n_rows),
    )
    if invalid is not None:
        spans = _with_invalid_rows(spans, invalid)
    return spans._replace(id=with_integers(spans.id))


def _with_invalid_rows(spans: Spans, invalid: np.ndarray) -> Spans:
    """Mark the invalid rows, and keep what can be trusted of them."""
    has_age = (spans.end >= 0) & (spans.end < np.inf)
    end = np.where(has_age, spans.end, np.inf)
    entry = spans.entry
    if entry is not None:
        entry = np.where((entry >= 0) & (entry <= end), entry, end)
    fate = np.where(invalid, Fate.INVALID, Fate.KEPT).astype(np.int8)
    fits_in_a_history = ~is_missing(spans.id) & (has_age | spans.failed)
    return spans._replace(entry=entry, end=end, fate=fate).take(fits_in_a_history)


def joined_spans(pieces: Sequence[Spans]) -> Spans:
    """Join spans end to end."""
    filled = [spans for spans in pieces if len(spans.end)] or pieces[:1]
    if len(filled) == 1:
        return filled[0]
    ids, *others = zip(*filled, strict=True)
    return Spans._make([joined_ids(ids), *(joined(column) for column in others)])


def all_periods(pieces: Sequence[Periods]) -> Periods:
    """Join pieces end to end."""
    # A table without rows cannot tell labels from numbers, so its covariates may be of the wrong kind.
    tables = [piece.table for piece in pieces if piece.table.n_rows] or [pieces[0].table]
    return Periods(concatenate(tables), joined_spans([piece.spans for piece in pieces]))
