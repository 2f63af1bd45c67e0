"""Find the daily Drive Stats files in a window of dates, and read the columns that matter from each.

A daily file has a row for every drive that was in service on that day. This module only parses the rows, and refuses
a damaged file. Quirks in the values, such as missing hours, are handled in `histories`.
"""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relsub_jax._data.files import arrow, cell_values, dates
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.cell_values import decimal_convention, describe, read_numbers
from relsub_jax._data.files.finding import find_files
from relsub_jax._data.files.header import WantedColumns, is_value
from relsub_jax._data.files.parts import File
from relsub_jax._data.files.text import text_blocks
from relsub_jax._data.words import BLANKS
from relsub_jax._runtime.errors import DataError

EPOCH = datetime.date(1970, 1, 1)
"""The day from which NumPy and Arrow count dates."""

_HOURS_COLUMN = "smart_9_raw"
"""The raw value of SMART attribute 9 is a drive's own count of its power-on hours."""
_COLUMNS = ("date", "serial_number", "model", "failure", _HOURS_COLUMN)
_FLAG_WORDS = cell_values.flag_vocabularies("failed", "1,true,yes/0,false,no")
_REMEDY = "Correct it, or download the file again"


class DayRows(NamedTuple):
    """The rows of one day, as they are in its files. A drive may have several rows."""

    serial: pa.Array
    """The serial number, which may be empty."""
    model: pa.Array
    """The model as the file spells it, which may be empty."""
    failed: np.ndarray
    """Whether the drive failed on this day."""
    hours: np.ndarray
    """The power-on hours, or NaN where there is no reading."""
    misdated: np.ndarray
    """Whether the `date` cell differs from the day in the file's name."""
    smart: np.ndarray
    """The chosen SMART values, with a column for each. A value is NaN if its cell is blank or its column absent."""


def as_day(given: object, argument: str) -> datetime.date | None:
    """Convert the user's `start` or `end` to a date. None stays None."""
    if given is None:
        return None
    seconds = dates.one_date(given, argument)
    if seconds is None:
        raise DataError(f"`{argument}` is {given!r:.40}, which is not a day. Write it as in 2016-12-31.")
    return EPOCH + datetime.timedelta(seconds=seconds)


def find_days(source: Any, start: datetime.date | None, end: datetime.date | None) -> dict[datetime.date, list[File]]:
    """Find the files of each day from `start` to `end`, both included, in order of day. None is an open end."""
    if start and end and start > end:
        raise DataError(f"The window starts on {start}, after it ends on {end}. Swap the two.")
    files_by_day: dict[datetime.date, list[File]] = {}
    for file in find_files(source):
        files_by_day.setdefault(_day_of(file), []).append(file)

    earliest = start or datetime.date.min
    latest = end or datetime.date.max
    in_window = {day: files_by_day[day] for day in sorted(files_by_day) if earliest <= day <= latest}
    if not in_window:
        raise DataError(
            f"No file is in the window: the files run from {min(files_by_day)} to {max(files_by_day)}. Change the "
            "window, or add its files."
        )
    return in_window


def _day_of(file: File) -> datetime.date:
    """Read the day from a daily file's name, and refuse any other file."""
    dates_in_name = re.findall(r"\d{4}-\d\d-\d\d", file.name)
    if len(dates_in_name) == 1 and file.kind == "text":
        # The digits may still be no date, as in 2016-13-45.
        with contextlib.suppress(ValueError):
            return datetime.date.fromisoformat(dates_in_name[0])
    raise DataError(
        f"{file.label} is not a daily Drive Stats file, which is a CSV file named after its day, as in "
        "2016-01-31.csv. Rename it or leave it out. For a table with one row a drive, use `read`."
    )


def read_day(day: datetime.date, files: Sequence[File], smart: Sequence[str]) -> DayRows | None:
    """Read all the rows in the files of one day, with some SMART columns. Returns None if they have no rows."""
    pieces = []
    for file in files:
        dates_seen: set[str] = set()
        for block in text_blocks(file, WantedColumns(_COLUMNS, optional=smart)):
            _refuse_damaged(block, file)
            if not len(block.numbers):
                continue
            piece = DayRows(
                serial=_trimmed(block.columns["serial_number"]),
                model=_trimmed(block.columns["model"]),
                failed=_failures(block),
                hours=_whole_numbers(block, _HOURS_COLUMN),
                misdated=_misdated(block, day, dates_seen),
                smart=_smart_values(block, smart),
            )
            pieces.append(piece)
    if not pieces:
        return None
    return DayRows(
        serial=pa.concat_arrays([piece.serial for piece in pieces]),
        model=pa.concat_arrays([piece.model for piece in pieces]),
        failed=np.concatenate([piece.failed for piece in pieces]),
        hours=np.concatenate([piece.hours for piece in pieces]),
        misdated=np.concatenate([piece.misdated for piece in pieces]),
        smart=np.concatenate([piece.smart for piece in pieces]),
    )


