"""Recognise a covariate that names each failure's mode.

A running unit has no failure mode, so such a column is blank for it. Those blanks get a label here, before the rules
in `faults` would take them for missing values. The label means nothing in any other use of the column, so
whatever else reads labels passes them through `refuse_filled_blanks`.
"""

from collections.abc import Iterable

import numpy as np

from relsub_jax._data.columns import Categorical, sorted_categorical
from relsub_jax._data.table import Table
from relsub_jax._runtime.errors import DataError

RUNNING = "(running)"
"""The label that running units get in a column of failure modes."""


class ModeColumn(str):
    """The name of a covariate that is known to hold failure modes, as the command line knows it of ``--mode``.

    A reader that is given a plain name must judge that from the column itself.
    """


def with_blank_modes_filled(table: Table, are_modes: dict[str, bool]) -> Table:
    """Give the label `RUNNING` to the running units that are blank in a column of failure modes.

    `are_modes` records which covariates name modes, and is filled in here. The first block of a file that has running
    units decides for all later blocks.
    """
    covariates = dict(table.covariates)
    for name, column in table.covariates.items():
        if not isinstance(column, Categorical) or not table.n_rows:
            continue
        if name not in are_modes and not table.failed.all():
            are_modes[name] = _names_modes(column, table)
        if are_modes.get(name):
            blank_and_running = ~table.failed & (column.codes < 0)
            running_code = len(column.levels)
            codes = np.where(blank_and_running, running_code, column.codes)
            covariates[name] = sorted_categorical(codes, [*column.levels, RUNNING])
    return table._replace(covariates=covariates)


def _names_modes(column: Categorical, table: Table) -> bool:
    """Tell whether a column is blank for every running unit. One such unit is not enough: it may be an omission."""
    running = ~table.failed
    n_running = running.sum() if table.counts is None else table.counts[running].sum()
    return bool(n_running > 1 and column.codes[running].max() < 0)


def refuse_filled_blanks(name: str, labels: Iterable[str], use: str) -> None:
    """Refuse a column whose blanks were filled in as if it named failure modes, when it is put to another use.

    `labels` are those that the units have. `use` completes the sentence "It cannot ...".
    """
    if RUNNING in labels:
        raise DataError(
            f"{name!r} is blank for the running units, as a column of failure modes is, so it cannot {use}. Fill in "
            "its value for every unit, or leave it out. If it names the modes, give it to fit_modes as by= (--mode)."
        )


def advice(name: str) -> str:
    """Write the advice for a user who selects or groups rows by what looks like a column of failure modes."""
    return (
        f"No value of {name!r} has both failures and running units. If it names failure modes, a fit of one without "
        f"all the other units is wrong: use fit_modes(by={name!r}) (--mode) instead."
    )
