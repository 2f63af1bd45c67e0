"""Turnbull's nonparametric estimate for inspection data with late entry.

The unknowns are the rises of the cumulative hazard, one for each cell of age that can hold probability. In them the
log-likelihood is concave, and late entry only changes who is known to have survived a cell:

    sum over failures of log(1 - exp(-rise over the failure's interval)) - sum over cells of survivors * rise
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from relsub_jax._analysis.risk_sets import SortedAges, Steps, Watch, counts_of
from relsub_jax._data.table import Table
from relsub_jax._runtime.errors import FitWarning, warn

_TOLERANCE = 1e-7
_MAX_ROUNDS = 2000
_HALVINGS = 12
_PATIENCE = 30
_MAX_NEWTON_CELLS = 500
_NO_FAILURES = 1e-6
"""A cell with fewer expected failures is one that the iteration was still emptying."""


class _Spans(NamedTuple):
    """Failures by the cells in which they may lie: from `first` up to, but without, `stop`."""

    first: np.ndarray
    stop: np.ndarray
    counts: np.ndarray
    n_cells: int

    def at_ends(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.bincount(self.first, values, self.n_cells + 1), np.bincount(self.stop, values, self.n_cells + 1)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """For each cell, the sum over the spans that hold it."""
        opened, closed = self.at_ends(values)
        return np.cumsum(opened - closed)[:-1]

    def by_span(self, values: np.ndarray) -> np.ndarray:
        """For each span, the sum over its cells."""
        totals = np.concatenate([[0], np.cumsum(values)])
        return totals[self.stop] - totals[self.first]

    def among(self, spans: np.ndarray, cells: np.ndarray) -> "_Spans":
        """The problem on a mask of spans and a mask of cells."""
        place = np.concatenate([[0], np.cumsum(cells)])
        return _Spans(place[self.first[spans]], place[self.stop[spans]], self.counts[spans], int(place[-1]))


def turnbull(table: Table, watch: Watch) -> Steps:
    """The estimate from informative rows. Its numbers at risk and failed are expectations."""
    assert table.upper is not None
    failed, upper = table.failed, table.upper[table.failed]
    # An exact failure is an interval of one instant.
    lower = np.minimum(table.time[failed], np.nextafter(upper, -np.inf))
    opened, censored = (
        SortedAges(lower, counts_of(table, failed)),
        SortedAges(table.time[~failed], counts_of(table, ~failed)),
    )

    # A cell runs from a lower end to the next upper end. An entry counts as an upper end, because probability that
    # is placed just before it costs the entering unit nothing.
    ends = np.union1d(upper, watch.entries.ages)
    ends = ends[np.diff(opened.below(ends) + censored.below(ends), prepend=0) > 0]
    lower_ends = np.sort(np.concatenate([opened.ages, censored.ages]))
    since = lower_ends[np.searchsorted(lower_ends, ends) - 1]
    present = watch.entries.below(ends) - censored.below(ends)
    survivors = present - opened.below(ends)

    size = len(ends) + 1
    keys = np.searchsorted(ends, lower, "right") * size + np.searchsorted(ends, upper, "right")
    keys, rows = np.unique(keys, return_inverse=True)
    spans = _Spans(keys // size, keys % size, np.bincount(rows, counts_of(table, failed)).astype(float), len(ends))

    # A cell that nobody is known to have survived takes all that reach it, which explains every span that holds it.
    fatal = (survivors == 0) & (spans.by_cell(spans.counts) > 0)
    unexplained = spans.by_span(fatal) == 0
    free = spans.by_cell(spans.counts * unexplained) > 0
    hazard = fatal.astype(float)
    if free.any():
        hazard[free] = -np.expm1(-_maximise(spans.among(unexplained, free), survivors[free]))

    held = hazard > 0
    at_risk = _expected_at_risk(present[held], hazard[held])
    steps = Steps(since[held], ends[held], at_risk, at_risk * hazard[held])
    return steps.take(steps.failed > _NO_FAILURES)


def _expected_at_risk(present: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    """Those who have entered and are not yet censored, less the failures expected in earlier cells."""
    # The closed form divides by the survival function, which can be 0 part of the way.
    cells = zip(present.tolist(), hazard.tolist(), strict=True)
    gone = accumulate(cells, lambda total, cell: total + (cell[0] - total) * cell[1], initial=0.0)
    return present - np.fromiter(gone, float)[:-1]


@np.errstate(over="ignore")
def _maximise(spans: _Spans, survivors: np.ndarray) -> np.ndarray:
    """Alternate EM steps, which always climb, with convex-minorant steps, which empty cells that EM never would."""
    possible = spans.by_cell(spans.counts)
    rises = spans.by_cell(spans.counts / (spans.stop - spans.first)) / (survivors + possible)
    for done in range(_MAX_ROUNDS):
        pull = spans.by_cell(spans.counts / np.expm1(spans.by_span(rises)))
        slope = pull - survivors
        if (slope / survivors).max() < _TOLERANCE and np.abs(slope) @ rises < _TOLERANCE * spans.counts.sum():
            return rises
        rises = _minorant_step(spans, survivors, rises * (pull + possible) / (survivors + possible))
        if done >= _PATIENCE and np.count_nonzero(rises) <= _MAX_NEWTON_CELLS:
            rises = _newton_step(spans, survivors, rises)
    warn(
        f"Turnbull's estimate had not settled after {_MAX_ROUNDS:,} rounds, so its steps are approximate. "
        "Round the inspection ages to fewer distinct values.",
        FitWarning,
    )
    return rises


def _minorant_step(spans: _Spans, survivors: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """A diagonal Newton step in the cumulative hazard, kept increasing."""
    from scipy.optimize import isotonic_regression

    odds = 1 / np.expm1(spans.by_span(rises))
    slope = spans.by_cell(spans.counts * odds) - survivors
    curvature = np.add(*spans.at_ends(spans.counts * odds * (1 + odds)))[1:]
    # Between an entry and a censoring the likelihood is linear, and the step would be infinite.
    curvature = np.maximum(curvature, curvature[curvature > 0].min())
    target = np.cumsum(rises) - np.diff(slope, append=0) / curvature
    step = np.diff(np.maximum(isotonic_regression(target, weights=curvature).x, 0), prepend=0) - rises
    return _climb(spans, survivors, rises, odds, step)


def _newton_step(spans: _Spans, survivors: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """A full Newton step in the cells that hold probability. Very unequal counts make the cheaper steps crawl."""
    held, odds = rises > 0, 1 / np.expm1(spans.by_span(rises))
    first, stop, _, size = spans.among(np.ones(len(odds), bool), held)
    by_ends = np.bincount(first * size + stop - 1, spans.counts * odds * (1 + odds), size**2).reshape(size, size)
    # Two cells share the spans that start by the earlier one and reach the later one.
    shared = np.triu(by_ends.cumsum(axis=0)[:, ::-1].cumsum(axis=1)[:, ::-1])
    information = shared + shared.T - np.diag(np.diag(shared) * (1 - 1e-9) - 1e-12)
    step = np.zeros(len(rises))
    step[held] = np.linalg.solve(information, (spans.by_cell(spans.counts * odds) - survivors)[held])
    step /= max(1.0, (-step[held] / rises[held]).max())
    return _climb(spans, survivors, rises, odds, np.maximum(step, -rises))


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _climb(spans: _Spans, survivors: np.ndarray, rises: np.ndarray, odds: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Take a step, halved until it raises the likelihood, or else stay."""
    for _ in range(_HALVINGS):
        # The gain is formed directly, since near the top it is below the rounding of the log-likelihood.
        gain = spans.counts @ np.log1p(-odds * np.expm1(-spans.by_span(step))) - survivors @ step
        if gain > 0 and spans.by_span(rises + step).min() > 0:
            return rises + step
        step /= 2
    return rises
