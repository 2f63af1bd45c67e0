"""Link rows that have ids into histories: put each unit's rows in order of age, check them, and fill in their entries.

Every source of histories comes through `linked`. So in any `Table` with ids, a unit's rows are adjacent and in order of
age, they have entries, they do not overlap, and only the last can be a failure.
"""

from typing import NamedTuple

import numpy as np

from relsub_jax._data.columns import sort_keys
from relsub_jax._data.ids import quoted
from relsub_jax._data.periods_of_units import Fate, Periods, Spans
from relsub_jax._data.table import Table
from relsub_jax._runtime.errors import DataError

MOST_ROWS_OF_A_UNIT = 2**18
"""A pass over the data takes this many rows at a time, and never divides a unit."""
_ROUNDING = 1e-12
"""Ages that differ by less than this fraction are the same age, worked out in two ways."""
_UNITS_SHOWN = 3
"""An error lists the rows of at most this many units."""


class _Conflicts(NamedTuple):
    """Masks of the rows that cannot follow the row before them in their unit's history."""

    after_failure: np.ndarray
    overlapping: np.ndarray

    @property
    def either(self) -> np.ndarray:
        return self.after_failure | self.overlapping


def linked(periods: Periods) -> Table:
    """Make a table of histories from all the rows of some units. Raises `DataError` if any unit's rows conflict."""
    if periods.table.row is None:
        periods = periods._replace(table=periods.table._replace(row=np.arange(periods.table.n_rows)))
    if not periods.table.n_rows:
        return periods.table
    ordered = _in_order(_of_kept_units(periods))
    table, spans = _without_foreign_rows(ordered)
    _refuse_differing(spans, spans.start_date, _DIFFERENT_START_DATES, among=spans.is_kept)
    _refuse_conflicts(spans)

    is_kept = spans.is_kept
    kept = spans if is_kept.all() else spans.take(is_kept)
    _refuse_differing(kept, table.weights, _DIFFERENT_WEIGHTS)
    _refuse_differing(kept, table.sampled(), _DIFFERENT_COUNTS)
    _refuse_long_histories(kept)

    entry = _entries(spans)[is_kept]
    if spans.entry is None and table.entry is not None:
        # The rows have no entries of their own, but observation began on one date for all.
        entry = np.maximum(entry, table.entry)
    # A unit that was found failed at an inspection was still running when its row began.
    time = table.time if table.upper is None else np.maximum(table.time, entry)
    return table._replace(
        time=time,
        entry=entry,
        id=kept.id,
        is_last=_is_last(spans)[is_kept],
        follows_filtered=_follows_filtered(spans)[is_kept],
    )


def _continues_unit(spans: Spans) -> np.ndarray:
    """Mask the rows that have the same id as the row before them."""
    keys = sort_keys(spans.id)
    return np.append(False, keys[1:] == keys[:-1])


def _previous(column: np.ndarray) -> np.ndarray:
    """Give each row the value of the row before it. That of the first row means nothing."""
    return np.roll(column, 1)


def _in_any_row_of_unit(spans: Spans, mask: np.ndarray) -> np.ndarray:
    """Extend a mask to all the rows of the units in which it has a row."""
    keys = sort_keys(spans.id)
    return np.isin(keys, keys[mask])


def _of_kept_units(periods: Periods) -> Periods:
    """Forget the units that have no valid row."""
    spans = periods.spans
    if spans.is_kept.all():
        return periods
    return periods._replace(spans=spans.take(_in_any_row_of_unit(spans, spans.is_kept)))


def _in_order(periods: Periods) -> Periods:
    """Put each unit's rows together, in order of age. Rows that are so already are not copied."""
    spans = periods.spans
    keys = sort_keys(spans.id)
    # Each unit's rows are together if no id begins two runs of rows.
    first_keys = np.sort(keys[~_continues_unit(spans)])
    are_together = bool((first_keys[1:] != first_keys[:-1]).all())
    # Rows that follow one another without a conflict are in order of age.
    if are_together and not _conflicts(spans).either.any():
        return periods
    # Of rows that end at the same age, one of no length comes after the others, and a failure comes last.
    tie_breakers = [spans.failed] if spans.entry is None else [spans.failed, spans.entry]
    return periods.reordered(np.lexsort([*tie_breakers, spans.end, keys]))


