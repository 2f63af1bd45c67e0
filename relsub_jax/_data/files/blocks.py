"""Define the block of raw cells, to which every format is reduced.

The readers of text, workbooks, Parquet and data frames all yield blocks. The code that gives cells their meaning sees
only blocks, and so works in the same way for every format.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from relsub_jax._data.files import arrow

ClosingKind = Literal["total", "other"]
"""Whether the last row of a table is labelled as a total."""

_MAX_CELL_CHARACTERS = 60
"""A cell is cut to this length, so that a message can quote it."""


class Block(NamedTuple):
    """A block holds the wanted columns for some consecutive rows of one file or data frame."""

    columns: dict[str, pa.Array]
    """The cells of each column, under the name by which it was asked for."""
    place: str
    """The words that precede a row's number in a message, such as "drives.csv line"."""
    numbers: range | np.ndarray
    """The line or row number of each row in its source."""
    malformed: Sequence[str] = ()
    """A message for each line that was left out because it has too few or too many cells."""
    point_is_decimal: bool = True
    """Whether the format makes 1.234 a fraction, unless other cells show that it is not."""
    guessed_encoding: str | None = None
    """The encoding of the text, if it had to be guessed."""
    header: Sequence[str] = ()
    """The names of all the table's columns, wanted or not."""
    closing: ClosingKind | None = None
    """The last row of a text file or sheet may be a total, so it comes in a block of its own, with this field set."""
    merged: dict[str, np.ndarray] | None = None
    """For each column of a sheet, a mask of the cells that only continue a merged cell above them."""
    from_1904: bool = False
    """Whether a workbook numbers its days from 1904, not 1900."""
    value_labels: dict[str, dict[int, str]] | None = None
    """For each column of a Stata file whose cells hold labels in place of numbers, the label of each number."""
    sheet: str | None = None
    """The name of the workbook's sheet that the rows come from."""
    other_sheets: Sequence[str] = ()
    """The names of that workbook's other sheets."""

    def locate(self, row: int) -> str:
        """Say where a row of this block is in its source, as in "drives.csv line 12"."""
        return f"{self.place} {self.numbers[row]}"

    def cell(self, name: str, row: int) -> str:
        """Return the text of one cell, cut short if it is long."""
        codes, labels = arrow.distinct(self.columns[name].slice(row, 1))
        return labels[codes[0]][:_MAX_CELL_CHARACTERS]

    def without_first_row(self) -> "Block":
        """Return the same block from its second row on."""
        columns = {name: column[1:] for name, column in self.columns.items()}
        merged = self.merged
        if merged:
            merged = {name: mask[1:] for name, mask in merged.items()}
        return self._replace(columns=columns, numbers=self.numbers[1:], merged=merged)
