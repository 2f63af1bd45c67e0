"""Read a Nevada chart, the usual table of warranty returns.

The chart has a row for each shipment, with its period and its number of units, and a column of returns for each later
period. The labels of the periods, such as "Jun 2010" or "Q2 2010", are numbered on one calendar, so that the age of a
returned unit is the difference of two numbers.
"""

import calendar
import datetime
import re
from collections.abc import Iterator, Sequence

import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.files import dates
from relsub_jax._data.files.header import listing
from relsub_jax._data.files.parsed_rows import ParsedRows, has_units
from relsub_jax._data.words import fold
from relsub_jax._runtime.errors import DataError, DataWarning, warn

SHIPMENTS = "\0shipments"
"""The key of the shipments' labels among the covariates of a parsed chart. No real column has this name."""
RETURNS = "returns in "
"""The role of a column of returns is this prefix, followed by the column's name."""

# The names in `calendar` would follow the locale.
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_SHORTEST_MONTH_NAME = 3
_LAST_SHORT_YEAR = 68
"""As in `strptime`, a year of two digits is in the 2000s up to this one, and in the 1900s after it."""

_NAMED_MONTHS = (
    re.compile(r"(?P<month>[a-z]+)\W*(?P<year>\d\d|\d{4})"),  # jun 2010, jun-10
    re.compile(r"(?P<year>\d{4})\W*(?P<month>[a-z]+)"),  # 2010 jun
)
_NUMBERED_MONTHS = (
    re.compile(r"(?P<year>\d{4}) ?[-/.m年] ?(?P<month>\d\d?)月?"),  # 2010-06, 2010m6
    re.compile(r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)"),  # 201006
    re.compile(r"(?P<month>\d\d?)[-/.](?P<year>\d{4})"),  # 06/2010
)
_QUARTERS = (
    re.compile(r"q(?P<quarter>[1-4])\W*(?P<year>\d\d|\d{4})"),  # q2 2010
    re.compile(r"(?P<year>\d{4})\W*q(?P<quarter>[1-4])"),  # 2010-q2
)
_COUNTED_PERIOD = re.compile(r"(?:(?:month|week|day|quarter|year|period|[mwdqyp]) ?)?(?P<number>\d{1,4})")


def chart_to_units(chart: ParsedRows, date_format: str | None) -> ParsedRows:
    """Make a row for the returns in each cell of a chart, and one for the units of each shipment that still run."""
    shipments = chart.covariates.pop(SHIPMENTS)
    assert isinstance(shipments, Categorical)
    if (shipments.codes < 0).any():
        place = chart.locate(int(shipments.codes.argmin()))
        raise DataError(f"{place} does not say when it was shipped. Fill that in.")

    labels = shipments.labels().tolist()
    names = _past_periods(chart)
    periods = period_numbers(labels, names, date_format) if names else None
    if periods is None:
        raise DataError(
            f"The shipments {listing(labels, 3)} and the returns {listing(names, 3)} are not periods of one calendar. "
            "Write all as Jun 2010, 2010-06, Q2 2010, dates or period numbers. If the shipments' periods are not the "
            "first column, name it with time= (--time)."
        )
    shipped_in = np.array(periods[: len(labels)], float)
    returned_in = np.array(periods[len(labels) :], float)
    return _returns_and_survivors(chart, names, ages=returned_in[None, :] - shipped_in[:, None])


def _past_periods(chart: ParsedRows) -> list[str]:
    """List the names of the columns of returns, without the empty ones at the end, which lie in the future."""
    names = [role.removeprefix(RETURNS) for role in chart.roles if role.startswith(RETURNS)]
    while len(names) > 1 and chart.n_rows and np.isnan(chart.roles[RETURNS + names[-1]]).all():
        name = names.pop()
        warn(f"Column {name!r} is empty, so it is taken to lie ahead. If it had no returns, write 0.", DataWarning)
    return names


def _returns_and_survivors(chart: ParsedRows, names: Sequence[str], ages: np.ndarray) -> ParsedRows:
    """Make the rows of units, given the age of each shipment (a row) in each period of returns (a column)."""
    returns = np.stack([chart.roles[RETURNS + name] for name in names], axis=1)
    rows, columns = np.nonzero(has_units(returns))
    failure_ages = ages[rows, columns]
    too_early = failure_ages <= 0
    if too_early.any():
        first = too_early.argmax()
        raise DataError(
            f"{chart.locate(rows[first])} has returns in {names[columns[first]]!r}, which is not after "
            "their shipment. If a unit that comes back in the period in which it was shipped is to count as one period "
            "old, label every shipment with the period before."
        )

    n_shipped = chart.roles["count"]
    n_returned = np.where(returns > 0, returns, 0).sum(axis=1)
    n_running = n_shipped - n_returned
    # A negative or unreadable number shipped is left to the checks of counts.
    too_many = (n_running < 0) & (n_shipped >= 0)
    if too_many.any():
        place = chart.locate(int(too_many.argmax()))
        raise DataError(f"{place} has more returns than units shipped. Give each period's own.")
    running_ages = np.maximum(ages.max(axis=1), 0)

    units = chart.take(np.append(rows, np.arange(chart.n_rows)))
    return units.with_roles(
        time=np.append(failure_ages, running_ages),
        failed=np.arange(units.n_rows) < len(rows),
        count=np.append(returns[rows, columns], n_running),
    )


