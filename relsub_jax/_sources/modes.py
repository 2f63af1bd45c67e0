"""The data as one failure mode sees them: a unit that failed in another way was running until then."""

import functools

import numpy as np

from relsub_jax._data.table import Table
from relsub_jax._sources.derived import derived
from relsub_jax._sources.groups import Label, check_covariate, has_label, values_of
from relsub_jax._sources.source import Source


def modes_of(source: Source, by: str) -> list[Label]:
    """The labels that any failure has."""
    return values_of(source, by, only_failed=True)


def as_mode(table: Table, by: str, mode: Label) -> Table:
    failed = table.failed & has_label(table, by, mode)
    if table.upper is not None:
        # As in the actuarial estimate, a unit that another mode failed between inspections ran for half of that time.
        time = np.where(table.failed & ~failed, (table.time + table.upper) / 2, table.time)
        table = table._replace(time=time, upper=np.where(failed, table.upper, np.inf))
    return table.without(by)._replace(failed=failed)


def of_mode(source: Source, by: str, mode: Label) -> Source:
    check_covariate(source, by)
    return derived(source, functools.partial(as_mode, by=by, mode=mode), [by])
