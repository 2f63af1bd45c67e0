"""Turn tables that have no row for each unit into rows of units.

A layout is a function from the parsed rows of such a table to rows that each hold one unit, or a count of identical
units. To add a layout, write its function here and give it an entry in `LAYOUTS`, at the end of this file. The checks
of the arguments, the reader and the command line all work from that entry.

This module is imported with the package, so it must not import pyarrow.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from relsub_jax._data.columns import Categorical, holds_large_integers
from relsub_jax._data.table import Column, joined, rows_of
from relsub_jax._runtime.errors import DataError

if TYPE_CHECKING:
    from relsub_jax._data.files.request import Request

UNREADABLE = -np.inf
"""Stands for a cell that could not be read. No role allows it, so its row is invalid, where a blank's need not be."""


class ParsedRows(NamedTuple):
    """Consecutive rows of one part, after their cells have been parsed and before they are checked."""

    roles: dict[str, np.ndarray]
    """A column of numbers for each role, such as "time" or "failed", with NaN for a blank."""
    covariates: dict[str, Column]
    numbers: range | np.ndarray
    """Each row's number in its file."""
    place: str
    """What precedes a row's number in a message, such as "drives.csv line"."""

    @property
    def n_rows(self) -> int:
        return len(self.numbers)

    def locate(self, row: int) -> str:
        """Say where a row is in its file, for a message."""
        return f"{self.place} {self.numbers[row]}"

    def column(self, role: str) -> np.ndarray:
        """Get the column of a role, or a column of blanks if the user named none."""
        return self.roles[role] if role in self.roles else np.full(self.n_rows, np.nan)

    def take(self, rows: np.ndarray) -> "ParsedRows":
        """Select rows by a mask or by indices, which may repeat."""
        roles = {role: column[rows] for role, column in self.roles.items()}
        covariates = {name: rows_of(column, rows) for name, column in self.covariates.items()}
        return ParsedRows(roles, covariates, np.asarray(self.numbers)[rows], self.place)

    def with_roles(self, *kept: str, **new: np.ndarray) -> "ParsedRows":
        """Keep those of the roles `kept` that are present, drop the others, and add the `new` columns."""
        roles = {role: self.roles[role] for role in kept if role in self.roles}
        return self._replace(roles=roles | new)


@dataclass(frozen=True)
class TableLayout:
    """All that the package knows of one value of the argument `layout`."""

    to_units: Callable[[ParsedRows, "Request"], ParsedRows]
    """The function that makes rows of units, with the roles that `build_table` takes."""
    required: tuple[str, ...]
    """The roles for which the user must name a column. `all_failed=True` may stand in for "censored"."""
    optional: tuple[str, ...] = ()
    """The other roles for which the user may name a column."""
    needs_all_rows: bool = False
    """Whether a row depends on the others, so that a part is laid out whole. Such tables are short summaries."""
    flags_are_ages: bool = False
    """Whether the columns `failed` and `censored` hold ages. Otherwise they hold counts: in a layout, never flags."""
    is_warranty_chart: bool = False
    """Whether the table also has a column of returns for each period, which the user does not name."""


def laid_out(blocks: Iterable[ParsedRows], request: "Request") -> Iterator[ParsedRows]:
    """Apply the request's layout, if it has one, to the blocks of one part."""
    layout = request.table_layout
    if layout is None:
        yield from blocks
        return
    if layout.needs_all_rows:
        pieces = list(blocks)
        blocks = [_end_to_end(pieces)] if pieces else []
    for rows in blocks:
        yield layout.to_units(rows, request)


def has_units(count: np.ndarray) -> np.ndarray:
    """Mask the counts that are neither 0 nor blank. Invalid counts are kept, so that the checks report them."""
    return (count != 0) & ~np.isnan(count)


def _end_to_end(blocks: Sequence[ParsedRows]) -> ParsedRows:
    """Join the blocks of one part."""
    # A block with no rows cannot tell labels from numbers, so its covariates may be of the wrong kind.
    blocks = [block for block in blocks if block.n_rows] or blocks[:1]
    first = blocks[0]
    roles = {}
    for role in first.roles:
        roles[role] = joined([block.roles[role] for block in blocks])
    covariates = {}
    for name in first.covariates:
        covariates[name] = _joined_covariate([block.covariates[name] for block in blocks])
    numbers = np.concatenate([block.numbers for block in blocks])
    return ParsedRows(roles, covariates, numbers, first.place)


def _joined_covariate(pieces: Sequence[Column]) -> Column:
    """Join the pieces of a covariate. Long integers stay exact even if some cells are missing."""
    arrays = [piece for piece in pieces if not isinstance(piece, Categorical)]
    if not any(holds_large_integers(np.asarray(array)) for array in arrays):
        return joined(pieces)
    # A missing cell is masked in a piece of integers, and is not finite in a piece of floats.
    masked = [np.ma.masked_invalid(array) for array in arrays]
    numbers = joined([array.filled(0) for array in masked])
    missing = np.concatenate([np.ma.getmaskarray(array) for array in masked])
    return np.ma.MaskedArray(numbers, mask=missing) if missing.any() else numbers


