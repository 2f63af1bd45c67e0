"""Risk sets: who was under observation at each age, and where nobody was."""

from typing import NamedTuple

import numpy as np

from relsub_jax._data.table import Table, ends_of


class Steps(NamedTuple):
    """The drops of a nonparametric survival curve, in order of age. Each lies between `since` and `time`."""

    since: np.ndarray
    time: np.ndarray
    at_risk: np.ndarray
    failed: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Steps":
        return Steps(*(column[rows] for column in self))

    @property
    def log_survival(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.cumsum(np.log1p(-self.failed / self.at_risk))


class SortedAges:
    """Sorted ages, to count the units below any other age."""

    def __init__(self, ages: np.ndarray, counts: np.ndarray | None) -> None:
        if counts is None:
            self.ages, self._totals = np.sort(ages), None
        else:
            order = np.argsort(ages)
            self.ages, self._totals = ages[order], np.concatenate([[0], np.cumsum(counts[order].astype(np.int64))])

    def below(self, ages: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(self.ages, ages)
        return rows if self._totals is None else self._totals[rows]


def counts_of(table: Table, rows: np.ndarray) -> np.ndarray | None:
    return None if table.counts is None else table.counts[rows]


def has_intervals(table: Table) -> bool:
    return table.upper is not None and bool((table.failed & (table.upper > table.time)).any())


def informative(table: Table) -> Table:
    """The rows that tell something: no count of 0, and no survivor that left as it entered.

    A unit that failed as it entered is moved to enter an instant sooner. The likelihood counts that failure, so the
    unit must be in the risk set that it is divided by.
    """
    table = table._replace(covariates={})
    keep = table.failed | (table.time > (0 if table.entry is None else table.entry))
    if table.counts is not None:
        keep &= table.counts > 0
    if not keep.all():
        table = table.take(keep)
    if table.entry is not None and (instant := table.entry == ends_of(table)).any():
        table = table._replace(entry=np.where(instant, np.nextafter(table.entry, -np.inf), table.entry))
    return table


class Watch:
    """When the informative rows came under observation, and when they left it."""

    def __init__(self, table: Table) -> None:
        self.exits = SortedAges(ends_of(table), table.counts)
        self.entries = SortedAges(np.zeros(table.n_rows) if table.entry is None else table.entry, table.counts)
        self.first, self.last = float(self.entries.ages[0]), float(self.exits.ages[-1])

    def breaks(self, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """The ages at which the risk set runs empty before the end, in order, and those at which it fills again."""
        left, came = self.exits.ages[:-1], self.entries.ages[1:]
        # If the next entry comes after the k-th exit, all of the first k units have gone.
        gap = came > left
        wiped = steps.time[(steps.failed == steps.at_risk) & (steps.time <= self.entries.ages[-1])]
        wiped = np.setdiff1d(wiped, left[gap])
        emptied, filled = np.concatenate([left[gap], wiped]), np.concatenate([came[gap], wiped])
        order = np.argsort(emptied)
        return emptied[order], filled[order]
