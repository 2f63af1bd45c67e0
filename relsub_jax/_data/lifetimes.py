"""Checked, immutable lifetime data in memory."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._data import checks
from relsub_jax._data.columns import (
    Categorical,
    Origin,
    aligned_copy,
    as_covariate,
    as_flags,
    as_numbers,
    as_numeric,
    each_column,
    sorted_categorical,
)
from relsub_jax._errors import DataError, DataWarning, warn


class Table(NamedTuple):
    """Valid rows as plain columns. It may be empty, and an absent column is None."""

    time: np.ndarray
    """The age at an exact failure, or else the last age at which the unit was known to run."""
    failed: np.ndarray
    entry: np.ndarray | None
    counts: np.ndarray | None
    upper: np.ndarray | None
    """For inspection data, the age by which the unit had failed; infinite for a survivor."""
    covariates: dict[str, np.ndarray | Categorical]

    @property
    def n_rows(self) -> int:
        return len(self.time)

    def take(self, rows: np.ndarray | slice) -> "Table":
        """The rows at an index, mask or slice."""
        covariates = {
            name: column._replace(codes=column.codes[rows]) if isinstance(column, Categorical) else column[rows]
            for name, column in self.covariates.items()
        }
        optional = (None if column is None else column[rows] for column in (self.entry, self.counts, self.upper))
        entry, count, upper = optional
        return Table(self.time[rows], self.failed[rows], entry, count, upper, covariates)


def concatenate(tables: Sequence[Table]) -> Table:
    """Join tables that have the same columns."""
    if len(tables) == 1:
        return tables[0]

    def join(columns: Sequence[Any]) -> Any:
        if not isinstance(columns[0], Categorical):
            return None if columns[0] is None else np.concatenate(columns)
        offsets = np.cumsum([0, *(len(column.levels) for column in columns[:-1])])
        codes = np.concatenate([column.codes + offset for column, offset in zip(columns, offsets, strict=True)])
        return sorted_categorical(codes, [level for column in columns for level in column.levels])

    time, failed, entry, count, upper = (join(columns) for columns in zip(*(t[:5] for t in tables), strict=True))
    covariates = {name: join([table.covariates[name] for table in tables]) for name in tables[0].covariates}
    return Table(time, failed, entry, count, upper, covariates)


def build_table(
    given: Mapping[str, Any],
    covariates: Mapping[str, Any] | None,
    origin: Origin,
    drop_invalid: bool,
    copy: bool = True,
) -> tuple[Table, int]:
    """Copy and check columns, and return the valid rows with the number dropped.

    ``given`` maps roles to columns: ``time`` with ``failed`` or ``censored``, or ``lower`` with ``upper``;
    then ``entry`` and ``count``. None stands for an absent column. Ages that nobody else holds need no `copy`.
    """
    # The two long columns of ages are copied later, as they are checked.
    readers = {"failed": as_flags, "censored": as_flags, "time": as_numeric, "lower": as_numeric, "entry": as_numeric}
    columns = {
        role: readers.get(role, as_numbers)(values, origin.name(role), origin)
        for role, values in given.items()
        if values is not None
    }
    if covariates is not None and not hasattr(covariates, "keys") and not hasattr(covariates, "columns"):
        raise DataError("`covariates` must map names to columns, as in {'temperature': values}, or be a data frame.")
    names = [] if covariates is None else list(getattr(covariates, "keys", lambda: covariates.columns)())  # type: ignore[attr-defined]
    extra = {str(name): covariates[name] for name in names}  # type: ignore[index]
    age = "time" if "time" in columns else "lower"
    n_rows = columns[age].size
    extra = each_column(lambda name, values: as_covariate(values, f"covariate {name!r}", origin), extra, n_rows)
    checks.check_lengths(
        {origin.name(role): columns[role] for role in (age, *columns)}
        | {f"covariate {name!r}": c.codes if isinstance(c, Categorical) else c for name, c in extra.items()}
    )
    columns = {role: column if column.ndim else np.full(n_rows, column) for role, column in columns.items()}
    time, entry, plain = (checks.copy_ages if copy else checks.adopt_ages)(columns[age], columns.get("entry"))
    columns |= {age: time} if entry is None else {age: time, "entry": entry}
    table = _from_times(columns, extra) if age == "time" else _from_intervals(columns, extra)
    return _valid_rows(table, _faults(table, columns, origin, plain) if n_rows else (), origin, drop_invalid)


def _valid_rows(table: Table, faults: Iterable[checks.Fault], origin: Origin, drop_invalid: bool) -> tuple[Table, int]:
    found = []
    for fault in faults:
        if fault.rows.any():
            if not drop_invalid:
                raise fault.error(origin)
            found.append(fault.rows)
    if not found:
        return table, 0
    dropped = np.any(found, axis=0)
    return table.take(~dropped), int(np.count_nonzero(dropped))


def _from_times(columns: Mapping[str, np.ndarray], covariates: dict[str, Any]) -> Table:
    failed = aligned_copy(columns["failed"] if "failed" in columns else columns["censored"] == 0, bool)
    return Table(columns["time"], failed, columns.get("entry"), columns.get("count"), None, covariates)


def _from_intervals(columns: Mapping[str, np.ndarray], covariates: dict[str, Any]) -> Table:
    lower, entry = columns["lower"], columns.get("entry")
    upper = np.where(np.isnan(columns["upper"]), np.inf, columns["upper"])
    failed = upper < np.inf
    # A left-censored unit was running when it entered, so its interval starts there.
    left_censored = failed & (np.isnan(lower) | (lower == 0))
    lower = np.where(left_censored, 0.0 if entry is None else entry, lower)
    return Table(lower, failed, entry, columns.get("count"), upper, covariates)


def _faults(table: Table, columns: Mapping[str, np.ndarray], origin: Origin, plain: bool) -> Iterator[checks.Fault]:
    """The ages are `plain` if they are known to keep every rule."""
    age = origin.name("time" if table.upper is None else "lower")
    if not plain:
        if table.entry is not None:
            yield from checks.age_faults(table.entry, origin.name("entry"))
        yield from checks.age_faults(table.time, age)
        if table.entry is not None:
            yield from checks.order_faults(table.time, table.entry, age, origin.name("entry"))
    if table.upper is None:
        role = "failed" if "failed" in columns else "censored"
        yield from checks.flag_faults(columns[role], origin.name(role))
        if not plain:
            yield from checks.instant_faults(table.time, table.failed, age)
    else:
        yield from checks.order_faults(table.upper, table.time, origin.name("upper"), age)
        yield from checks.instant_faults(table.upper, table.failed, origin.name("upper"))
    if table.counts is not None:
        yield from checks.count_faults(table.counts, origin.name("count"))
    found = each_column(
        lambda name, column: list(checks.covariate_faults(column, f"covariate {name!r}")),
        table.covariates,
        table.n_rows,
    )
    yield from itertools.chain.from_iterable(found.values())


def report_dropped(n_dropped: int, n_kept: int) -> None:
    """Refuse data with no rows left, and say how many invalid rows were left out."""
    if n_kept == 0 and n_dropped:
        raise DataError(f"All {n_dropped:,} rows are invalid. Run without drop_invalid=True to see why.")
    if n_kept == 0:
        raise DataError("The data have no rows. Check the source and any filter on it.")
    if n_dropped:
        warn(f"Dropped {n_dropped:,} invalid of {n_dropped + n_kept:,} rows.", DataWarning)


def _frozen(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


class Lifetimes:
    """Ages at failure or at last sight, with late entry and counts.

    The columns are copied and checked, and keep the order in which their rows were given.

    Parameters
    ----------
    time : array_like
        Age at failure, or at last sight of a running unit, in any one unit.
    failed, censored : array_like of 0 and 1
        Whether each unit failed, or whether it is still running. Give exactly one.
    entry : array_like, optional
        Age when observation began (left truncation), in the unit of `time`. The default is 0.
    count : array_like, optional
        Number of identical units in each row. The default is 1.
    covariates : mapping or data frame, optional
        Named columns, for `AFT`, `PH` and `fit_groups`. Text and categorical columns are labels.
    drop_invalid : bool
        Leave out invalid rows with a `DataWarning`, instead of raising `DataError`.

    Examples
    --------
    >>> data = Lifetimes([120, 800, 1000], failed=[1, 1, 0], count=[1, 1, 48])
    >>> data.n_units, data.n_failed
    (50, 2)
    """

    __slots__ = ("__weakref__", "_n_dropped", "_table")
    _table: Table
    _n_dropped: int

    def __init__(
        self,
        time: ArrayLike,
        *,
        failed: ArrayLike | None = None,
        censored: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        count: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        drop_invalid: bool = False,
    ) -> None:
        if (failed is None) == (censored is None):
            raise DataError("Give exactly one of failed= (1 for a failure) and censored= (1 for a running unit).")
        if time is None:
            raise DataError("`time` is None. Give the age of each unit at failure or at last sight.")
        given = {"time": time, "failed": failed, "censored": censored, "entry": entry, "count": count}
        self._hold(*build_table(given, covariates, Origin(), drop_invalid))

    @classmethod
    def from_intervals(
        cls,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        entry: ArrayLike | None = None,
        count: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        drop_invalid: bool = False,
    ) -> Self:
        """Inspection data: each unit failed in ``(lower, upper]``.

        Equal ends are an exact failure time. An infinite or missing `upper` is a unit still running at `lower`.
        A `lower` of 0, or a missing one, is a unit found failed at its first inspection: it failed after `entry`.
        The other arguments are those of `Lifetimes`.

        Examples
        --------
        >>> Lifetimes.from_intervals([0, 1, 2], [1, 2, None], count=[1, 3, 96]).n_failed
        4
        """
        if lower is None or upper is None:
            raise DataError("Give both `lower` and `upper`, with a missing or infinite `upper` for a running unit.")
        given = {"lower": lower, "upper": upper, "entry": entry, "count": count}
        return cls._from_table(*build_table(given, covariates, Origin(), drop_invalid))

    @classmethod
    def _from_table(cls, table: Table, n_dropped: int = 0) -> Self:
        self = cls.__new__(cls)
        self._hold(table, n_dropped)
        return self

    def _hold(self, table: Table, n_dropped: int) -> None:
        report_dropped(n_dropped, table.n_rows)
        if table.counts is not None and not table.counts.any():
            raise DataError("Every count is 0, so the data have no units. Check the `count` column.")
        self._table, self._n_dropped = table, n_dropped

    @property
    def time(self) -> np.ndarray:
        """Age at failure or at last sight; for a failure between inspections, the lower end."""
        return _frozen(self._table.time)

    @property
    def upper(self) -> np.ndarray:
        """Age by which each unit had failed: its `time` if that is exact, and infinite if it still runs."""
        table = self._table
        return _frozen(np.where(table.failed, table.time, np.inf) if table.upper is None else table.upper)

    @property
    def failed(self) -> np.ndarray:
        """Whether each row is a failure."""
        return _frozen(self._table.failed)

    @property
    def entry(self) -> np.ndarray:
        """Age when observation began."""
        entry = self._table.entry
        return np.broadcast_to(0.0, len(self)) if entry is None else _frozen(entry)

    @property
    def count(self) -> np.ndarray:
        """Number of units in each row."""
        count = self._table.counts
        return np.broadcast_to(np.int64(1), len(self)) if count is None else _frozen(count.astype(np.int64))

    @property
    def covariates(self) -> dict[str, np.ndarray]:
        """The named columns: numbers, or labels as text."""
        columns = self._table.covariates
        return {name: _frozen(c.labels() if isinstance(c, Categorical) else c) for name, c in columns.items()}

    @property
    def n_units(self) -> int:
        """Number of units, counts included."""
        return len(self) if self._table.counts is None else int(self._table.counts.sum())

    @property
    def n_failed(self) -> int:
        """Number of failed units, counts included."""
        table = self._table
        return int(np.count_nonzero(table.failed) if table.counts is None else table.counts[table.failed].sum())

    @property
    def n_dropped(self) -> int:
        """Number of invalid rows left out by ``drop_invalid=True``."""
        return self._n_dropped

    @property
    def censoring_rate(self) -> float:
        """Fraction of the units that are still running."""
        return 1 - self.n_failed / self.n_units

    def __len__(self) -> int:
        return self._table.n_rows

    def __repr__(self) -> str:
        return (
            f"<Lifetimes: {self.n_units:,} units in {len(self):,} rows, {self.n_failed:,} failed "
            f"({self.censoring_rate:.2%} censored)>"
        )