def _failures_then_running(rows: ParsedRows) -> tuple[ParsedRows, np.ndarray, np.ndarray]:
    """List every row twice: first for its failures, and then for its running units.

    Returns the doubled rows, their failure flags, and each one's value in the column `failed` or `censored`.
    """
    doubled = rows.take(np.tile(np.arange(rows.n_rows), 2))
    failed = np.arange(doubled.n_rows) < rows.n_rows
    values = np.append(rows.column("failed"), rows.column("censored"))
    return doubled, failed, values


def _from_columns(rows: ParsedRows, request: "Request") -> ParsedRows:
    """Lay out a table in which `failed` and `censored` are two lists of ages."""
    has_two_ages = ~np.isnan(rows.column("failed") + rows.column("censored"))
    for role in ("entry", "count"):
        if role in rows.roles and has_two_ages.any():
            place = rows.locate(int(has_two_ages.argmax()))
            raise DataError(f"{place} has two ages and one {role}. Give each age a row of its own.")
    doubled, failed, time = _failures_then_running(rows)
    units = doubled.with_roles("entry", "count", time=time, failed=failed)
    return units.take(~np.isnan(time))


def _from_counts(rows: ParsedRows, request: "Request") -> ParsedRows:
    """Lay out a table in which `failed` and `censored` count the units that failed, and that left, at each `time`."""
    doubled, failed, count = _failures_then_running(rows)
    units = doubled.with_roles("time", "entry", "weight", failed=failed, count=count)
    return units.take(has_units(count))


def _from_readouts(rows: ParsedRows, request: "Request") -> ParsedRows:
    """Lay out a table of counts in which the failures came at some time since the readout before."""
    previous = np.tile(_previous_readouts(rows), 2)
    doubled, failed, count = _failures_then_running(rows)
    last_seen_running = np.fmax(previous, doubled.column("entry"))
    lower = np.where(failed, last_seen_running, np.nan)
    upper = doubled.roles["time"]
    units = doubled.with_roles("entry", "weight", lower=lower, upper=upper, failed=failed, count=count)
    return units.take(has_units(count))


def _previous_readouts(rows: ParsedRows) -> np.ndarray:
    """Find for each row the age at the readout before it in the same test, or 0 for a test's first readout."""
    time = rows.roles["time"]
    tests = _test_numbers(rows)
    previous = np.zeros(rows.n_rows)
    for test in np.unique(tests):
        members = np.flatnonzero((tests == test) & (time >= 0))
        _check_readout_order(rows, members)
        ages, ranks = np.unique(time[members], return_inverse=True)
        previous[members] = np.append(0.0, ages)[ranks]
    return previous


def _test_numbers(rows: ParsedRows) -> np.ndarray:
    """Number the tests in a table. Rows belong to one test if they have the same covariates and entry age."""
    # Each column is ranked by itself, since stacking the values would turn long ids into floats.
    ranks = []
    for column in (*rows.covariates.values(), rows.column("entry")):
        values = column.codes if isinstance(column, Categorical) else np.ma.filled(column, 0)
        _, rank = np.unique(np.nan_to_num(values), return_inverse=True)
        ranks.append(rank)
    _, tests = np.unique(ranks, axis=1, return_inverse=True)
    return tests.ravel()


def _check_readout_order(rows: ParsedRows, members: np.ndarray) -> None:
    """Refuse a test whose ages go both up and down, since it is probably several tests that were not told apart."""
    directions = np.sign(np.diff(rows.roles["time"][members]))
    if not ((directions > 0).any() and (directions < 0).any()):
        return
    first_direction = directions[directions != 0][0]
    first_turn = members[1:][directions == -first_direction][0]
    raise DataError(
        f"The readouts are out of order at {rows.locate(first_turn)}. If the table holds several tests, name the "
        "column that tells them apart: in covariates=, where= or --by. If it holds one, sort it by time."
    )


def _from_nevada(rows: ParsedRows, request: "Request") -> ParsedRows:
    """Lay out a warranty chart. Its module reads dates, and so imports pyarrow."""
    from relsub_jax._data.files.nevada import chart_to_units

    return chart_to_units(rows, request.date_format)


LAYOUTS = {
    "columns": TableLayout(
        _from_columns,
        required=("failed", "censored"),
        optional=("entry", "count"),
        flags_are_ages=True,
    ),
    "counts": TableLayout(
        _from_counts,
        required=("time", "failed", "censored"),
        optional=("entry", "weight"),
    ),
    "readouts": TableLayout(
        _from_readouts,
        required=("time", "failed", "censored"),
        optional=("entry", "weight"),
        needs_all_rows=True,
    ),
    "nevada": TableLayout(
        _from_nevada,
        required=("count",),
        optional=("time",),
        needs_all_rows=True,
        is_warranty_chart=True,
    ),
}
"""Every layout, under the name that users give."""
