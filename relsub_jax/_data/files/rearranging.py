"""Turn tables that have no row for each unit into rows of units.

Each layout that `layouts` declares has a function here, from the parsed rows of such a table to rows that each hold
one unit, or a count of identical units.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from relsub_jax._data.files import readouts
from relsub_jax._data.files.nevada import chart_to_units
from relsub_jax._data.files.parsed_rows import ParsedRows, end_to_end, has_units
from relsub_jax._data.files.request import Request
from relsub_jax._runtime.errors import DataError

_MOST_ROWS_CHECKED = 1000
"""A longer table of counts is no summary of a few tests, and searching it for units on test would be slow."""


def laid_out(blocks: Iterable[ParsedRows], request: Request) -> Iterator[ParsedRows]:
    """Apply the request's layout, if it has one, to the blocks of one part."""
    layout = request.table_layout
    if layout is None:
        yield from blocks
        return
    counts_units_on_test = layout.counts_by_age and request.count is not None
    if layout.needs_all_rows or counts_units_on_test:
        pieces = list(blocks)
        blocks = [end_to_end(pieces)] if pieces else []
    for rows in blocks:
        yield _TO_UNITS[str(request.layout)](rows, request)


def _failures_then_running(rows: ParsedRows) -> tuple[ParsedRows, np.ndarray, np.ndarray]:
    """List every row twice: first for its failures, and then for its running units.

    Returns the doubled rows, their failure flags, and each one's value in the column `failed` or `censored`.
    """
    doubled = rows.take(np.tile(np.arange(rows.n_rows), 2))
    failed = np.arange(doubled.n_rows) < rows.n_rows
    values = np.append(rows.column("failed"), rows.column("censored"))
    return doubled, failed, values


def _from_columns(rows: ParsedRows, request: Request) -> ParsedRows:
    """Lay out a table in which `failed` and `censored` are two lists of ages."""
    has_two_ages = ~np.isnan(rows.column("failed") + rows.column("censored"))
    for role in ("entry", "count"):
        if role in rows.roles and has_two_ages.any():
            place = rows.locate(int(has_two_ages.argmax()))
            raise DataError(f"{place} has two ages and one {role}. Give each age a row of its own.")
    doubled, failed, time = _failures_then_running(rows)
    units = doubled.with_roles("entry", "count", time=time, failed=failed)
    return units.take(~np.isnan(time))


def _from_counts(rows: ParsedRows, request: Request) -> ParsedRows:
    """Lay out a table in which `failed` and `censored` count the units that failed, and that left, at each `time`."""
    may_be_units_on_test = "censored" in rows.roles and 1 < rows.n_rows <= _MOST_ROWS_CHECKED
    if "count" in rows.roles or may_be_units_on_test:
        tests = readouts.number_tests(rows, request, has_intervals=False)
        # A block need not be the whole table, so its column `censored` can be doubted but not repaired.
        rows = _with_removals(rows, tests, request, may_repair=False)
    doubled, failed, count = _failures_then_running(rows)
    units = doubled.with_roles("time", "entry", "weight", failed=failed, count=count)
    return units.take(has_units(count))


def _from_readouts(rows: ParsedRows, request: Request) -> ParsedRows:
    """Lay out a table of counts in which the failures came at some time since the readout before."""
    readouts.check_order(rows)
    tests = readouts.number_tests(rows, request, has_intervals=True)
    rows = _with_removals(rows, tests, request, may_repair=True)
    previous = np.tile(readouts.previous_readouts(rows, tests), 2)
    doubled, failed, count = _failures_then_running(rows)
    last_seen_running = np.fmax(previous, doubled.column("entry"))
    lower = np.where(failed, last_seen_running, np.nan)
    upper = doubled.roles["time"]
    units = doubled.with_roles("entry", "weight", lower=lower, upper=upper, failed=failed, count=count)
    return units.take(has_units(count))


def _with_removals(rows: ParsedRows, tests: np.ndarray, request: Request, may_repair: bool) -> ParsedRows:
    """Make the role "censored" count the units removed at each row, where the table gives the units on test."""
    if request.count is not None:
        removed = readouts.removed_from_units_on_test(rows, tests, request.count)
        return rows._replace(roles=rows.roles | {"censored": removed})
    if request.censored is not None:
        return readouts.with_checked_removals(rows, tests, request.censored, may_repair)
    return rows


_TO_UNITS = {"columns": _from_columns, "counts": _from_counts, "readouts": _from_readouts, "nevada": chart_to_units}
"""For each layout, the function that makes rows of units, with the roles that `build_table` takes."""
