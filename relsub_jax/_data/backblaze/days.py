"""Find the daily files of a window, and read the five columns that matter from each."""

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

_COLUMNS = ("date", "serial_number", "model", "failure", "smart_9_raw")
_FLAG_WORDS = cell_values.flag_vocabularies("failed", "1,true,yes/0,false,no")
_REMEDY = "Correct it, or download the file again"


class DayRows(NamedTuple):
    """The rows of one day, as they are in its files."""

    serial: pa.Array
    model: pa.Array
    failed: np.ndarray
    hours: np.ndarray
    """NaN where there is no reading."""
    misdated: np.ndarray
    """Whether the `date` cell differs from the file's name."""


def as_day(given: object, argument: str) -> datetime.date | None:
    if given is None:
        return None
    if (seconds := dates.one_date(given, argument)) is None:
        raise DataError(f"`{argument}` is {given!r:.40}, which is not a day. Write it as in 2016-12-31.")
    return datetime.date(1970, 1, 1) + datetime.timedelta(seconds=seconds)


def _day_of(file: File) -> datetime.date:
    found = re.findall(r"\d{4}-\d\d-\d\d", file.name)
    try:
        if len(found) == 1 and file.kind == "text":
            return datetime.date.fromisoformat(found[0])
    except ValueError:
        pass
    raise DataError(
        f"{file.label} is not a daily Drive Stats file, which is a CSV file named after its day, as in "
        "2016-01-31.csv. Rename it or leave it out. For a table with one row a drive, use `read`."
    )


def find_days(source: Any, start: datetime.date | None, end: datetime.date | None) -> dict[datetime.date, list[File]]:
    """The files of each day in the window, in order of day."""
    if start and end and start > end:
        raise DataError(f"The window starts on {start}, after it ends on {end}. Swap the two.")
    days: dict[datetime.date, list[File]] = {}
    for file in find_files(source):
        days.setdefault(_day_of(file), []).append(file)
    inside = {day: days[day] for day in sorted(days) if (start or day) <= day <= (end or day)}
    if not inside:
        raise DataError(
            f"No file is in the window: the files run from {min(days)} to {max(days)}. Change the window, or add "
            "its files."
        )
    return inside


def _failures(block: Block) -> np.ndarray:
    ((failed, bad),) = cell_values.read_flags(block.columns["failure"], _FLAG_WORDS).values()
    if bad is not None:
        raise DataError(f"The cell {describe(block, 'failure', int(bad.argmax()))} is neither 0 nor 1. {_REMEDY}.")
    return failed


def _hours(block: Block) -> np.ndarray:
    readings = list(read_numbers(block.columns["smart_9_raw"], decimal_convention(None)).values())
    possible = [reading.values for reading in readings if reading.bad is None]
    if not possible:
        row = int(min((r.bad for r in readings if r.bad is not None), key=np.count_nonzero).argmax())
        raise DataError(f"The cell {describe(block, 'smart_9_raw', row)} is not a number. {_REMEDY}.")
    # The counter is whole, which tells a spreadsheet's thousands separator from a decimal mark.
    first, *others = [values for values in possible if not (values > np.floor(values)).any()] or possible
    if others and (differ := (first != others[0]) & ~np.isnan(first)).any():
        raise DataError(
            f"The cell {describe(block, 'smart_9_raw', int(differ.argmax()))} is ambiguous. Write the hours without "
            "separators, or download the file again."
        )
    return first


def _misdated(block: Block, day: datetime.date, written: set[str]) -> np.ndarray:
    codes, labels = arrow.distinct(block.columns["date"])
    for code, label in enumerate(labels):
        # A table of several days would pass for one day of repeated rows.
        if label and label not in written:
            written.add(label)
            if len(written) > 1 and not all(dates.could_be(text, day) for text in written):
                raise DataError(
                    f"A daily file must hold one day, but {describe(block, 'date', int((codes == code).argmax()))} "
                    f"follows {min(written - {label})!r:.40}. Give one file for each day."
                )
    return np.array([label != day.isoformat() for label in labels])[codes]


def read_day(day: datetime.date, files: Sequence[File]) -> DayRows | None:
    """All the rows of a day, or None if it has none."""
    pieces = []
    for file in files:
        written: set[str] = set()
        for block in text_blocks(file, WantedColumns(_COLUMNS)):
            if block.malformed:
                raise DataError(f"{block.malformed[0]}, or download the file again.")
            if block.closing == "total" and not is_value(block.cell("date", 0)):
                raise DataError(f"{block.locate(0)} is a row of totals, not a drive. Download the file again.")
            if block.guessed_encoding:
                raise DataError(f"{file.label} is not UTF-8 text. Save it as such, or download the file again.")
            if len(block.numbers):
                serial, model = (
                    pc.utf8_trim(block.columns[name], BLANKS).cast(pa.large_string())
                    for name in ("serial_number", "model")
                )
                pieces.append(DayRows(serial, model, _failures(block), _hours(block), _misdated(block, day, written)))
    if not pieces:
        return None
    serials, models, *others = zip(*pieces, strict=True)
    return DayRows(pa.concat_arrays(serials), pa.concat_arrays(models), *map(np.concatenate, others))
