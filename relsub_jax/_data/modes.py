"""Columns that name each failure's mode."""

import numpy as np

from relsub_jax._data.columns import Categorical, sorted_categorical
from relsub_jax._data.table import Table

RUNNING = "(running)"


def with_blank_modes_filled(table: Table, are_modes: dict[str, bool]) -> Table:
    """A column of labels that is blank for every running unit names modes, and those blanks are no fault.

    `are_modes` holds the verdicts so far: the first rows of a file that have running units decide for the rest.
    """
    covariates = dict(table.covariates)
    for name, column in covariates.items():
        if isinstance(column, Categorical) and table.n_rows:
            if name not in are_modes and (running := ~table.failed).any():
                n_units = running.sum() if table.counts is None else table.counts[running].sum()
                are_modes[name] = bool(n_units > 1 and column.codes[running].max() < 0)
            if are_modes.get(name):
                codes = np.where(~table.failed & (column.codes < 0), len(column.levels), column.codes)
                covariates[name] = sorted_categorical(codes, [*column.levels, RUNNING])
    return table._replace(covariates=covariates)


def advice(name: str) -> str:
    return (
        f"No value of {name!r} has both failures and running units. If it names failure modes, a fit of one without "
        f"all the other units is wrong: use fit_modes(by={name!r}) (--mode) instead."
    )
