"""Layouts. Each is a function from a table's parsed cells to rows of units."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.table import Column, joined, rows_of
from relsub_jax._runtime.errors import DataError

UNREADABLE = -np.inf
"""Stands for a cell that could not be read. No role allows it, so its row is invalid, where a blank's need not be."""


class ParsedRows(NamedTuple):
    """Columns of numbers by role, with NaN for a blank."""

    roles: dict[str, np.ndarray]
    covariates: dict[str, Column]
    numbers: range | np.ndarray
    """Each row's number in its file."""
    place: str

    def locate(self, row: int) -> str:
        return f"{self.place} {self.numbers[row]}"

    def take(self, rows: np.ndarray) -> "ParsedRows":
        covariates = {name: rows_of(column, rows) for name, column in self.covariates.items()}
        roles = {role: column[rows] for role, column in self.roles.items()}
        return ParsedRows(roles, covariates, np.asarray(self.numbers)[rows], self.place)

    def column(self, role: str) -> np.ndarray:
        return self.roles[role] if role in self.roles else np.full(len(self.numbers), np.nan)

    def only(self, *roles: str, **others: np.ndarray) -> "ParsedRows":
        return self._replace(roles={role: self.roles[role] for role in roles if role in self.roles} | others)


def end_to_end(parts: Sequence[ParsedRows]) -> ParsedRows:
    roles = {role: joined([part.roles[role] for part in parts]) for role in parts[0].roles}
    covariates = {name: joined([part.covariates[name] for part in parts]) for name in parts[0].covariates}
    return ParsedRows(roles, covariates, np.concatenate([part.numbers for part in parts]), parts[0].place)


def _twice(cells: ParsedRows) -> tuple[ParsedRows, np.ndarray, np.ndarray]:
    """Each row for its failures and then each for its running units, with its value in that kind's column."""
    n_rows, values = len(cells.numbers), np.append(cells.column("failed"), cells.column("censored"))
    return cells.take(np.tile(np.arange(n_rows), 2)), np.arange(2 * n_rows) < n_rows, values


def _any_units(count: np.ndarray) -> np.ndarray:
    return (count != 0) & ~np.isnan(count)


def columns(cells: ParsedRows) -> ParsedRows:
    """`failed` and `censored` are two lists of ages."""
    both = ~np.isnan(cells.column("failed") + cells.column("censored"))
    if (shared := {"entry", "count"} & cells.roles.keys()) and both.any():
        raise DataError(
            f"{cells.locate(both.argmax())} has two ages and one {shared.pop()}. Give each age a row of its own."
        )
    cells, failed, time = _twice(cells)
    return cells.only("entry", "count", time=time, failed=failed).take(~np.isnan(time))


def counts(cells: ParsedRows) -> ParsedRows:
    """`failed` and `censored` count the units that failed, and that left unfailed, at each `time`."""
    cells, failed, count = _twice(cells)
    return cells.only("time", "entry", "weight", failed=failed, count=count).take(_any_units(count))


def readouts(cells: ParsedRows) -> ParsedRows:
    """As `counts`, but the failures came at some time since the readout before."""
    before = np.tile(_previous_readouts(cells), 2)
    cells, failed, count = _twice(cells)
    lower = np.where(failed, np.fmax(before, cells.column("entry")), np.nan)
    return cells.only("entry", "weight", lower=lower, upper=cells.roles["time"], failed=failed, count=count).take(
        _any_units(count)
    )


def _previous_readouts(cells: ParsedRows) -> np.ndarray:
    """Within each test, which its covariates and its entry tell from the others."""
    time, before = cells.roles["time"], np.zeros(len(cells.numbers))
    keys = [c.codes if isinstance(c, Categorical) else c for c in cells.covariates.values()]
    test = np.unique(np.nan_to_num([*keys, cells.column("entry")]), axis=1, return_inverse=True)[1].ravel()
    for rows in (np.flatnonzero((test == one) & (time >= 0)) for one in np.unique(test)):
        steps = np.sign(np.diff(time[rows]))
        if (steps > 0).any() and (steps < 0).any():
            turn = rows[1:][steps == -steps[steps != 0][0]][0]
            raise DataError(
                f"The readouts are out of order at {cells.locate(turn)}. If the table holds several tests, name the "
                "column that tells them apart: in covariates=, where= or --by. If it holds one, sort it by time."
            )
        ages, place = np.unique(time[rows], return_inverse=True)
        before[rows] = np.append(0.0, ages)[place]
    return before


def nevada(cells: ParsedRows, shipped: np.ndarray, periods: dict[str, float]) -> ParsedRows:
    """A row for each shipment, of `count` units in the period `shipped`, and a column of returns for each period."""
    returns = np.stack([cells.roles[name] for name in periods], axis=1)
    ages = np.array(list(periods.values()))[None] - shipped[:, None]
    row, column = np.nonzero(_any_units(returns))
    if (early := ages[row, column] <= 0).any():
        raise DataError(
            f"{cells.locate(row[early][0])} has returns in {list(periods)[column[early][0]]!r}, which is not after "
            "their shipment. If a unit that comes back in the period in which it was shipped is to count as one period "
            "old, label every shipment with the period before."
        )
    left = cells.roles["count"] - np.where(returns > 0, returns, 0).sum(axis=1)
    if (excess := (left < 0) & (cells.roles["count"] >= 0)).any():
        raise DataError(f"{cells.locate(excess.argmax())} has more returns than units shipped. Give each period's own.")
    time = np.append(ages[row, column], np.maximum(ages.max(axis=1), 0))
    rows, count = np.append(row, np.arange(len(left))), np.append(returns[row, column], left)
    return cells.take(rows).only(time=time, failed=np.arange(len(rows)) < len(row), count=count)


OF_ROWS: dict[str, Callable[[ParsedRows], ParsedRows]] = {"columns": columns, "counts": counts, "readouts": readouts}
