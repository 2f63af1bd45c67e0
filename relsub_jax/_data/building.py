"""Check columns, and make a table of their valid rows."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from relsub_jax._data import faults as checks
from relsub_jax._data.columns import (
    Categorical,
    Origin,
    aligned_copy,
    as_covariate,
    as_flags,
    as_numbers,
    as_numeric,
    each_column,
)
from relsub_jax._data.dropped import Tally, objection
from relsub_jax._data.modes import with_blank_modes_filled
from relsub_jax._data.table import Column, Table
from relsub_jax._runtime.errors import DataError

Columns = Mapping[str, np.ndarray]


def build_table(
    given: Mapping[str, Any],
    covariates: Mapping[str, Any] | None,
    origin: Origin,
    drop_invalid: bool,
    copy: bool = True,
    found: Sequence[checks.Fault] = (),
    are_modes: dict[str, bool] | None = None,
) -> tuple[Table, Tally]:
    """The valid rows, and a tally of the others.

    `given` maps roles to columns: ``time``, or ``lower`` with ``upper``; ``failed`` or ``censored``, which intervals
    may do without; and any others of `Lifetimes`. None stands for an absent column. Ages that nobody else holds need no
    `copy`. A reader passes the faults that it has `found` already, and keeps `are_modes` between its calls.
    """
    columns = {role: _column(role, values, origin) for role, values in given.items() if values is not None}
    age = "time" if "time" in columns else "lower"
    n_rows = columns[age].size
    extra, ends = _covariates(covariates, origin, n_rows)
    checks.check_lengths(
        {origin.name(role): columns[role] for role in (age, *columns)}
        | {f"covariate {name!r}": c.codes if isinstance(c, Categorical) else c for name, c in extra.items()}
    )
    columns = {role: column if column.ndim else np.full(n_rows, column) for role, column in columns.items()}
    time, entry, plain = (checks.copy_ages if copy else checks.adopt_ages)(columns[age], columns.get("entry"))
    columns |= {age: time} if entry is None else {age: time, "entry": entry}
    table = _from_times(columns, extra) if age == "time" else _from_intervals(columns, extra)
    table = with_blank_modes_filled(table, {} if are_modes is None else are_modes)._replace(ends=ends)
    plain = plain and (age == "time" or _flag_role(columns) is None)
    faults = itertools.chain(found, _faults(table, columns, origin, plain) if n_rows else ())
    table = table._replace(weights=columns.get("weight"), limit=columns.get("truncated_at"))
    table, dropped = _valid_rows(table, columns, faults, origin, drop_invalid)
    unmasked = {name: c.data if isinstance(c, np.ma.MaskedArray) else c for name, c in table.covariates.items()}
    table = table._replace(covariates=unmasked)
    if table.weights is not None:
        table = table._replace(counts=table.weights if table.counts is None else table.counts * table.weights)
    if table.limit is not None:
        table = table._replace(limit=np.where(table.limit < np.inf, table.limit, 0.0))
    return table, dropped


def _column(role: str, values: Any, origin: Origin) -> np.ndarray:
    if role in ("failed", "censored"):
        return as_flags(values, role, origin)
    # The two long columns of ages are copied later, as they are checked.
    return (as_numeric if role in ("time", "lower", "entry") else as_numbers)(values, origin.name(role), origin)


def _covariates(covariates: Any, origin: Origin, n_rows: int) -> tuple[dict[str, Column], dict[str, np.ndarray]]:
    """Their copies, and the ends of the numeric ones."""
    if covariates is None:
        return {}, {}
    if not hasattr(covariates, "keys") and not hasattr(covariates, "columns"):
        raise DataError("`covariates` must map names to columns, as in {'temperature': values}, or be a data frame.")
    named = {str(name): covariates[name] for name in getattr(covariates, "keys", lambda: covariates.columns)()}

    def copied(name: str, values: Any) -> tuple[Column, np.ndarray | None]:
        column = as_covariate(values, f"covariate {name!r}", origin)
        return (column, None) if isinstance(column, Categorical) else checks.copy_covariate(column)

    found = each_column(copied, named, n_rows)
    return {name: c for name, (c, _) in found.items()}, {name: e for name, (_, e) in found.items() if e is not None}


def _flag_role(columns: Columns) -> str | None:
    return next((role for role in ("failed", "censored") if role in columns), None)


def _failed(columns: Columns) -> np.ndarray:
    return aligned_copy(columns["failed"] if "failed" in columns else columns["censored"] == 0, bool)


def _from_times(columns: Columns, covariates: dict[str, Column]) -> Table:
    return Table(columns["time"], _failed(columns), columns.get("entry"), columns.get("count"), None, covariates)


def _from_intervals(columns: Columns, covariates: dict[str, Column]) -> Table:
    lower, entry = columns["lower"], columns.get("entry")
    upper = np.where(np.isnan(columns["upper"]), np.inf, columns["upper"])
    failed = upper < np.inf
    if _flag_role(columns):
        # A running unit was last seen at its upper age, if it has one.
        seen, failed = failed & ~_failed(columns), _failed(columns)
        lower, upper = np.where(seen, upper, lower), np.where(seen, np.inf, upper)
    # A left-censored unit was running when it entered, so its interval starts there.
    left_censored = failed & (np.isnan(lower) | (lower == 0))
    lower = np.where(left_censored, 0.0 if entry is None else entry, lower)
    return Table(lower, failed, entry, columns.get("count"), upper, covariates)


def _faults(table: Table, columns: Columns, origin: Origin, plain: bool) -> Iterator[checks.Fault]:
    """The ages are `plain` if they are known to keep every rule."""
    age, flag = origin.name("time" if table.upper is None else "lower"), _flag_role(columns)
    if not plain:
        if table.entry is not None:
            yield from checks.age_faults(table.entry, origin.name("entry"))
        yield from checks.age_faults(table.time, age)
        if table.entry is not None:
            yield from checks.order_faults(table.time, table.entry, age, origin.name("entry"))
    if flag is not None:
        yield from checks.flag_faults(columns[flag], origin.name(flag), in_file=bool(origin.names))
    if table.upper is not None:
        upper = origin.name("upper")
        yield from checks.order_faults(columns["upper"], columns["lower"], upper, age)
        yield from checks.order_faults(table.upper, table.time, upper, age)
        yield from checks.instant_faults(table.upper, table.failed, upper)
        yield from checks.unbounded_faults(table.upper, table.failed, upper) if flag else ()
    elif not plain:
        yield from checks.instant_faults(table.time, table.failed, age)
    if table.counts is not None:
        yield from checks.count_faults(table.counts, origin.name("count"))
    if "truncated_at" in columns:
        yield from checks.limit_faults(table, columns["truncated_at"], origin.name("truncated_at"))
    if "weight" in columns:
        yield from checks.amount_faults(columns["weight"], origin.name("weight"), checks.WEIGHT)
    for name, column in table.covariates.items():
        if not np.isfinite((table.ends or {}).get(name, np.nan)).all():
            yield from checks.covariate_faults(column, f"covariate {name!r}")


def _valid_rows(
    table: Table, columns: Columns, faults: Iterable[checks.Fault], origin: Origin, drop_invalid: bool
) -> tuple[Table, Tally]:
    if not (found := [fault for fault in faults if fault.rows.any()]):
        return table, Tally()
    invalid = np.any([fault.rows for fault in found], axis=0)
    valid, dropped = table.take(~invalid), _tally(table, columns, invalid, found)
    if not drop_invalid:
        raise found[0].error(
            origin, may_drop=bool(valid.n_rows) and not objection(dropped, valid._replace(weights=None).tally())
        )
    return valid, dropped


def _tally(table: Table, columns: Columns, invalid: np.ndarray, faults: Sequence[checks.Fault]) -> Tally:
    counts = np.ones(table.n_rows) if table.counts is None else table.counts
    units = np.where(invalid, np.where((counts >= 0) & (counts < np.inf), np.ceil(counts), 1), 0)
    unobserved = np.any([fault.rows & fault.unobserved for fault in faults], axis=0)
    known = np.isin(columns[flag], (0, 1)) if (flag := _flag_role(columns)) else np.ones(table.n_rows, bool)
    sampled = units * ~unobserved
    kinds = (sampled @ (known & table.failed), sampled @ (known & ~table.failed), sampled @ ~known, units @ unobserved)
    return Tally(int(np.count_nonzero(invalid)), *map(float, kinds))
