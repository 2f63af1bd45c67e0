"""Lay out a table of histories for the kernels, when its units carry their used life from row to row.

That is so under `AFT`, if a covariate changes within some unit. Otherwise each row stands by itself: it is a unit that
entered late, with the covariates that it has always had.
"""

from collections.abc import Sequence

import numpy as np

from relsub_jax._data.table import Table, changes_within_unit
from relsub_jax._model.predictor import Predictor
from relsub_jax._model.rows import History, RawRows, Rows

_ROWS_TO_JUDGE_BY = 2**16


def needs_history(table: Table, predictor: Predictor) -> bool:
    """Say whether a model's law for some row of a table depends on the rows before it."""
    return table.id is not None and predictor.stretches_time and bool(_changes(table, predictor.columns).any())


def _changes(table: Table, names: Sequence[str]) -> np.ndarray:
    """Mark each row at which any of these covariates differs from that in the same unit's row before."""
    differs = np.zeros(table.n_rows, bool)
    # A covariate that the table lacks is refused when the rows are encoded.
    for name in table.covariates.keys() & set(names):
        differs |= changes_within_unit(table, table.covariates[name])
    return differs


def with_history(table: Table, predictor: Predictor) -> Rows:
    """Give the rows of a table of whole histories, each with its place in its unit's."""
    assert table.entry is not None
    starts_unit = table.starts_unit()
    positions = np.arange(table.n_rows)
    first_row = np.maximum.accumulate(np.where(starts_unit, positions, 0))
    # Before a late entry, the covariates of the first row hold.
    with np.errstate(divide="ignore"):
        log_start = np.log(np.where(starts_unit, 0.0, table.entry))

    codes = predictor.encode(table.covariates, table.counts)
    rows = RawRows(table.time, table.failed, table.counts, table.entry, table.upper, codes).logged()
    return rows._replace(history=History(log_start, (positions - first_row).astype(np.int32)))


def with_steps_joined(table: Table, predictor: Predictor) -> Table:
    """Join the neighbouring rows of a unit that have no gap between them, and the same covariates in this model.

    Sums over the units stay as they are. Records often begin a new row for other reasons, such as every day.
    """
    assert table.entry is not None
    begins_step = _begins_step(table, predictor)
    ends_step = np.roll(begins_step, -1)
    return table.take(ends_step)._replace(entry=table.entry[begins_step])


def gains_from_joining(table: Table, predictor: Predictor) -> bool:
    """Say whether `with_steps_joined` would at least halve a table of histories, to judge by some of its rows."""
    first_rows = table.take(slice(_ROWS_TO_JUDGE_BY))
    return bool(_begins_step(first_rows, predictor).mean() <= 0.5)


def _begins_step(table: Table, predictor: Predictor) -> np.ndarray:
    """Mark the rows that cannot be joined to the row before."""
    follows_a_gap = table.entry != np.roll(table.time, 1)
    return table.starts_unit() | follows_a_gap | _changes(table, predictor.columns)
