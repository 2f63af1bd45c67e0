"""The rules that valid lifetime data keep. A column that its least and greatest values clear gets no mask."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from relsub_jax._data.columns import (
    LARGEST_EXACT,
    Categorical,
    Origin,
    aligned_copy,
    aligned_empty,
    holds_large_integers,
)
from relsub_jax._data.table import Table, ends_of
from relsub_jax._runtime.errors import DataError
from relsub_jax._runtime.threads import spread

_ROWS_IN_CACHE = 2**15
_ROWS_A_THREAD = 2**18
WEIGHT = "A weight is the number of units that a sampled one stands for: correct it"


class Fault(NamedTuple):
    """The rows that break one rule."""

    rows: np.ndarray
    values: np.ndarray
    problem: str
    remedy: str
    unobserved: bool = False
    """Whether the rows are sound, but are no part of the sample."""

    def error(self, origin: Origin, may_drop: bool) -> DataError:
        other = ", or leave such rows out with drop_invalid=True" * (may_drop and origin.can_drop)
        return DataError(f"{self.problem} at {origin.list_rows(self.rows, self.values)}. {self.remedy}{other}.")


def check_lengths(columns: Mapping[str, np.ndarray]) -> None:
    """Check that all columns, keyed by their names in messages, are as long as the first. Scalars pass."""
    (first, leader), *others = columns.items()
    if leader.ndim == 0:
        raise DataError(f"{first} is a single value. Give a list or an array, with one value for each row.")
    for name, column in others:
        if column.ndim and len(column) != len(leader):
            raise DataError(
                f"{name} has {len(column):,} rows and {first} has {len(leader):,}. Give columns of equal length."
            )


def plainly_valid(time: np.ndarray, entry: np.ndarray | None) -> bool:
    """Whether ``0 <= entry < time < inf`` in every row, which spares the rules about ages their own passes."""
    ordered = time.min() > 0 if entry is None else entry.min() >= 0 and (time > entry).all()
    return bool(ordered and time.max() < np.inf)


def copy_ages(time: np.ndarray, entry: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None, bool]:
    """Copies in float64, and whether they are `plainly_valid`. Each block is checked while it is in the cache."""
    n_rows = len(time)
    own_time, own_entry = aligned_empty(n_rows, float), None if entry is None else aligned_empty(n_rows, float)

    def sweep(first: int) -> bool:
        plain = True
        for at in range(first, min(first + _ROWS_A_THREAD, n_rows), _ROWS_IN_CACHE):
            block = slice(at, at + _ROWS_IN_CACHE)
            own_time[block] = time[block]
            if entry is not None and own_entry is not None:
                own_entry[block] = entry[block]
            plain = plain and plainly_valid(own_time[block], None if own_entry is None else own_entry[block])
        return plain

    return own_time, own_entry, all(spread(sweep, range(0, n_rows, _ROWS_A_THREAD)))


def copy_covariate(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A copy in float64, and its least and greatest value, which are NaN if any is. Both take one sweep."""
    if isinstance(column, np.ma.MaskedArray):
        return column, np.full(2, np.nan)
    own, ends = aligned_empty(len(column), float), [(np.inf, -np.inf)]
    for block in (slice(at, at + 2 * _ROWS_IN_CACHE) for at in range(0, len(column), 2 * _ROWS_IN_CACHE)):
        own[block] = column[block]
        ends.append((own[block].min(), own[block].max()))
    extremes = np.array([np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]])
    if np.abs(extremes).max() >= LARGEST_EXACT and holds_large_integers(column):
        return aligned_copy(column, np.int64 if column.dtype.kind == "i" else np.uint64), extremes
    return own, extremes


def adopt_ages(time: np.ndarray, entry: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None, bool]:
    """As `copy_ages`, but with no copy if the columns are in float64 already."""
    if not len(time) or any(
        ages.dtype != float or not ages.flags.contiguous for ages in (time, entry) if ages is not None
    ):
        return copy_ages(time, entry)
    return time, entry, plainly_valid(time, entry)


