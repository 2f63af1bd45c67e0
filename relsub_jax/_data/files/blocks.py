"""What every format is reduced to: blocks of raw cells under the wanted column names."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from relsub_jax._data.files import arrow


class Block(NamedTuple):
    """Consecutive rows of one part."""

    columns: dict[str, pa.Array]
    place: str
    """What precedes a row's number in a message, such as "drives.csv line"."""
    numbers: range | np.ndarray
    malformed: Sequence[str] = ()
    """What is wrong with each row that was left out because it is not a row of the table."""
    point_is_decimal: bool = True
    """Whether the format makes 1.234 a fraction, unless other cells show that it is not."""
    guessed_encoding: str | None = None
    header: Sequence[str] = ()
    """The names of all the table's columns."""
    closing: Literal["total", "other"] | None = None
    """A table that people edit ends in a block of its last row alone, which may be labelled as a total."""
    merged: dict[str, np.ndarray] | None = None
    """For a column, the cells that only continue a merged one above them."""
    from_1904: bool = False
    """Whether a workbook numbers its days from 1904, not 1900."""

    def locate(self, row: int) -> str:
        return f"{self.place} {self.numbers[row]}"

    def cell(self, name: str, row: int) -> str:
        codes, labels = arrow.distinct(self.columns[name].slice(row, 1))
        return labels[codes[0]][:60]

    def without_first_row(self) -> "Block":
        merged = self.merged and {name: rows[1:] for name, rows in self.merged.items()}
        columns = {name: column[1:] for name, column in self.columns.items()}
        return self._replace(columns=columns, numbers=self.numbers[1:], merged=merged)
