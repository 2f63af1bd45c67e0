"""Read the labels of periods in a warranty chart, such as "Jun 2010", "Q2 2010" or "MIS 3".

Labels of the calendar are numbered on one scale, so that the age of a returned unit is the difference of two numbers.
"""

import calendar
import datetime
import itertools
import re
from collections.abc import Iterator, Sequence

from relsub_jax._data.files import dates
from relsub_jax._data.words import fold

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
_WORDS_AROUND_A_PERIOD = re.compile(r"\b(ship(ped|ments?)?|sold|sales|built|return(ed|s)?|failed|claims)\b( in\b)?")
_NUMBERED_HEADING = re.compile(r"(?P<before>\D*)(?P<number>\d{1,4})(?P<after>\D*)")
_AGE_IN_HEADING = re.compile(r"(?<![a-z])([mwdy]is|tis|mos|mob|age|old|later|after|since|in service)(?![a-z])")
"""MIS and MOS are months in or of service, TIS is time in service, and MOB is months on book."""


def period_numbers(
    shipments: Sequence[str], returns: Sequence[str], date_format: str | None = None
) -> list[int] | None:
    """Number the labels on one calendar, those of the shipments first.

    Returns None unless all the labels are plainly periods of one kind.
    """
    labels = [_bare(label) for label in (*shipments, *returns)]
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


def heading_numbers(headings: Sequence[str]) -> list[int] | None:
    """Take the numbers from headings that differ in nothing else, such as "Month1" and "Month2".

    Returns None unless all the headings are of that kind, and their numbers rise.
    """
    numbers = []
    wordings = set()
    for heading in headings:
        found = _NUMBERED_HEADING.fullmatch(fold(heading))
        if found is None:
            return None
        numbers.append(int(found["number"]))
        # "1 month later" is followed by "2 months later".
        wordings.add((found["before"] + found["after"]).replace("s", ""))
    are_rising = all(earlier < later for earlier, later in itertools.pairwise(numbers))
    return numbers if len(wordings) == 1 and are_rising else None


def names_an_age(heading: str) -> bool:
    """Tell whether a heading such as "MIS 3" or "3 months later" counts the time since shipment."""
    return _AGE_IN_HEADING.search(fold(heading)) is not None


def _bare(label: str) -> str:
    """Reduce a label such as "Returned in 2011" to its period."""
    return _WORDS_AROUND_A_PERIOD.sub("", fold(label)).strip()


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