def period_numbers(
    shipments: Sequence[str], returns: Sequence[str], date_format: str | None = None
) -> list[int] | None:
    """Number the labels on one calendar, those of the shipments first.

    Returns None unless all the labels are plainly periods of one kind.
    """
    labels = [fold(label) for label in (*shipments, *returns)]
    for read_period in (_month_number, _quarter_number, _counted_period):
        found = [read_period(label) for label in labels]
        if None not in found:
            return [number for number in found if number is not None]
    readings = list(_readings_as_dates([*shipments, *returns], date_format))
    if readings:
        # 01/06/2010 and 01/07/2010 may be months or days. Warranty returns are counted by the longer period, which
        # has the smaller numbers.
        return min(readings, key=max)
    return _months_without_years(labels[: len(shipments)], labels[len(shipments) :])


def _first_match(patterns: Sequence[re.Pattern[str]], label: str) -> re.Match[str] | None:
    for pattern in patterns:
        found = pattern.fullmatch(label)
        if found:
            return found
    return None


def _full_year(digits: str) -> int:
    """Read a year of two or four digits."""
    year = int(digits)
    if len(digits) == 4:
        return year
    century = 2000 if year <= _LAST_SHORT_YEAR else 1900
    return century + year


def _month_index(word: str) -> int | None:
    """Read a month's name or its abbreviation, with 0 for January. Returns None for any other word."""
    if len(word) < _SHORTEST_MONTH_NAME:
        return None
    for index, name in enumerate(_MONTHS):
        if name.startswith(word):
            return index
    return None


def _month_number(label: str) -> int | None:
    """Number a label such as "jun 2010" or "2010-06" in months. Returns None for any other label."""
    named = _first_match(_NAMED_MONTHS, label)
    if named:
        index = _month_index(named["month"])
        return None if index is None else 12 * _full_year(named["year"]) + index
    numbered = _first_match(_NUMBERED_MONTHS, label)
    if numbered and 1 <= int(numbered["month"]) <= 12:
        return 12 * int(numbered["year"]) + int(numbered["month"]) - 1
    return None


def _quarter_number(label: str) -> int | None:
    """Number a label such as "q2 2010" in quarters. Returns None for any other label."""
    found = _first_match(_QUARTERS, label)
    return 4 * _full_year(found["year"]) + int(found["quarter"]) if found else None


def _counted_period(label: str) -> int | None:
    """Take the number from a label such as "week 7" or "7". Returns None for any other label."""
    found = _COUNTED_PERIOD.fullmatch(label)
    return int(found["number"]) if found else None


def _readings_as_dates(labels: Sequence[str], date_format: str | None) -> Iterator[list[int]]:
    """Number the labels under each order of day and month in which all of them are dates."""
    for choice in dates.date_convention(date_format).choices:
        moments = [dates.moment(label, choice) for label in labels]
        days = [moment.date() for moment in moments if moment is not None]
        if len(days) == len(labels):
            yield _periods_of_days(days)


def _periods_of_days(days: list[datetime.date]) -> list[int]:
    """Number dates in months if each marks a month, in weeks if they fall on one weekday, and otherwise in days."""

    def marks_a_month(day: datetime.date) -> bool:
        _, last_day = calendar.monthrange(day.year, day.month)
        return day.day in (1, last_day, days[0].day)

    if all(marks_a_month(day) for day in days):
        return [12 * day.year + day.month for day in days]
    is_weekly = len({day.weekday() for day in days}) == 1
    days_per_period = 7 if is_weekly else 1
    return [day.toordinal() // days_per_period for day in days]


def _months_without_years(shipments: Sequence[str], returns: Sequence[str]) -> list[int] | None:
    """Number months that are only named. Returns None if some label is not the name of a month.

    Each label is taken as the next month of that name, and the first returns come within a year of the first shipment.
    """
    numbers: list[int] = []
    for labels in (shipments, returns):
        current = numbers[0] if numbers else 0
        for label in labels:
            index = _month_index(label.rstrip("."))
            if index is None:
                return None
            months_ahead = (index - current) % 12
            current += months_ahead
            numbers.append(current)
    return numbers
