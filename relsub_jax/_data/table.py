"""Valid rows as plain columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from relsub_jax._data.columns import Categorical, sorted_categorical
from relsub_jax._data.dropped import Tally

Column = np.ndarray | Categorical


def rows_of(column: Column, rows: np.ndarray | slice) -> Column:
    return column._replace(codes=column.codes[rows]) if isinstance(column, Categorical) else column[rows]


def joined(columns: Sequence[Any]) -> Any:
    """Pieces of one column, end to end. The pieces of an absent column are None."""
    if not isinstance(columns[0], Categorical):
        return None if columns[0] is None else np.concatenate(columns)
    offsets = np.cumsum([0, *(len(column.levels) for column in columns[:-1])])
    codes = [np.where(c.codes < 0, -1, c.codes + offset) for c, offset in zip(columns, offsets, strict=True)]
    return sorted_categorical(np.concatenate(codes), [level for column in columns for level in column.levels])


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

    @property
    def n_rows(self) -> int:
        return len(self.time)

    def take(self, rows: np.ndarray | slice) -> "Table":
        """The rows at an index, mask or slice."""
        entry, count, upper = (None if column is None else column[rows] for column in self[2:5])
        covariates = {name: rows_of(column, rows) for name, column in self.covariates.items()}
        return Table(self.time[rows], self.failed[rows], entry, count, upper, covariates)

    def tally(self) -> Tally:
        if self.counts is None:
            return Tally(self.n_rows, failed := int(np.count_nonzero(self.failed)), self.n_rows - failed)
        return Tally(self.n_rows, float(self.counts @ self.failed), float(self.counts @ ~self.failed))


def concatenate(tables: Sequence[Table]) -> Table:
    """Join tables that have the same columns."""
    if len(tables) == 1:
        return tables[0]
    time, failed, entry, count, upper = (joined(columns) for columns in zip(*(t[:5] for t in tables), strict=True))
    covariates = {name: joined([table.covariates[name] for table in tables]) for name in tables[0].covariates}
    return Table(time, failed, entry, count, upper, covariates)