def _refuse_damaged(block: Block, file: File) -> None:
    """Refuse a file with a broken row, a row of totals or another encoding. No published file has those."""
    if block.malformed:
        raise DataError(f"{block.malformed[0]}, or download the file again.")
    if block.closing == "total" and not is_value(block.cell("date", 0)):
        raise DataError(f"{block.locate(0)} is a row of totals, not a drive. Download the file again.")
    if block.guessed_encoding:
        raise DataError(f"{file.label} is not UTF-8 text. Save it as such, or download the file again.")


def _trimmed(column: pa.Array) -> pa.Array:
    """Strip the blanks around each cell, and give the text one Arrow type, so that blocks can be joined."""
    return pc.utf8_trim(column, BLANKS).cast(pa.large_string())


def _describe_first(block: Block, column: str, mask: np.ndarray) -> str:
    """Describe for a message the first cell of a column at which a mask is true."""
    return describe(block, column, int(mask.argmax()))


def _failures(block: Block) -> np.ndarray:
    """Read the column of failure flags."""
    # There is one vocabulary, and so one reading.
    (reading,) = cell_values.read_flags(block.columns["failure"], _FLAG_WORDS).values()
    if reading.bad is not None:
        raise DataError(f"The cell {_describe_first(block, 'failure', reading.bad)} is neither 0 nor 1. {_REMEDY}.")
    return reading.values


def _smart_values(block: Block, columns: Sequence[str]) -> np.ndarray:
    """Read the chosen SMART columns. Backblaze has added columns over the years, so a file may lack one."""
    values = np.full((len(block.numbers), len(columns)), np.nan)
    for index, column in enumerate(columns):
        if column in block.columns:
            values[:, index] = _whole_numbers(block, column)
    return values


def _whole_numbers(block: Block, column: str) -> np.ndarray:
    """Read a SMART column, which a spreadsheet may have saved again with a decimal mark or thousands separator."""
    # There is one reading for a decimal point, and one for a decimal comma.
    readings = read_numbers(block.columns[column], decimal_convention(None)).values()
    candidates = [reading.values for reading in readings if reading.bad is None]
    if not candidates:
        bad_masks = [reading.bad for reading in readings if reading.bad is not None]
        fewest_bad = min(bad_masks, key=np.count_nonzero)
        raise DataError(f"The cell {_describe_first(block, column, fewest_bad)} is not a number. {_REMEDY}.")

    # A SMART value is a whole number, which tells a thousands separator from a decimal mark.
    whole = [values for values in candidates if not (values > np.floor(values)).any()]
    numbers, *rivals = whole or candidates
    for rival in rivals:
        differs = (numbers != rival) & ~np.isnan(numbers)
        if differs.any():
            raise DataError(
                f"The cell {_describe_first(block, column, differs)} is ambiguous. Write the numbers without "
                "separators, or download the file again."
            )
    return numbers


def _misdated(block: Block, day: datetime.date, dates_seen: set[str]) -> np.ndarray:
    """Mark the rows whose `date` cell is not the file's day in ISO form, and refuse a file that holds several days.

    Such a file would otherwise pass for one day of repeated rows. `dates_seen` holds the distinct cells in the file's
    earlier blocks, and this block's are added to it.
    """
    codes, labels = arrow.distinct(block.columns["date"])
    for code, label in enumerate(labels):
        if not label or label in dates_seen:
            continue
        dates_seen.add(label)
        # Different cells are allowed if they can all be ways to write the file's own day.
        holds_several_days = len(dates_seen) > 1 and not all(dates.could_be(text, day) for text in dates_seen)
        if holds_several_days:
            earlier = min(dates_seen - {label})
            raise DataError(
                f"A daily file must hold one day, but {_describe_first(block, 'date', codes == code)} "
                f"follows {earlier!r:.40}. Give one file for each day."
            )
    label_differs = np.array([label != day.isoformat() for label in labels])
    return label_differs[codes]
