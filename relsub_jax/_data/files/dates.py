"""Read cells and arguments as dates.

A date is held as seconds since 1970 in UTC, with NaN for a missing one. Whether the day or the month comes first is a
`Convention`, which each file settles for itself. `unit_rows` turns the dates into ages.
"""

import datetime
import re

import numpy as np
import pyarrow as pa

from relsub_jax._data.files import arrow
from relsub_jax._data.files.cell_values import Convention, Reading, Readings
from relsub_jax._data.files.header import MISSING
from relsub_jax._data.files.request import SECONDS, option
from relsub_jax._runtime.errors import DataError

DATE_REMEDY = f"give their form, as in {option('date_format', '%d/%m/%y')}"

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
# Databases write "no date" as 1900-01-01, 9999-12-31 and the like. Taken at their word, they would be ages.
EARLIEST = (datetime.datetime(1900, 1, 2, tzinfo=datetime.UTC) - _EPOCH).total_seconds()
LATEST = (datetime.datetime(2099, 1, 2, tzinfo=datetime.UTC) - _EPOCH).total_seconds()

_TICKS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_ISO_DATE = r"\d{4}-\d\d-\d\d([T ][\d:.]+)?"

_DAY_NUMBER = re.compile(r"[1-7]\d{4}([.,]\d+)?")
"""A spreadsheet's serial number for a day from 1927 on. A number of four digits is more likely a year."""
# These are the serial numbers of 1 January 1970, in workbooks that count from 1900 and from 1904.
_EPOCH_FROM_1900 = 25_569
_EPOCH_FROM_1904 = 24_107

_SEPARATORS = re.compile(r"[-/,\s年月日]+|(?<!:\d\d)\.\s*")
"""What may stand between the fields of a date. A point after the seconds starts their fraction instead."""
_ORDERS = {"day first": "%d %m %Y", "month first": "%m %d %Y"}
_UNAMBIGUOUS_FORMATS = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y")
_CLOCKS_BY_COLONS = {
    0: ("",),
    1: (" %H:%M", " %I:%M %p"),
    2: (" %H:%M:%S", " %H:%M:%S.%f", " %I:%M:%S %p"),
}
"""The formats of a time of day that may follow a date, by the number of colons in the cell."""


def date_convention(date_format: str | None) -> Convention:
    """Start the choice between day first and month first. If the user gave a format, it is the only choice."""
    remedy = f"give their form, such as {option('date_format', '%d/%m/%Y')} or {option('date_format', '%m/%d/%Y')}"
    choices = [date_format] if date_format else list(_ORDERS)
    return Convention(choices, "whether the day or the month comes first", remedy)


def read_dates(column: pa.Array, order: Convention, from_1904: bool = False) -> Readings:
    """Read a column as dates under each choice of `order`. `from_1904` says how a workbook numbers its days."""
    column = arrow.plain(column)
    if pa.types.is_date(column.type) or _is_iso_text(column, order):
        try:
            column = column.cast(pa.timestamp("us"))
        except pa.ArrowInvalid:
            # Some cell is no real date. The slow path below finds out which.
            column = column.cast(pa.large_string())
    if pa.types.is_timestamp(column.type):
        return order.same(Reading(in_seconds(column)))

    codes, labels = arrow.distinct(column)
    filled = ~arrow.matches(arrow.from_strings(labels), MISSING)
    readings = {}
    for choice in order.choices:
        seconds = np.array([_text_in_seconds(label, choice, from_1904) for label in labels])
        bad = np.isnan(seconds) & filled
        readings[choice] = Reading(seconds[codes], bad[codes])
    return readings


def in_seconds(column: pa.Array) -> np.ndarray:
    """Convert a column of timestamps or durations to seconds."""
    ticks = arrow.to_numpy(column.view(pa.int64()))
    return ticks / _TICKS_PER_SECOND[column.type.unit]


def one_date(given: object, argument: str, date_format: str | None = None) -> float | None:
    """Read the value of an argument as a date. Returns None if it is not a date."""
    text = arrow.cell_text(given).strip()
    readings = [_text_in_seconds(text, choice) for choice in date_convention(date_format).choices]
    found = {seconds for seconds in readings if not np.isnan(seconds)}
    if len(found) > 1:
        raise DataError(f"The date {text!r} given as `{argument}` is ambiguous. Write it as year-month-day.")
    return found.pop() if found else None


def required_date(given: object, argument: str, date_format: str | None) -> float:
    """Read the value of an argument as a date, and refuse anything else."""
    seconds = one_date(given, argument, date_format)
    if seconds is None or not EARLIEST <= seconds <= LATEST:
        raise DataError(f"`{argument}` is {given!r:.40}, which is no date. Write it as year-month-day.")
    return seconds


def could_be(text: str, day: datetime.date) -> bool:
    """Tell whether some reading of a cell falls on the given day."""
    for choice in (*_ORDERS, "%m/%d/%y", "%d/%m/%y"):
        found = moment(text, choice)
        if found is not None and found.date() == day:
            return True
    return False


def moment(text: str, choice: str) -> datetime.datetime | None:
    """Parse a date, perhaps with a time of day. Returns None if the text is not one.

    `choice` is "day first", "month first", or a format in the codes of `strptime`.
    """
    if choice not in _ORDERS:
        # ISO 8601 holds beside a given format too, since a workbook's true dates arrive in it.
        return _parse_format(text, choice) or _parse_iso(text)
    found = _parse_iso(text)
    if found is not None:
        return found
    spaced = _SEPARATORS.sub(" ", text).strip()
    clocks = _CLOCKS_BY_COLONS.get(text.count(":"), ())
    for day_format in (_ORDERS[choice], *_UNAMBIGUOUS_FORMATS):
        for clock in clocks:
            found = _parse_format(spaced, day_format + clock)
            if found is not None:
                return found
    return None


def _parse_iso(text: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        return None


def _parse_format(text: str, date_format: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.strptime(text, date_format)
    except (ValueError, re.error):  # A format that repeats a code raises re.error.
        return None


def _is_iso_text(column: pa.Array, order: Convention) -> bool:
    """Tell whether Arrow may parse a column itself: it is all in ISO 8601, and the user gave no other format."""
    has_no_format = order.choices == tuple(_ORDERS)
    return arrow.is_text(column) and has_no_format and bool(arrow.matches(column, _ISO_DATE).all())


def _text_in_seconds(text: str, choice: str, from_1904: bool = False) -> float:
    """Read a written date or a spreadsheet's day number. Returns NaN if the text is neither."""
    text = arrow.half_width(text)
    is_day_number = _DAY_NUMBER.fullmatch(text) is not None
    # The user's own format comes first even for five digits, since it may be one such as %y%j.
    has_format = choice not in _ORDERS
    if has_format or not is_day_number:
        found = moment(text, choice)
        if found is not None:
            with_zone = found.replace(tzinfo=found.tzinfo or datetime.UTC)
            return (with_zone - _EPOCH).total_seconds()
    if not is_day_number:
        return np.nan
    day_number = float(text.replace(",", "."))
    epoch = _EPOCH_FROM_1904 if from_1904 else _EPOCH_FROM_1900
    return (day_number - epoch) * SECONDS["days"]