def _conflicts(spans: Spans) -> _Conflicts:
    """Compare each row with the one before it."""
    continues = _continues_unit(spans)
    previous_end = _previous(spans.end)
    if spans.entry is None:
        # Two running rows that end at one age conflict, since either's covariates might have held until then. But a
        # failure may come at the very age at which the unit was last seen running.
        overlaps = np.where(spans.failed, spans.end < previous_end, spans.end <= previous_end)
    else:
        overlaps = spans.entry < previous_end * (1 - _ROUNDING)
    return _Conflicts(after_failure=continues & _previous(spans.failed), overlapping=continues & overlaps)


def _without_foreign_rows(periods: Periods) -> Periods:
    """Forget the rows that were left out, for each id whose rows conflict.

    Such rows are *foreign*: no part of the unit's history. They are the duplicates that a filter was meant to remove,
    or belong to another unit with the same id, as when each test numbers its units from 1.
    """
    spans = periods.spans
    is_left_out = ~spans.is_kept
    if not is_left_out.any():
        return periods
    is_foreign = is_left_out & _in_any_row_of_unit(spans, _conflicts(spans).either)
    if not is_foreign.any():
        return periods

    own = spans.take(~is_foreign)
    _refuse_conflicts(own)
    # Without entries, a row begins where the one before it ends. If that one was left out, it may be foreign too,
    # and only happen to fit.
    follows_left_out_row = own.is_kept & _continues_unit(own) & ~_previous(own.is_kept)
    if own.entry is None and follows_left_out_row.any():
        foreign = int(is_foreign.argmax())
        doubtful = int(follows_left_out_row.argmax())
        raise DataError(
            f"It is unclear at what age unit {quoted(own.id, doubtful)} begins its row at {own.locate(doubtful)}. The "
            f"row before it, at {own.locate(doubtful - 1)}, was left out, and may be another unit's: those left out "
            f"for unit {quoted(spans.id, foreign)}, such as {spans.locate(foreign)}, do not fit its history. Give the "
            "age at which each row begins as entry= (--entry), or give every unit an id of its own."
        )
    return periods._replace(spans=own)


def _refuse_conflicts(spans: Spans) -> None:
    """Refuse a row that comes after its unit's failure, or that overlaps another."""
    conflicts = _conflicts(spans)
    # Two copies of a failure overlap too, and that is the more helpful thing to say of them.
    if conflicts.overlapping.any():
        if spans.entry is None:
            raise DataError(
                f"A unit has two rows at the same age: {_list_pairs(spans, conflicts.overlapping)}. Remove the "
                "repeated rows, and check that no two units share an id."
            )
        raise DataError(
            f"A unit's rows overlap: {_list_pairs(spans, conflicts.overlapping)}. Each row must begin at or after the "
            "end of the one before it. Correct the ages, remove any repeated rows, and check that no two units share "
            "an id."
        )
    if conflicts.after_failure.any():
        raise DataError(
            f"A unit has a row after its failure: {_list_pairs(spans, conflicts.after_failure)}. Only a unit's last "
            "row may be a failure. If the flag is the unit's final state, repeated in all its rows, keep it in the "
            "last alone. If the unit was repaired or replaced, remove its later rows, or give each new life its own "
            "id, with ages from 0."
        )


def _list_pairs(spans: Spans, second_rows: np.ndarray) -> str:
    """Describe a faulty pair of adjacent rows in each of a few units. The mask marks the second row of each pair."""
    rows = np.flatnonzero(second_rows)
    _, first_of_unit = np.unique(sort_keys(spans.id)[rows], return_index=True)
    pairs = []
    for row in rows[first_of_unit[:_UNITS_SHOWN]].tolist():
        pairs.append(f"unit {quoted(spans.id, row)} at {_describe(spans, row - 1)} and {_describe(spans, row)}")
    if len(first_of_unit) > _UNITS_SHOWN:
        pairs.append("and more")
    return "; ".join(pairs)


