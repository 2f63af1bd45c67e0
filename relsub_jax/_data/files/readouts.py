"""Interpret tables that count units at a series of ages: which rows form one test, and how many units left it when.

`rearranging` uses this for the layouts "readouts" and "counts". Two things in such a table are easily misread. A
column of labels may tell separate tests apart, or name the causes of failure within one test. And a column of good
units may count those that were removed at each age, or all that were still on test.

A *readout* is an inspection of all the units on test, and a *good* unit is one that has not failed. With n[i] units on
test and f[i] failures at readout i, the number removed there follows from one of two *readings* of n:

- if n counts the units *entering* the interval that ends at the readout, it is ``n[i] - f[i] - n[i + 1]``;
- if n counts those *left* after the readout and its removals, it is ``n[i - 1] - f[i] - n[i]``.

At the last readout all the survivors count as removed. A reading is impossible if it gives a negative number.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from relsub_jax._data import words
from relsub_jax._data.columns import Categorical
from relsub_jax._data.files.parsed_rows import ParsedRows
from relsub_jax._data.files.request import Request
from relsub_jax._data.modes import ModeColumn
from relsub_jax._data.table import Column
from relsub_jax._runtime.errors import DataError, DataWarning, warn

_FEWEST_MATCHES = 2
"""A column that falls by just the failures this many times may count the units on test."""
_MATCHES_FOR_PROOF = 3
"""A column that falls by just the failures this many times, and never by more, is taken to count the units on test."""


def previous_readouts(rows: ParsedRows, tests: np.ndarray) -> np.ndarray:
    """Find for each row the age at the readout before it in the same test, or 0 for a test's first readout."""
    time = rows.roles["time"]
    previous = np.zeros(rows.n_rows)
    for members in _members(rows, tests):
        ages, ranks = np.unique(time[members], return_inverse=True)
        previous[members] = np.append(0.0, ages)[ranks]
    return previous


def check_order(rows: ParsedRows) -> None:
    """Refuse rows whose ages go both up and down, since they are probably several tests that were not told apart."""
    for members in _members(rows, _group_numbers(rows, rows.covariates.values())):
        directions = np.sign(np.diff(rows.roles["time"][members]))
        if (directions > 0).any() and (directions < 0).any():
            first_direction = directions[directions != 0][0]
            first_turn = members[1:][directions == -first_direction][0]
            raise DataError(
                f"The readouts are out of order at {rows.locate(first_turn)}. If the table holds several tests, name "
                "the column that tells them apart: in covariates=, where= or --by. If it holds one, sort it by time."
            )


def number_tests(rows: ParsedRows, request: Request, has_intervals: bool) -> np.ndarray:
    """Number the tests in a table. Rows are of one test if they agree in entry age and in all covariates but causes.

    `has_intervals` says whether the failures came between readouts, so that their ages depend on the answer.
    """
    declared = {name for name in request.categorical or () if isinstance(name, ModeColumn)}
    separating = {name: column for name, column in rows.covariates.items() if name not in declared}
    for name in list(separating):
        others = [column for other, column in separating.items() if other != name]
        if _holds_causes(rows, name, _group_numbers(rows, others), has_intervals):
            del separating[name]
    return _group_numbers(rows, separating.values())


def _ranks(column: Column) -> np.ndarray:
    """Number the distinct values of a column from 0."""
    values = column.codes if isinstance(column, Categorical) else np.ma.filled(column, 0)
    _, ranks = np.unique(np.nan_to_num(values), return_inverse=True)
    return ranks


def _group_numbers(rows: ParsedRows, columns: Iterable[Column]) -> np.ndarray:
    """Number the groups of rows that agree in these columns and in their entry age."""
    # Each column is ranked by itself, since stacking the values would turn long ids into floats.
    ranks = [_ranks(column) for column in (*columns, rows.column("entry"))]
    _, groups = np.unique(ranks, axis=1, return_inverse=True)
    return groups.ravel()


