"""Turn tables that have no row for each unit into rows of units.

Each layout that `layouts` declares has a function here, from the parsed rows of such a table to rows that each hold
one unit, or a count of identical units.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.files.nevada import chart_to_units
from relsub_jax._data.files.parsed_rows import ParsedRows, end_to_end, has_units
from relsub_jax._data.files.request import Request
from relsub_jax._runtime.errors import DataError


def laid_out(blocks: Iterable[ParsedRows], request: Request) -> Iterator[ParsedRows]:
    """Apply the request's layout, if it has one, to the blocks of one part."""
    layout = request.table_layout
    if layout is None:
        yield from blocks
        return
    if layout.needs_all_rows:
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
    doubled, failed, count = _failures_then_running(rows)
    units = doubled.with_roles("time", "entry", "weight", failed=failed, count=count)
    return units.take(has_units(count))


def _from_readouts(rows: ParsedRows, request: Request) -> ParsedRows:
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


def _from_nevada(rows: ParsedRows, request: Request) -> ParsedRows:
    """Lay out a warranty chart."""
    return chart_to_units(rows, request.date_format)


_TO_UNITS = {"columns": _from_columns, "counts": _from_counts, "readouts": _from_readouts, "nevada": _from_nevada}
"""For each layout, the function that makes rows of units, with the roles that `build_table` takes."""
