"""Read cells as dates, in seconds since 1970, and turn dates into ages."""

import datetime
import re
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from relsub_jax._data.columns import Origin
from relsub_jax._data.faults import Fault
from relsub_jax._data.files import arrow
from relsub_jax._data.files.cell_values import Convention, Reading, Readings
from relsub_jax._data.files.header import MISSING
from relsub_jax._data.files.request import SECONDS, option
from relsub_jax._runtime.errors import DataError, DataWarning, warn

REMEDY = f"give their form, as in {option('date_format', '%d/%m/%y')}"
NOT_AGES = "if they are dates, name them with start_date= and end_date= (--start-date, --end-date)"

_TICKS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
# Databases write "no date" as 1900-01-01, 9999-12-31 and the like. Taken at their word, they would be ages.
_EARLIEST, _LATEST = (
    (datetime.datetime(year, 1, 2, tzinfo=datetime.UTC) - _EPOCH).total_seconds() for year in (1900, 2099)
)
_DAY_NUMBER = re.compile(r"[1-7]\d{4}([.,]\d+)?")
"""A spreadsheet's, from 1927 on. One of four digits is more likely a year."""
_DAY_NUMBER_OF_EPOCH = {False: 25_569, True: 24_107}
"""By whether the days are numbered from 1904."""
_CLOCKS = {0: ("",), 1: (" %H:%M", " %I:%M %p"), 2: (" %H:%M:%S", " %H:%M:%S.%f", " %I:%M:%S %p")}
_CLEAR = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y")
_ORDERS = {"day first": "%d %m %Y", "month first": "%m %d %Y"}


def date_convention(date_format: str | None) -> Convention:
    remedy = f"give their form, such as {option('date_format', '%d/%m/%Y')} or {option('date_format', '%m/%d/%Y')}"
    return Convention([date_format] if date_format else _ORDERS, "whether the day or the month comes first", remedy)