def _describe(spans: Spans, row: int) -> str:
    """Give a row's place and ages, as in "row 3 (100 to 250, failed)"."""
    ages = f"{spans.end[row]:.15g}"
    if spans.entry is not None:
        ages = f"{spans.entry[row]:.15g} to {ages}"
    state = ", failed" if spans.failed[row] else ""
    return f"{spans.locate(row)} ({ages}{state})"


class _Difference(NamedTuple):
    """The words for a column that must be the same in all of a unit's rows."""

    what: str
    remedy: str


_DIFFERENT_START_DATES = _Difference(
    "start dates",
    "Ages count from the start date, so it is the day on which the unit entered service, in every one of its rows. "
    "Give the day on which a row begins as entry_date= (--entry-date)",
)
_DIFFERENT_COUNTS = _Difference(
    "counts", "With an id, a count is the number of units that share the whole history. Give each history its own id"
)
_DIFFERENT_WEIGHTS = _Difference(
    "sampling weights", "With an id, whole units are sampled. Give every row the weight of its unit"
)


def _refuse_differing(
    spans: Spans, column: np.ndarray | None, words: _Difference, among: np.ndarray | None = None
) -> None:
    """Refuse a column that changes within a unit. The mask `among` limits the check to some rows."""
    if column is None:
        return
    if among is not None:
        spans = spans.take(among)
        column = column[among]
    differs = _continues_unit(spans) & (column != _previous(column))
    if differs.any():
        raise DataError(f"A unit's rows have different {words.what}: {_list_pairs(spans, differs)}. {words.remedy}.")


def _refuse_long_histories(spans: Spans) -> None:
    """Refuse a unit with more rows than a pass takes at a time."""
    keys = sort_keys(spans.id)
    # A unit's rows are adjacent, so it has too many if two rows this far apart share an id.
    is_too_long = keys[MOST_ROWS_OF_A_UNIT:] == keys[:-MOST_ROWS_OF_A_UNIT]
    if is_too_long.any():
        raise DataError(
            f"Unit {quoted(spans.id, int(is_too_long.argmax()))} has more than {MOST_ROWS_OF_A_UNIT:,} rows. Check "
            "that the id names single units. If it does, join neighbouring rows whose covariates are alike."
        )


def _entries(spans: Spans) -> np.ndarray:
    """Give the age at which each row begins."""
    previous_end = np.where(_continues_unit(spans), _previous(spans.end), 0.0)
    if spans.entry is None:
        return previous_end
    # This takes away any overlap that is only rounding.
    return np.minimum(np.maximum(spans.entry, previous_end), spans.end)


def _is_last(spans: Spans) -> np.ndarray:
    """Mask the rows that give their unit's present state.

    If a unit's last rows were invalid but it was still running, its last valid row is the best that is known. If it
    failed in them, or if `where` left them out, then it has left the data, and none of its valid rows is its last.
    """
    is_passed_over = (spans.fate == Fate.INVALID) & ~spans.failed
    rows = np.flatnonzero(~is_passed_over)
    keys = sort_keys(spans.id)[rows]
    is_last = np.zeros(len(spans.end), bool)
    is_last[rows] = np.append(keys[1:] != keys[:-1], True)
    return is_last


def _follows_filtered(spans: Spans) -> np.ndarray:
    """Mask the rows that come after one of their unit's that `where` left out, with at most invalid rows between."""
    is_filtered = spans.fate == Fate.FILTERED
    if not is_filtered.any():
        return is_filtered
    rows = np.flatnonzero(spans.fate != Fate.INVALID)
    follows = np.zeros(len(spans.end), bool)
    follows[rows] = _continues_unit(spans.take(rows)) & _previous(is_filtered[rows])
    return follows