def age_faults(ages: np.ndarray, name: str) -> Iterator[Fault]:
    if not (ages.min() >= 0 and ages.max() < np.inf):
        yield Fault(~np.isfinite(ages), ages, f"{name} is missing (NaN) or infinite", "Fill in these ages")
        yield Fault(ages < 0, ages, f"{name} is negative", "Ages count up from 0: correct them")


def order_faults(later: np.ndarray, earlier: np.ndarray, later_name: str, earlier_name: str) -> Iterator[Fault]:
    yield Fault(
        later < earlier,
        later,
        f"{later_name} is below {earlier_name}",
        "Both are ages on the same clock, not durations: check for swapped columns or mixed units",
    )


def flag_faults(flags: np.ndarray, name: str, in_file: bool) -> Iterator[Fault]:
    if flags.dtype.kind == "f" or (flags.dtype != bool and (flags.min() < 0 or flags.max() > 1)):
        bad = (flags != 0) & (flags != 1)
        remedy = "Recode it as 0 and 1"
        if in_file and not np.isnan(flags[bad]).all():
            remedy = 'If it uses other codes, give them as flag_words="FAILED/RUNNING" (--flag-words) with failed='
        yield Fault(bad, flags, f"{name} is neither 0 nor 1", remedy)


def unbounded_faults(upper: np.ndarray, failed: np.ndarray, name: str) -> Iterator[Fault]:
    remedy = "Give the age by which the unit had failed, which for an exact failure is its lower age too"
    yield Fault(failed & (upper == np.inf), upper, f"{name} is blank for a failed unit", remedy)


def instant_faults(end: np.ndarray, failed: np.ndarray, name: str) -> Iterator[Fault]:
    if not end.min() > 0:
        yield Fault(
            failed & (end == 0),
            end,
            f"{name} has a failure at age 0, which no lifetime distribution allows,",
            "Give the true age, or the interval in which the unit failed (Lifetimes.from_intervals)",
        )


def limit_faults(table: Table, limit: np.ndarray, name: str) -> Iterator[Fault]:
    """A blank limit is none."""
    remedy = "It is the greatest age at which this unit's failure would have been listed, on the same clock: correct it"
    early = (limit < ends_of(table)) | (limit <= (0 if table.entry is None else table.entry))
    yield Fault(early, limit, f"{name} is below the unit's age, or not above its entry,", remedy)
    remedy = "Right truncation is for lists of failed units only. If the running units are listed too, do not give it"
    yield Fault(~table.failed & (limit < np.inf), limit, f"{name} is given for a running unit", remedy)


def amount_faults(amounts: np.ndarray, name: str, remedy: str) -> Iterator[Fault]:
    if not (amounts.min() >= 0 and amounts.max() < np.inf):
        yield Fault(~np.isfinite(amounts), amounts, f"{name} is missing (NaN) or infinite", remedy)
        yield Fault(amounts < 0, amounts, f"{name} is negative", remedy)


def count_faults(count: np.ndarray, name: str) -> Iterator[Fault]:
    remedy = "A count is the number of identical units in a row: correct it"
    yield from amount_faults(count, name, remedy)
    sampling = f"{remedy}, or give a sampling weight as weight= (--weight)"
    yield Fault(count > np.floor(count), count, f"{name} is not a whole number", sampling)


def covariate_faults(column: np.ndarray | Categorical, name: str) -> Iterator[Fault]:
    if isinstance(column, np.ma.MaskedArray):
        column = np.ma.filled(column.astype(float), np.nan)
    if isinstance(column, Categorical):
        if column.codes.min() < 0:
            blanks = np.broadcast_to(np.array(""), column.codes.shape)
            yield Fault(column.codes < 0, blanks, f"{name} has no label", "Fill in these labels")
    elif not np.isfinite(column).all():
        yield Fault(~np.isfinite(column), column, f"{name} is missing (NaN) or infinite", "Fill in these values")
