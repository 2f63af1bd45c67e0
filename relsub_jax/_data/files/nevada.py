"""Read the labels of a warranty chart as numbered periods: days, weeks, months, quarters or years."""

import calendar
import contextlib
import datetime
import re
from collections.abc import Callable, Iterator, Sequence

from relsub_jax._data.files import dates
from relsub_jax._data.words import fold

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905


def _year(text: str) -> int:
    return int(text) if len(text) == 4 else 2000 + int(text) - 100 * (int(text) > 68)


def _month_named(word: str) -> int | None:
    return next((number for number, name in enumerate(_MONTHS) if len(word) > 2 and name.startswith(word)), None)


def _month(label: str) -> int | None:
    if found := re.fullmatch(r"([a-z]+)\W*(\d\d|\d{4})", label) or re.fullmatch(r"(\d{4})\W*([a-z]+)", label):
        year, name = sorted(found.groups())
        return None if (month := _month_named(name)) is None else 12 * _year(year) + month
    found = re.fullmatch(r"(\d{4}) ?[-/.m年] ?(\d\d?)月?", label) or re.fullmatch(r"((?:19|20)\d\d)(\d\d)", label)
    year, number = found.groups() if found else re.findall(r"^(\d\d?)[-/.](\d{4})$|$", label)[0][::-1]
    return 12 * int(year) + int(number) - 1 if year and 1 <= int(number) <= 12 else None


def _quarter(label: str) -> int | None:
    if found := re.fullmatch(r"q([1-4])\W*(\d\d|\d{4})", label):
        return 4 * _year(found[2]) + int(found[1])
    return 4 * int(found[1]) + int(found[2]) if (found := re.fullmatch(r"(\d{4})\W*q([1-4])", label)) else None


def _numbered(label: str) -> int | None:
    found = re.fullmatch(r"(?:(?:month|week|day|quarter|year|period|[mwdqyp]) ?)?(\d{1,4})", label)
    return int(found[1]) if found else None


def _from_days(days: list[datetime.date]) -> list[int]:
    """In months if the days all mark one, in weeks if they fall on one weekday, and otherwise in days."""
    if all(day.day in (days[0].day, 1, calendar.monthrange(day.year, day.month)[1]) for day in days):
        return [12 * day.year + day.month for day in days]
    return [day.toordinal() // (7 if len({day.weekday() for day in days}) == 1 else 1) for day in days]


def _as_dates(labels: Sequence[str], date_format: str | None) -> Iterator[list[int]]:
    for choice in dates.date_convention(date_format).choices:
        moments = [dates.moment(label, choice) for label in labels]
        if None not in moments:
            yield _from_days([moment.date() for moment in moments if moment is not None])


def _without_years(shipments: Sequence[str], returns: Sequence[str]) -> list[int] | None:
    """Months that are only named follow one another, the first returns coming within a year of the first shipment."""
    numbers: list[int] = []
    for labels in (shipments, returns):
        last = numbers[0] if numbers else 0
        for label in labels:
            if (month := _month_named(label.rstrip("."))) is None:
                return None
            numbers.append(last := last + (month - last) % 12)
    return numbers


def period_numbers(
    shipments: Sequence[str], returns: Sequence[str], date_format: str | None = None
) -> list[int] | None:
    """A number for each label, those of the shipments first; or None unless all are plainly periods of one kind."""
    labels = [fold(label) for label in (*shipments, *returns)]
    readers: list[Callable[[str], int | None]] = [_month, _quarter, _numbered]
    for reader in readers:
        with contextlib.suppress(TypeError):
            return [int(reader(label)) for label in labels]  # type: ignore[arg-type]
    # 01/06/2010 and 01/07/2010 may be months or days. Warranty returns are counted by the longer period.
    if readings := list(_as_dates([*shipments, *returns], date_format)):
        return min(readings, key=max)
    return _without_years(labels[: len(shipments)], labels[len(shipments) :])