def _iso_moment(text: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        return None


def moment(text: str, choice: str) -> datetime.datetime | None:
    if choice in _ORDERS:
        if (found := _iso_moment(text)) is not None:
            return found
        spaced = re.sub(r"[-/,\s年月日]+|(?<!:\d\d)\.\s*", " ", text).strip()
        clocks = _CLOCKS.get(text.count(":"), ())
        attempts = [(spaced, day + clock) for day in (_ORDERS[choice], *_CLEAR) for clock in clocks]
    else:
        attempts = [(text, choice)]
    for cell, form in attempts:
        try:
            return datetime.datetime.strptime(cell, form)
        except (ValueError, re.error):
            continue
    # ISO 8601 holds beside a given form too, since a workbook's true dates arrive in it.
    return _iso_moment(text)


def _seconds(text: str, choice: str, from_1904: bool = False) -> float:
    text = arrow.half_width(text)
    is_number = _DAY_NUMBER.fullmatch(text)
    if not (is_number and choice in _ORDERS) and (found := moment(text, choice)) is not None:
        return (found.replace(tzinfo=found.tzinfo or datetime.UTC) - _EPOCH).total_seconds()
    return (float(text.replace(",", ".")) - _DAY_NUMBER_OF_EPOCH[from_1904]) * SECONDS["days"] if is_number else np.nan


def in_seconds(column: pa.Array) -> np.ndarray:
    """A column of timestamps or durations."""
    return arrow.to_numpy(column.view(pa.int64())) / _TICKS[column.type.unit]


def _is_iso(text: pa.Array, order: Convention) -> bool:
    return order.choices == tuple(_ORDERS) and bool(arrow.matches(text, r"\d{4}-\d\d-\d\d([T ][\d:.]+)?").all())


def read_dates(column: pa.Array, order: Convention, from_1904: bool = False) -> Readings:
    column = arrow.plain(column)
    if pa.types.is_date(column.type) or (arrow.is_text(column) and _is_iso(column, order)):
        try:
            column = column.cast(pa.timestamp("us"))
        except pa.ArrowInvalid:
            column = column.cast(pa.large_string())
    if pa.types.is_timestamp(column.type):
        return order.same(Reading(in_seconds(column)))
    codes, labels = arrow.distinct(column)
    filled = ~arrow.matches(arrow.from_strings(labels), MISSING)
    readings = {}
    for choice in order.choices:
        seconds = np.array([_seconds(label, choice, from_1904) for label in labels])
        readings[choice] = Reading(seconds[codes], (np.isnan(seconds) & filled)[codes])
    return readings


def one_date(given: object, argument: str, date_format: str | None = None) -> float | None:
    """A date given as an argument, or None if it is not a date."""
    text = arrow.cell_text(given).strip()
    found = {_seconds(text, choice) for choice in date_convention(date_format).choices}
    found = {seconds for seconds in found if not np.isnan(seconds)}
    if len(found) > 1:
        raise DataError(f"The date {text!r} given as `{argument}` is ambiguous. Write it as year-month-day.")
    return found.pop() if found else None


def could_be(text: str, day: datetime.date) -> bool:
    """Whether some reading of a cell falls on this day."""
    moments = (moment(text, choice) for choice in (*_ORDERS, "%m/%d/%y", "%d/%m/%y"))
    return any(found is not None and found.date() == day for found in moments)


def required_date(given: object, argument: str, date_format: str | None) -> float:
    if (seconds := one_date(given, argument, date_format)) is None or not _EARLIEST <= seconds <= _LATEST:
        raise DataError(f"`{argument}` is {given!r:.40}, which is no date. Write it as year-month-day.")
    return seconds


def as_things_stood(
    start: np.ndarray, end: np.ndarray, failed: np.ndarray | None, as_of: float, origin: Origin
) -> tuple[np.ndarray, np.ndarray]:
    """The end dates and the flags on the date `as_of`. Without flags, every unit that has an end date has failed."""
    none = np.isnan(end) | (np.isfinite(end) & ((end < _EARLIEST) | (end > _LATEST)))
    failed = np.where(np.isinf(end), np.nan, ~none) if failed is None else failed
    # A time of day on that date is not after it.
    later = ~none & (end >= as_of + SECONDS["days"])
    if later.any():
        warn(
            f"The date in {origin.name('end_date')} is after as_of in {np.count_nonzero(later):,} rows, such as "
            f"{origin.locate(int(later.argmax()))}. Those units count as still running on that date.",
            DataWarning,
        )
    last_seen = np.where(start < as_of + SECONDS["days"], np.maximum(start, as_of), as_of)
    return np.where(later | (none & (failed == 0)), last_seen, end), np.where(later & (failed == 1), 0, failed)


def date_faults(dates: Mapping[str, np.ndarray], as_of: float | None, origin: Origin) -> Iterator[Fault]:
    """The rules for the columns `start_date`, `end_date` and perhaps `entry_date`."""

    def fault(rows: np.ndarray, role: str, problem: str, remedy: str, unobserved: bool = False) -> Fault:
        shown = np.where(np.isinf(dates[role]), np.nan, dates[role]) if rows.any() else np.zeros(0)
        days = shown.astype("datetime64[s]").astype("datetime64[D]").astype(str)
        return Fault(rows, days, f"{origin.name(role)} {problem}", remedy, unobserved)

    start, end = dates["start_date"], dates["end_date"]
    for role, seconds in dates.items():
        remedy = "Fill these in"
        if role == "end_date" and as_of is None:
            remedy = (
                "For running units, give the date on which they were last seen: in these cells, or as as_of= (--as-of)"
            )
        yield fault(np.isnan(seconds), role, "has no date", remedy)
        yield fault((seconds < _EARLIEST) | (seconds > _LATEST), role, "has a stand-in for a date", remedy)
    if as_of is not None:
        yield fault((start > as_of) & (end < start), "start_date", "is after as_of", "Check that date", True)
    swapped = "Check for swapped columns, and that day and month are in the right order"
    yield fault(end < start, "end_date", f"is before {origin.name('start_date')}", swapped)
    if "entry_date" in dates:
        problem = f"is before observation began ({origin.name('entry_date')})"
        remedy = "Give an earlier start of observation only if every failure since then is on record"
        yield fault(
            (end < dates["entry_date"]) & (end >= _EARLIEST) & (end >= start), "end_date", problem, remedy, True
        )


def ages(dates: Mapping[str, np.ndarray], seconds_per_unit: float) -> dict[str, np.ndarray]:
    """The columns `time` and perhaps `entry`. A unit put in service after observation began enters at age 0."""
    start = dates["start_date"]
    columns = {"time": (dates["end_date"] - start) / seconds_per_unit}
    if "entry_date" in dates:
        columns["entry"] = np.maximum(dates["entry_date"] - start, 0) / seconds_per_unit
    return columns
