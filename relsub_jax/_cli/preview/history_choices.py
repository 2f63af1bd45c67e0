"""Find out whether the rows are periods in the histories of units, and which column has the units' ids."""

from typing import NamedTuple

import numpy as np

from relsub_jax._cli.preview.sampled_table import SampledColumn, SampledTable
from relsub_jax._cli.preview.suggestion import NOTHING, Advice, Suggestion
from relsub_jax._data import appearances, words

_FEWEST_HISTORIES = 2
_FEWEST_CONTINUATIONS = 5
"""So many rows that begin just where their unit's row before ends, if they are most of them, are no coincidence."""


class _Pairs(NamedTuple):
    """Each row that is not its unit's first, and the row before it, by their positions in the sample."""

    earlier: np.ndarray
    later: np.ndarray


def history_advice(
    table: SampledTable, rest: SampledTable, ages: Suggestion, last_ages: np.ndarray | None, failed: np.ndarray | None
) -> Advice:
    """Suggest `--id` if the rows are histories. There is no choice if they are, and these ages cannot read them.

    `rest` has the columns that have no role yet, and `last_ages` the age at which each row ends, if that is a column.
    """
    start_dates, end_dates = _dates(table, ages)
    ends = last_ages if end_dates is None else end_dates
    entry = table.named(ages.options.get("entry"))
    found = None
    if ends is not None and failed is not None:
        found = _find_ids(rest, ends, None if entry is None else entry.values, failed)
    if found is None:
        return Advice([NOTHING], [])

    column, pairs = found
    note = f"Each value of {column.name!r} has several rows with rising ages, which look like one unit's history."
    if start_dates is not None and (start_dates[pairs.earlier] != start_dates[pairs.later]).any():
        remedy = "--start-date must be the day on which the unit entered service, and --entry-date that of the row."
        return Advice([], [f"{note} With --id, {remedy}"])
    upper = table.named(ages.options.get("upper"))
    if upper is not None and upper.is_an_age.all():
        # Every row has two ages, so these are its entry and its exit, which another reading offers.
        return Advice([], [])
    return Advice([Suggestion({"id": column.name})], [f"{note} Without --id, each row would count as a unit."])


def _dates(table: SampledTable, ages: Suggestion) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Give the start dates and the end dates as numbers, or None for both if the ages are not from dates."""
    start = table.named(ages.options.get("start_date"))
    end = table.named(ages.options.get("end_date"))
    if start is None or end is None:
        return None, None
    shared_forms = [form for form in start.moments if form in end.moments]
    form = ages.options.get("date_format") or shared_forms[0]
    return start.moments[form], end.moments[form]


def _find_ids(
    table: SampledTable, ends: np.ndarray, entries: np.ndarray | None, failed: np.ndarray
) -> tuple[SampledColumn, _Pairs] | None:
    """Find a column by which the rows are histories, preferring one that is named as ids. Returns None without any."""
    candidates = sorted(table.columns, key=lambda column: not appearances.names_single_units(column.name))
    for column in candidates:
        ids_repeat = _FEWEST_HISTORIES <= column.n_distinct < len(column.cells)
        if not ids_repeat or column.has_blanks or words.names_causes(column.name):
            continue
        pairs = _pairs(column, ends)
        if _can_be_histories(pairs, ends, entries, failed) and _is_borne_out(column, pairs, ends, entries, failed):
            return column, pairs
    return None


def _pairs(ids: SampledColumn, ends: np.ndarray) -> _Pairs:
    """Put each id's rows in order of age, and pair the neighbours."""
    _, units = np.unique(ids.cells, return_inverse=True)
    order = np.lexsort((ends, units))
    continues = np.diff(units[order]) == 0
    return _Pairs(earlier=order[:-1][continues], later=order[1:][continues])


def _can_be_histories(pairs: _Pairs, ends: np.ndarray, entries: np.ndarray | None, failed: np.ndarray) -> bool:
    """Tell whether each unit's rows follow one another, with no failure but in the last."""
    previous_ends = ends[pairs.earlier]
    follow = ends[pairs.later] > previous_ends if entries is None else entries[pairs.later] >= previous_ends
    return bool(follow.all() and not failed[pairs.earlier].any())


def _is_borne_out(
    ids: SampledColumn, pairs: _Pairs, ends: np.ndarray, entries: np.ndarray | None, failed: np.ndarray
) -> bool:
    """Tell histories from a column of lots or of measurements that, with few failures or repeats, only could be."""
    if appearances.names_single_units(ids.name):
        return True
    if entries is not None:
        continues_exactly = entries[pairs.later] == ends[pairs.earlier]
        if continues_exactly.sum() >= _FEWEST_CONTINUATIONS and continues_exactly.mean() > 0.5:
            return True
    ends_in_failures = np.count_nonzero(failed[pairs.later]) >= _FEWEST_HISTORIES
    is_listed_in_order = (pairs.later > pairs.earlier).all()
    most_rows_continue = 2 * len(pairs.later) >= len(ends)
    return bool(ends_in_failures and is_listed_in_order and most_rows_continue)
