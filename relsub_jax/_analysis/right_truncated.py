"""The nonparametric estimate from a list of failures, each seen only because it came within a window of age."""

from collections.abc import Callable

import numpy as np

from relsub_jax._analysis.stand_in import MANY_UNITS
from relsub_jax._data.table import Table, ends_of
from relsub_jax._errors import DataError

_MOST_STEPS = 2000


def completed(table: Table, survival: Callable[[np.ndarray], np.ndarray]) -> Table:
    """Weighted rows without truncation, whose Kaplan-Meier curve is Efron and Petrosian's estimate.

    The data do not show how many units outlive the last window, so that share is taken from a fitted `survival`.
    A failure between inspections counts at its upper end.
    """
    assert table.limit is not None
    if not table.failed.all():
        raise DataError("Right-truncated rows cannot be drawn together with running units. Plot the fit without data.")
    counts, entry = np.ones(table.n_rows) if table.counts is None else table.counts, table.entry
    entry, limit = np.zeros(table.n_rows) if entry is None else entry, np.where(table.limit > 0, table.limit, np.inf)
    ages, place = np.unique(ends_of(table), return_inverse=True)
    first, stop = np.minimum(np.searchsorted(ages, entry, "right"), place), np.searchsorted(ages, limit, "right")
    failures = np.bincount(place, counts)
    masses = failures / failures.sum()
    for _ in range(_MOST_STEPS):
        below = np.append(0, np.cumsum(masses))
        stand_for = counts / np.maximum(below[stop] - below[first], 1e-300)
        seeing = np.cumsum(np.bincount(first, stand_for, len(below)) - np.bincount(stop, stand_for, len(below)))[:-1]
        before, masses = masses, failures / np.maximum(seeing, 1e-300)
        if np.abs((masses := masses / masses.sum()) - before).sum() < 1e-9:
            break
    entered, outlived = survival(np.array([entry.min(), limit.max()]))
    counts = np.ceil(MANY_UNITS * np.append(masses * (entered - outlived), outlived) / entered)
    time, n = np.append(ages, limit.max() if limit.max() < np.inf else ages[-1]), len(counts)
    return Table(time, np.arange(n) < n - 1, np.full(n, entry.min()), counts, None, {}, np.full(n, float(MANY_UNITS)))
