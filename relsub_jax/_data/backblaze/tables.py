"""Make the library's `Table` of a cohort: one row a drive, or the drives' histories of their SMART values."""

import numpy as np

from relsub_jax._data.backblaze.cohort import Cohort, counted
from relsub_jax._data.backblaze.smart import DriveSpans
from relsub_jax._data.building import build_table
from relsub_jax._data.columns import Origin, sorted_categorical
from relsub_jax._data.table import Table
from relsub_jax._runtime.errors import DataError


def table_of(cohort: Cohort) -> tuple[Table, list[str]]:
    """Give the table, and a line for the report if any spans had to be left out of it."""
    if cohort.changes is None:
        lives = cohort.lives
        models = cohort.models_of(lives.drive)
        return Table(lives.exit, lives.failed, lives.entry, counts=None, upper=None, covariates={"model": models}), []

    spans = DriveSpans.joined(list(cohort.batches()))
    is_known = ~np.isnan(spans.smart).any(axis=1)
    if not is_known.any():
        raise DataError(f"No drive reports all of {cohort.smart_columns} in the window. Choose fewer of them.")
    known = spans.take(is_known)
    notes = [] if is_known.all() else [_left_out(spans, known)]
    return _histories(cohort, known), notes


def _histories(cohort: Cohort, spans: DriveSpans) -> Table:
    roles = {
        "time": spans.exit,
        "failed": spans.failed,
        "entry": spans.entry,
        "id": sorted_categorical(spans.drive, cohort.serial.to_pylist()),
    }
    smart = dict(zip(cohort.smart_columns, spans.smart.T, strict=True))
    covariates = {"model": cohort.models_of(spans.drive), **smart}
    table, _ = build_table(roles, covariates, Origin(), drop_invalid=False)
    return table


def _left_out(spans: DriveSpans, known: DriveSpans) -> str:
    """Write the report's line about the spans in which a SMART value is unknown."""
    n_spans = len(spans.drive) - len(known.drive)
    n_drives = len(np.unique(spans.drive)) - len(np.unique(known.drive))
    n_failures = int(spans.failed.sum() - known.failed.sum())
    return (
        f"{counted(n_spans, 'span')} with an unknown SMART value, which hold {counted(n_failures, 'failure')} and the "
        f"whole of {counted(n_drives, 'drive')}: left out"
    )
