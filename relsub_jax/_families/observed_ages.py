"""The ages in some data, from which a spline takes its knots, and against which knots and breaks are checked."""

from typing import NamedTuple

import numpy as np

SAME_AGE = 1e-12
"""Ages that differ by less than this fraction differ only by rounding, as in taking their logarithms."""


class ObservedAges(NamedTuple):
    """The failures of some data. Each array has an element for each failure, or for each bin of a digest."""

    earliest: np.ndarray
    latest: np.ndarray
    """The failures came from `earliest` to `latest`, both included. The two are equal for an exact age."""
    typical: np.ndarray
    """One age that stands for that range: the middle of an interval between inspections, or a bin's mean."""
    units: np.ndarray
    """The number of failed units."""
    oldest: float
    """The greatest age at which any unit was seen, failed or running."""

    def has_failure(self, after: float, until: float) -> bool:
        """Say whether a unit may have failed after one age, and no later than another."""
        overlaps = (self.latest > after * (1 + SAME_AGE)) & (self.earliest <= until * (1 + SAME_AGE))
        return bool(overlaps.any())

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the different typical ages in rising order, and the number of failures at each."""
        order = np.argsort(self.typical)
        ages = self.typical[order]
        is_new = np.diff(ages, prepend=0.0) > SAME_AGE * ages
        firsts = np.flatnonzero(is_new)
        return ages[firsts], np.add.reduceat(self.units[order], firsts)


def failures_between(lower: np.ndarray, upper: np.ndarray, units: np.ndarray, oldest: float) -> ObservedAges:
    """Describe failures that each came after a lower age and by an upper one, or exactly then if the two are equal."""
    # The lower age itself is excluded, by more than the rounding that `has_failure` allows for.
    just_after_lower = np.minimum(lower * (1 + 3 * SAME_AGE), upper)
    return ObservedAges(just_after_lower, upper, (lower + upper) / 2, units, oldest)


def log_quantiles(ages: np.ndarray, units: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Give the ages at some quantiles of the log ages, which are in rising order and each stand for some units.

    With every unit listed by itself, the quantile p lies at the rank ``p * (n - 1)``, counted from 0. Between two ranks
    it is interpolated, as NumPy and R do by default.
    """
    ranks = shares * (units.sum() - 1)
    units_so_far = np.cumsum(units)

    def age_at(rank: np.ndarray) -> np.ndarray:
        positions = np.searchsorted(units_so_far, rank + 0.5)
        return ages[np.minimum(positions, len(ages) - 1)]

    below = age_at(np.floor(ranks))
    above = age_at(np.ceil(ranks))
    return below * (above / below) ** (ranks - np.floor(ranks))
