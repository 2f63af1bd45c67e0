"""Valid rows as plain columns."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from relsub_jax._data.columns import Categorical, holds_large_integers, integer_type, sorted_categorical
from relsub_jax._data.dropped import Tally
from relsub_jax._runtime.errors import DataError

Column = np.ndarray | Categorical


def rows_of(column: Column, rows: np.ndarray | slice) -> Column:
    return column._replace(codes=column.codes[rows]) if isinstance(column, Categorical) else column[rows]


def joined(columns: Sequence[Any]) -> Any:
    """Pieces of one column, end to end. The pieces of an absent column are None."""
    if not isinstance(columns[0], Categorical):
        return None if columns[0] is None else _joined_numbers(columns)
    offsets = np.cumsum([0, *(len(column.levels) for column in columns[:-1])])
    codes = [np.where(c.codes < 0, -1, c.codes + offset) for c, offset in zip(columns, offsets, strict=True)]
    return sorted_categorical(np.concatenate(codes), [level for column in columns for level in column.levels])


def _joined_numbers(pieces: Sequence[np.ndarray]) -> np.ndarray:
    """Join pieces of a numeric column. Large integers stay exact if the other pieces hold only whole numbers."""
    types_differ = len({piece.dtype for piece in pieces}) > 1
    if not types_differ or not any(holds_large_integers(piece) for piece in pieces):
        return np.concatenate(pieces)
    filled = [piece for piece in pieces if piece.size]
    if not all(_is_whole(piece) for piece in filled):
        return np.concatenate(pieces)
    least = min(int(piece.min()) for piece in filled)
    greatest = max(int(piece.max()) for piece in filled)
    dtype = integer_type(least, greatest)
    if dtype is None:
        raise DataError(
            f"A column has whole numbers from {least} to {greatest}, which are too long to tell apart in 64 bits. "
            "If they are labels, use categorical=."
        )
    return np.concatenate(filled, dtype=dtype, casting="unsafe")


def _is_whole(column: np.ndarray) -> bool:
    return column.dtype.kind != "f" or bool(np.isfinite(column).all() and (column == np.floor(column)).all())


class Table(NamedTuple):
    """It may be empty, and an absent column is None."""

    time: np.ndarray
    """The age at an exact failure, or else the last age at which the unit was known to run."""
    failed: np.ndarray
    entry: np.ndarray | None
    counts: np.ndarray | None
    upper: np.ndarray | None
    """For inspection data, the age by which the unit had failed; infinite for a survivor."""
    covariates: dict[str, Column]
    weights: np.ndarray | None = None
    """Sampling weights. `counts` has been multiplied by them, so it is the units that a row stands for."""
    limit: np.ndarray | None = None
    """For right truncation, the age by which the unit had to fail to be listed, or 0 if there is none."""
    ends: dict[str, np.ndarray] | None = None
    """Each numeric covariate's least and greatest value, if they were found as it was copied."""

    @property
    def n_rows(self) -> int:
        return len(self.time)

    def take(self, rows: np.ndarray | slice) -> "Table":
        """The rows at an index, mask or slice."""
        return _by_column(lambda columns: None if columns[0] is None else rows_of(columns[0], rows), [self])

    def without(self, name: str) -> "Table":
        """Without one covariate."""
        return self._replace(covariates={other: c for other, c in self.covariates.items() if other != name})

    def sampled(self) -> np.ndarray | None:
        """The counts as they were given. A row of weight 0 has no units."""
        if self.weights is None or self.counts is None:
            return self.counts
        return np.rint(self.counts / np.where(self.weights > 0, self.weights, 1.0))

    def tally(self) -> Tally:
        if (counts := self.sampled()) is None:
            return Tally(self.n_rows, failed := int(np.count_nonzero(self.failed)), self.n_rows - failed)
        return Tally(self.n_rows, float(counts @ self.failed), float(counts @ ~self.failed))


def ends_of(table: Table) -> np.ndarray:
    """The age at which each row was last looked at."""
    return table.time if table.upper is None else np.where(table.failed, table.upper, table.time)


def _by_column(function: Callable[[Sequence[Any]], Any], tables: Sequence[Table]) -> Table:
    """A table whose every column is a function of that column in all the tables."""
    own = {
        name: function([getattr(t, name) for t in tables])
        for name in Table._fields
        if name not in ("covariates", "ends")
    }
    covariates = {name: function([table.covariates[name] for table in tables]) for name in tables[0].covariates}
    return Table(**own, covariates=covariates)


def concatenate(tables: Sequence[Table]) -> Table:
    """Join tables that have the same columns."""
    return tables[0] if len(tables) == 1 else _by_column(joined, tables)
