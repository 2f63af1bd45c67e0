"""Rows for the estimates that sort them: the data's own if they are in memory, and else rows made from a digest.

Risk sets depend on how many units have entered and left by each age, and not on which unit is which. So a digest's
entries may be paired with its exits in order of age.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relsub_jax._data.table import Table, ends_of
from relsub_jax._digest.bins import Bins
from relsub_jax._digest.digest import Digest
from relsub_jax._runtime.errors import DataError
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import derived

_POINTS_A_BIN = 4
MANY_UNITS = 2.0**46
_ROUNDING = 1e-11
"""The relative error that summing leaves in the mean of equal ages."""


class _Ages(NamedTuple):
    age: np.ndarray
    units: np.ndarray
    upper: np.ndarray
    """As in `Table`."""


def table_of(source: Source, transform: Callable[[Table], Table] | None = None) -> Table:
    """The rows, or those that stand in for them, after any `transform` of each row by itself.

    If the data have sampling weights, the counts are a multiple of the weighted ones, and `weights` is that factor.
    """
    if not source.is_weighted:
        return _table_of(source, transform)
    # Risk sets are differences of sums, which only whole numbers keep exact.
    factor = MANY_UNITS / float(source.census.units)
    table = _table_of(derived(source, lambda t: t._replace(counts=np.ceil(t.counts * factor), weights=None)), transform)  # type: ignore[operator]
    return table._replace(weights=np.full(table.n_rows, factor))


def _table_of(source: Source, transform: Callable[[Table], Table] | None) -> Table:
    if source.is_truncated and source.census.rows and source.table is None:
        raise DataError("To draw right-truncated data, their rows must be in memory. Use read instead of scan.")
    if transform is None and source.table is None:
        digest = source.digest()
    elif source.table is None:
        digest = source.total(lambda chunk: Source(transform(chunk.table)).digest(), operator.add)  # type: ignore[misc]
    # The first pass over small files keeps their rows.
    if source.table is not None:
        return source.table if transform is None else transform(source.table)
    assert digest is not None
    return _from_digest(digest)


def _from_digest(digest: Digest) -> Table:
    bins, exits = digest._bins, [_Ages(*np.zeros((3, 0)))]
    if "failures" in bins:
        low, high = _ranges(bins["failures"])
        wide = high - low > _ROUNDING * high
        age, units = _spread(bins["failures"], np.linspace(low[wide], high[wide], _POINTS_A_BIN + 1).ravel())
        exits.append(_Ages(age, units, age))
    if (between := bins.get("intervals")) is not None and between.widths is not None:
        exits.append(_Ages(between.mean, between.units, between.mean + np.exp(between.widths.mean)))
    # Cut at every failure, a bin gives the risk set there its due share.
    cuts = np.concatenate([part.age for part in exits])
    if "running" in bins:
        age, units = _spread(bins["running"], cuts)
        exits.append(_Ages(age, units, np.full(len(age), np.inf)))
    entry, entered = _spread(bins["entries"], cuts) if "entries" in bins else (np.zeros(0), np.zeros(0))
    return _paired(_Ages(*map(np.concatenate, zip(*exits, strict=True))), entry, entered, between is not None)


def _ranges(bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """Within each bin, the range over which evenly spread ages have its mean and, as far as they can, its variance."""
    least, greatest = bins.edges()
    reach = np.minimum(bins.mean * np.sqrt(3 * bins.variance), np.minimum(bins.mean - least, greatest - bins.mean))
    return bins.mean - reach, bins.mean + reach


def _spread(bins: Bins, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted ages and their whole numbers of units: each bin spread over its range, in a piece between any two cuts."""
    low, high = _ranges(bins)
    wide = (high - low > _ROUNDING * high) & (bins.units > 1)
    age, units = bins.mean[~wide], bins.units[~wide]
    age = _tied(age, cuts) if bins.shift else age
    if wide.any():
        ends, totals = np.stack([low[wide], high[wide]], axis=1).ravel(), np.cumsum(bins.units[wide])
        grid = np.union1d(ends, cuts)
        below = np.rint(np.interp(grid, ends, np.stack([totals - bins.units[wide], totals], axis=1).ravel()))
        age, units = np.append(age, (grid[1:] + grid[:-1]) / 2), np.append(units, np.diff(below))
    order = np.argsort(age[units > 0])
    return age[units > 0][order], units[units > 0][order]


def _tied(ages: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Ages without their rounding, so that one that was tied with one of the others is tied with it again."""
    ages, others = np.array([float(f"{age:.12g}") for age in ages]), np.append(np.sort(others), np.inf)
    above = others[np.searchsorted(others, ages * (1 - _ROUNDING))]
    return np.where(above <= ages * (1 + _ROUNDING), above, ages)


def _paired(exits: _Ages, entry: np.ndarray, entered: np.ndarray, inspected: bool) -> Table:
    exits = _Ages(*(column[np.argsort(exits.age, kind="stable")] for column in exits))
    entry, entered = np.append(0.0, entry), np.append(exits.units.sum() - entered.sum(), entered)
    left, came = np.cumsum(exits.units), np.cumsum(entered)
    ranks = np.union1d(left, came[came > 0])
    time, _, upper = (column[np.searchsorted(left, ranks)] for column in exits)
    entry = np.minimum(entry[np.searchsorted(came, ranks)], time)
    return Table(time, upper < np.inf, entry, np.diff(ranks, prepend=0), upper if inspected else None, {})


# The nonparametric estimate from a list of failures, each seen only because it came within a window of age.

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
