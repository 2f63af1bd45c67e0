"""Read the first rows of a file with no roles given, and find out which columns hold numbers and which hold dates."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from relsub_jax._data import appearances, words
from relsub_jax._data.appearances import ROWS_JUDGED
from relsub_jax._data.files import arrow, dates
from relsub_jax._data.files.cell_values import decimal_convention, read_numbers
from relsub_jax._data.files.date_formats import formats_of
from relsub_jax._data.files.finding import find_files
from relsub_jax._data.files.header import MISSING, WantedColumns, is_value
from relsub_jax._data.files.reader import blocks_of
from relsub_jax._runtime.errors import DataError

FILE_OPTIONS = ("sheet", "delimiter", "encoding")
"""These options say how to open a file."""
USUAL_DATE_FORMS = ("day first", "month first")
"""Dates in these forms are read without `date_format`."""

_BLANK = re.compile(MISSING + r"|-|\.", re.IGNORECASE)
_LEAST_SHARE_OF_DATES = 0.9
"""A column of dates may have a few cells that are none."""
_PLAUSIBLE_YEARS = range(1901, 2099)
_DATES_TRIED = 20
"""A form of dates is tried on this many cells before it is applied to all."""


class SampledColumn:
    """The first cells of one column, as text, and what they are when read as numbers or as dates."""

    def __init__(self, name: str, cells: Sequence[str]) -> None:
        self.name = name
        self.cells = cells
        self.is_blank = np.array([_BLANK.fullmatch(cell) is not None for cell in cells], bool)
        self.filled = [cell for cell, is_blank in zip(cells, self.is_blank, strict=True) if not is_blank]

    @property
    def has_blanks(self) -> bool:
        return bool(self.is_blank.any())

    @cached_property
    def values(self) -> np.ndarray:
        """The cells as numbers, under the decimal mark that reads more of them. Any other cell is NaN."""
        readings = read_numbers(arrow.from_strings(self.cells), decimal_convention(None), dashes=True)
        candidates = []
        for reading in readings.values():
            candidates.append(reading.values if reading.bad is None else np.where(reading.bad, np.nan, reading.values))
        return min(candidates, key=lambda values: np.isnan(values).sum())

    @cached_property
    def is_numbers(self) -> bool:
        """Whether most filled cells are numbers. The others may be marks for running units, such as ">1000"."""
        return 2 * int(np.count_nonzero(~np.isnan(self.values))) > len(self.filled)

    @property
    def is_an_age(self) -> np.ndarray:
        """A mask of the cells that could be ages, and are not blank, infinite, or a stand-in such as -1."""
        return np.isfinite(self.values) & (self.values >= 0)

    @cached_property
    def n_distinct(self) -> int:
        return len(set(self.filled))

    @cached_property
    def flag_words(self) -> list[str]:
        """The distinct filled cells, as the readers of flags would see them."""
        cells = {cell for cell in set(self.cells) if cell.strip()}
        return sorted({words.flag_word(cell) for cell in cells})

    @property
    def is_binary(self) -> bool:
        """Whether the column has no values but 0 and 1."""
        return self.is_numbers and bool(np.isin(self.values[~np.isnan(self.values)], (0, 1)).all())

    @cached_property
    def is_calendar(self) -> bool:
        """Whether the column holds calendar years, or dates that are written as numbers."""
        return self.is_numbers and appearances.are_calendar_values(self.name, self.values)

    @cached_property
    def moments(self) -> dict[str, np.ndarray]:
        """The cells as dates under each form that reads them, as numbers that rise with time and NaN for no date."""
        if self.is_numbers:
            return {USUAL_DATE_FORMS[0]: self.values} if self.is_calendar else {}
        sample = self.filled[:_DATES_TRIED]
        forms = [form for form in USUAL_DATE_FORMS if _reads(form, sample)]
        if sample and not forms:
            forms = [form for form in formats_of(sample[0]) if _reads(form, sample)]
        return {form: self._as_days(form) for form in forms}

    def _as_days(self, form: str) -> np.ndarray:
        """Read the cells as dates in one form. A stand-in such as 9999-12-31 is no date."""
        days = {}
        for cell in set(self.cells):
            moment = dates.moment(cell, form)
            if moment is not None and moment.year in _PLAUSIBLE_YEARS:
                days[cell] = moment.toordinal()
        return np.array([days.get(cell, np.nan) for cell in self.cells], float)


def _reads(form: str, cells: Sequence[str]) -> bool:
    """Tell whether nearly all of some cells are dates in one form."""
    n_read = sum(dates.moment(cell, form) is not None for cell in cells)
    return bool(cells) and n_read >= _LEAST_SHARE_OF_DATES * len(cells)


class SampledTable(NamedTuple):
    """The top of the first file of a source."""

    label: str
    """The file's name in messages."""
    columns: list[SampledColumn]
    other_files: list[str]
    other_sheets: Sequence[str]

    @property
    def n_rows(self) -> int:
        return len(self.columns[0].cells)

    @property
    def is_whole(self) -> bool:
        """Whether the file has no rows beyond those that were read."""
        return self.n_rows < ROWS_JUDGED

    @property
    def numeric(self) -> list[SampledColumn]:
        return [column for column in self.columns if column.is_numbers]

    def named(self, name: str | None) -> SampledColumn | None:
        """Find a column by its name. Returns None if there is none."""
        return next((column for column in self.columns if column.name == name), None)

    def without(self, names: set[str]) -> "SampledTable":
        """Leave out the columns that already have a role."""
        return self._replace(columns=[column for column in self.columns if column.name not in names])


def sample_table(options: Mapping[str, Any]) -> SampledTable:
    """Read the top of the first file that the command's options name."""
    file, *other_files = find_files(list(options["source"]))
    settings = {name: options[name] for name in FILE_OPTIONS}
    every_column = WantedColumns([], others=True, ragged=True)
    cells: dict[str, list[str]] = {}
    other_sheets: Sequence[str] = ()
    for block in blocks_of(file, every_column, ROWS_JUDGED, [], skipped_sheet=options["running"], **settings):
        other_sheets = block.other_sheets
        if block.closing != "total":
            for name, column in block.columns.items():
                codes, labels = arrow.distinct(column[:ROWS_JUDGED])
                cells.setdefault(name, []).extend(labels[code] for code in codes)
        if len(next(iter(cells.values()), [])) >= ROWS_JUDGED:
            break

    # A sheet's table need not begin in its first column. Empty columns that have only a number for a name are dropped.
    cells = {name: column for name, column in cells.items() if any(column) or not name.isdigit()}
    if not any(cells.values()):
        raise DataError(f"{file.label} has no rows. Check the source.")
    first_row = 1 if _begins_with_measures(list(cells.values())) else 0
    columns = [SampledColumn(name, column[first_row:]) for name, column in cells.items()]
    return SampledTable(file.label, columns, [other.label for other in other_files], other_sheets)


def _begins_with_measures(columns: list[list[str]]) -> bool:
    """Tell whether the first row has units of measure, or the rest of the header row: words above numbers, no value."""
    if len(columns[0]) < 2 or any(is_value(column[0]) for column in columns):
        return False
    return any(is_value(column[1]) and not _BLANK.fullmatch(column[0]) for column in columns)