def _members(rows: ParsedRows, groups: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the positions of the rows of each group, without those whose age is invalid."""
    has_an_age = rows.roles["time"] >= 0
    for group in np.unique(groups):
        yield np.flatnonzero((groups == group) & has_an_age)


def _holds_causes(rows: ParsedRows, name: str, groups: np.ndarray, has_intervals: bool) -> bool:
    """Tell whether a covariate names causes of failure, and warn if that is in doubt and would change the intervals.

    `groups` numbers the tests as they would be without it. Each of several tests has survivors of its own, unless all
    its units failed, but the survivors of one test belong to no cause.
    """
    column = rows.covariates[name]
    labels = _ranks(column)
    has_failures = rows.column("failed") > 0
    has_survivors = np.fmax(rows.column("censored"), rows.column("count")) > 0
    failing = set(labels[has_failures])
    surviving = set(labels[has_survivors])
    each_has_survivors = failing <= surviving
    if words.names_causes(name) and not (each_has_survivors and words.fold(name) == "mode"):
        return True
    if not isinstance(column, Categorical):
        return False

    survivors_stand_apart = bool(surviving) and surviving.isdisjoint(failing)
    survivors_labels = {column.levels[code] for code in column.codes[has_survivors] if code >= 0}
    if survivors_stand_apart and all(words.means_no_cause(label) for label in survivors_labels):
        return True

    if not has_intervals:
        return False
    as_tests = previous_readouts(rows, _group_numbers(rows, [groups, labels]))
    readings_differ = (as_tests != previous_readouts(rows, groups))[has_failures].any()
    if not readings_differ:
        return False
    if survivors_stand_apart and len(failing) > 1:
        warn(
            f"No value of {name!r} has both failures and survivors, so it is taken to name the causes of failure in "
            "one test. If it tells separate tests apart, read each by itself, with where= (--where).",
            DataWarning,
        )
        return True
    n_changes = np.count_nonzero(np.diff(labels))
    labels_alternate = n_changes >= len(set(labels))
    if words.names_causes(name) or (len(surviving) <= 1 and labels_alternate):
        warn(
            f"Each value of {name!r} is taken for a separate test, with readouts of its own. If it names the causes of "
            'failure in one test, call the column "cause", or give it as --mode.',
            DataWarning,
        )
    return False


class _Series(NamedTuple):
    """The distinct ages of one test, in rising order."""

    last_rows: np.ndarray
    """The position in the table of the last row at each age."""
    failed: np.ndarray
    """The failures at each age."""
    most: np.ndarray
    """The greatest number of good units that a row at each age gives, or NaN if none does."""
    least: np.ndarray
    """The least number of good units that a row at each age gives, or NaN if none does."""

    @property
    def removed_if_entering(self) -> np.ndarray:
        """The units removed at each age, if the numbers count those that entered the interval before it."""
        return self.most - self.failed - np.append(self.most[1:], 0)

    @property
    def removed_if_left(self) -> np.ndarray:
        """The units removed at each age, if the numbers count those left after it. At the last age that is all."""
        removed = np.append(0.0, self.least[:-1] - self.failed[1:] - self.least[1:])
        # A negative number shows that the reading is impossible, and must not be covered up.
        if removed[-1] >= 0:
            removed[-1] += self.least[-1]
        return removed


def _series(rows: ParsedRows, tests: np.ndarray, role: str) -> list[_Series]:
    """Sum up each test by age. The column `role` has the numbers of good units."""
    failed = np.where(rows.column("failed") > 0, rows.column("failed"), 0)
    good = np.where(rows.roles[role] >= 0, rows.roles[role], np.nan)
    all_series = []
    for members in _members(rows, tests):
        if not len(members):
            continue
        order = members[np.argsort(rows.roles["time"][members], kind="stable")]
        _, starts = np.unique(rows.roles["time"][order], return_index=True)
        ends = np.append(starts[1:], len(order)) - 1
        series = _Series(
            last_rows=order[ends],
            failed=np.add.reduceat(failed[order], starts),
            most=np.fmax.reduceat(good[order], starts),
            least=np.fmin.reduceat(good[order], starts),
        )
        all_series.append(series)
    return all_series


class _Reading(NamedTuple):
    """One way to read a column as the units on test, with the evidence for it."""

    removed: np.ndarray
    """The units that were removed at each row. It is negative or NaN where the reading is impossible."""
    n_matches: int
    """The number of intervals that have failures, and over which the column falls by exactly their number."""
    n_removals: int
    """The number of intervals over which the column falls by more than the failures."""

    @property
    def is_possible(self) -> bool:
        return bool((self.removed >= 0).all())

    @property
    def is_proved(self) -> bool:
        return self.n_matches >= _MATCHES_FOR_PROOF and not self.n_removals


def _readings(rows: ParsedRows, tests: np.ndarray, role: str) -> tuple[_Reading, _Reading]:
    """Read a column as the units that entered each interval, and as those that were left after it."""
    all_series = _series(rows, tests, role)

    def reading(is_entering: bool) -> _Reading:
        removed = np.zeros(rows.n_rows)
        n_matches = 0
        n_removals = 0
        for series in all_series:
            if is_entering:
                removed[series.last_rows] = series.removed_if_entering
                failures = series.failed[:-1]
                excess = -np.diff(series.most) - failures
            else:
                removed[series.last_rows] = series.removed_if_left
                failures = series.failed[1:]
                excess = -np.diff(series.least) - failures
            n_matches += int(np.count_nonzero((excess == 0) & (failures > 0)))
            n_removals += int(np.count_nonzero(excess > 0))
        return _Reading(removed, n_matches, n_removals)

    return reading(is_entering=True), reading(is_entering=False)


def weigh_as_units_on_test(
    time: np.ndarray, failed: np.ndarray, good: np.ndarray, tests: np.ndarray
) -> tuple[bool, bool]:
    """Tell whether the column `good` could count the units on test at each age, and whether its values prove that."""
    rows = ParsedRows({"time": time, "failed": failed, "count": good}, {}, range(len(time)), place="row")
    possible = [reading for reading in _readings(rows, tests, "count") if reading.is_possible]
    return bool(possible), any(reading.is_proved for reading in possible)


def removed_from_units_on_test(rows: ParsedRows, tests: np.ndarray, name: str) -> np.ndarray:
    """Work out the units removed at each row from the role "count", the column `name`, which has the units on test."""
    entering, left = _readings(rows, tests, "count")
    if not entering.is_possible and not left.is_possible:
        row = int(np.argmin(entering.removed >= 0))
        raise DataError(
            f"Column {name!r} must give the units on test at every age, and so fall by at least the failures. At "
            f"{rows.locate(row)} it does not. If it counts the units removed, give it as censored= (--censored). If "
            "the table holds several tests, name the column that tells them apart, in covariates= or --by."
        )
    if entering.is_possible != left.is_possible:
        is_entering = entering.is_possible
    elif abs(entering.n_matches - left.n_matches) >= _FEWEST_MATCHES:
        is_entering = entering.n_matches > left.n_matches
    else:
        is_entering = not words.names_units_left(name)
        if is_entering and not words.names_units_entering(name):
            warn(
                f"Column {name!r} is taken to count the units that entered each interval, its failures among them. If "
                'it counts those left afterwards, call it "left". Otherwise call it "entering".',
                DataWarning,
            )
    return entering.removed if is_entering else left.removed


def with_checked_removals(rows: ParsedRows, tests: np.ndarray, name: str, may_repair: bool) -> ParsedRows:
    """Check that the role "censored", the column `name`, counts removals and not units on test.

    If it plainly counts units on test and `may_repair`, the rows are returned with the removals that follow from it.
    """
    possible = [reading for reading in _readings(rows, tests, "censored") if reading.is_possible]
    if not possible:
        return rows
    best = max(possible, key=lambda reading: reading.n_matches)
    is_the_only_proved = sum(reading.n_matches == best.n_matches for reading in possible) == 1
    if may_repair and best.is_proved and is_the_only_proved:
        warn(
            f"Column {name!r} falls by exactly the failures from each row to the next, so it is read as the units "
            "still on test (at risk), and not as units removed. To say so, give it as count= (--count) in place of "
            "censored=.",
            DataWarning,
        )
        return rows._replace(roles=rows.roles | {"censored": best.removed}, censored_was_on_test=True)

    n_steps = best.n_matches + best.n_removals
    is_named_so = words.names_units_entering(name) or words.names_units_left(name)
    # Removals seldom fall, by more than the failures, at one readout after another.
    if best.n_matches >= _FEWEST_MATCHES or n_steps > _MATCHES_FOR_PROOF or (is_named_so and n_steps):
        warn(
            f"Column {name!r} is read as the units removed at each age, but it falls as the number still on test (at "
            "risk) would. If it is that, each unit is counted many times: give it as count= (--count) in place of "
            "censored=.",
            DataWarning,
        )
    return rows
