"""Read cells as dates, in seconds since 1970, and turn dates into ages."""

import datetime
import re
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from relsub_jax._data.checks import Fault
from relsub_jax._data.columns import Origin
from relsub_jax._data.files import arrays
from relsub_jax._data.files.conventions import Convention, Reading, Readings
from relsub_jax._data.files.numbers import MISSING
from relsub_jax._data.files.request import option
from relsub_jax._errors import DataError

REMEDY = f"format a spreadsheet's day numbers as dates; give another form, as in {option('date_format', '%d/%m/%y')}"

_TICKS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
# Databases write "no date" as 1900-01-01, 9999-12-31 and the like. Taken at their word, they would be ages.
_EARLIEST, _LATEST = (
    (datetime.datetime(year, 1, 2, tzinfo=datetime.UTC) - _EPOCH).total_seconds() for year in (1900, 2099)
)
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


def _moment(text: str, choice: str) -> datetime.datetime | None:
    if choice in _ORDERS:
        if (moment := _iso_moment(text)) is not None:
            return moment
        spaced = re.sub(r"[-/,\s]+|(?<!:\d\d)\.\s*", " ", text)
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


def _seconds(text: str, choice: str) -> float:
    if (moment := _moment(text, choice)) is None:
        return np.nan
    return (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _EPOCH).total_seconds()


def in_seconds(column: pa.Array) -> np.ndarray:
    """A column of timestamps or durations."""
    return arrays.to_numpy(column.view(pa.int64())) / _TICKS[column.type.unit]


def _is_iso(text: pa.Array, order: Convention) -> bool:
    return order.choices == tuple(_ORDERS) and bool(arrays.matches(text, r"\d{4}-\d\d-\d\d([T ][\d:.]+)?").all())


def read_dates(column: pa.Array, order: Convention) -> Readings:
    column = arrays.plain(column)
    if pa.types.is_date(column.type) or (arrays.is_text(column) and _is_iso(column, order)):
        try:
            column = column.cast(pa.timestamp("us"))
        except pa.ArrowInvalid:
            column = column.cast(pa.large_string())
    if pa.types.is_timestamp(column.type):
        return order.same(Reading(in_seconds(column)))
    codes, labels = arrays.distinct(column)
    filled = ~arrays.matches(arrays.from_strings(labels), MISSING)
    readings = {}
    for choice in order.choices:
        seconds = np.array([_seconds(label, choice) for label in labels])
        readings[choice] = Reading(seconds[codes], (np.isnan(seconds) & filled)[codes])
    return readings


def one_date(given: object, argument: str, date_format: str | None = None) -> float | None:
    """A date given as an argument, or None if it is not a date."""
    text = arrays.cell_text(given).strip()
    found = {_seconds(text, choice) for choice in date_convention(date_format).choices}
    found = {seconds for seconds in found if not np.isnan(seconds)}
    if len(found) > 1:
        raise DataError(f"The date {text!r} given as `{argument}` is ambiguous. Write it as year-month-day.")
    return found.pop() if found else None


def could_be(text: str, day: datetime.date) -> bool:
    """Whether some reading of a cell falls on this day."""
    moments = (_moment(text, choice) for choice in (*_ORDERS, "%m/%d/%y", "%d/%m/%y"))
    return any(moment is not None and moment.date() == day for moment in moments)


def date_faults(dates: Mapping[str, np.ndarray], origin: Origin) -> Iterator[Fault]:
    """The rules for the columns `start_date`, `end_date` and perhaps `entry_date`."""

    def fault(rows: np.ndarray, role: str, problem: str, remedy: str) -> Fault:
        shown = dates[role].astype("datetime64[s]").astype("datetime64[D]").astype(str) if rows.any() else rows
        return Fault(rows, shown, f"{origin.name(role)} {problem}", remedy)

    for role, seconds in dates.items():
        remedy = "Give a running unit the date on which it was last seen" if role == "end_date" else "Fill these in"
        yield fault(np.isnan(seconds), role, "has no date", remedy)
        yield fault((seconds < _EARLIEST) | (seconds > _LATEST), role, "has a stand-in for a date", remedy)
    end = dates["end_date"]
    yield fault(
        end < dates["start_date"],
        "end_date",
        f"is before {origin.name('start_date')}",
        "Check for swapped columns, and that day and month are in the right order",
    )
    if "entry_date" in dates:
        yield fault(
            end < dates["entry_date"],
            "end_date",
            f"is before observation began ({origin.name('entry_date')})",
            "A unit that was never observed cannot be used: give an earlier start of observation",
        )


def ages(dates: Mapping[str, np.ndarray], seconds_per_unit: float) -> dict[str, np.ndarray]:
    """The columns `time` and perhaps `entry`. A unit put in service after observation began enters at age 0."""
    start = dates["start_date"]
    columns = {"time": (dates["end_date"] - start) / seconds_per_unit}
    if "entry_date" in dates:
        columns["entry"] = np.maximum(dates["entry_date"] - start, 0) / seconds_per_unit
    return columns
