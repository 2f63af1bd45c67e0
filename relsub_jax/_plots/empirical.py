"""What the data say without a family: a survival curve and binned failure rates, each of a bounded size."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from relsub_jax._analysis.kaplan_meier import observed, steps_of
from relsub_jax._analysis.risk_sets import Steps, Watch, has_intervals
from relsub_jax._data.table import Table
from relsub_jax._families.curve import Curve
from relsub_jax._model import coding
from relsub_jax._model.regression import AbstractRegression

_THIN_RISK_SET = 10
_MAX_BINS = 20


class Stretch(NamedTuple):
    """The drops of the curve between two ages, through which somebody was always at risk."""

    first: float
    last: float
    steps: Steps


class RateBins(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    centre: np.ndarray
    failed: np.ndarray
    exposure: np.ndarray


class Empirical:
    """The nonparametric estimates from one table, each made once."""

    def __init__(self, table: Table) -> None:
        self.table = observed(table)
        self.inspected = has_intervals(self.table)
        self.watch = Watch(self.table)
        self.steps = steps_of(self.table, self.watch)

    @cached_property
    def stretch(self) -> Stretch:
        """The unbroken stretch with the most failures. The data do not link the curve across an empty risk set."""
        emptied, filled = self.watch.breaks(self.steps)
        which = np.searchsorted(emptied, self.steps.time)
        best = int(np.argmax(np.bincount(which, self.steps.failed, minlength=1)))
        first, last = np.append(self.watch.first, filled)[best], np.append(emptied, self.watch.last)[best]
        steps = self.steps.take(which == best)
        if len(steps.time):
            # One failure among the first few entrants would shift every later point.
            enough = steps.at_risk >= min(_THIN_RISK_SET, steps.at_risk.max() / 10)
            if skipped := int(np.argmax(enough)):
                first, steps = steps.time[skipped - 1], steps.take(slice(skipped, None))
        return Stretch(float(first), float(last), steps)

    def bins(self) -> RateBins:
        """Ranges of age with about equally many failures, and the running time observed in each."""
        steps, first = self.steps, self.watch.first
        if self.inspected:
            first, _, steps = self.stretch
            steps = steps.take(steps.failed < steps.at_risk)
        if not len(steps.time):
            return RateBins(*np.empty((5, 0)))
        total = np.cumsum(steps.failed)
        n_bins = min(round((total[-1] if self.table.weights is None else len(total)) ** 0.5), _MAX_BINS) or 1
        closing = np.unique(np.searchsorted(total, total[-1] * (np.arange(1, n_bins + 1) / n_bins)))
        edges, failed = np.append(first, steps.time[closing]), np.diff(total[closing], prepend=0)
        if self.inspected:
            # Running time is unknown between inspections: use the exposure that gives Turnbull's mean hazard.
            rate = -np.diff(steps.log_survival[closing], prepend=0) / np.diff(edges)
            return RateBins(edges[:-1], edges[1:], (edges[:-1] + edges[1:]) / 2, failed, failed / rate)
        edges[-1] = self.watch.last
        sums = self._run_up_to(self.table.time, edges)
        if self.table.entry is not None:
            sums -= self._run_up_to(self.table.entry, edges)
        exposure, moment = np.diff(sums)
        # Failures at their very entry can fill a bin that has no running time but rounding.
        run = exposure > 1e-12 * edges[1:]
        left, right = edges[:-1][run], edges[1:][run]
        return RateBins(left, right, np.clip(moment[run] / exposure[run] / 2, left, right), failed[run], exposure[run])

    def _run_up_to(self, ages: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """For each edge, the sums over the units of min(age, edge) and of its square."""
        place, counts = np.searchsorted(edges, ages), 1.0 if self.table.counts is None else self.table.counts
        units, first, second = (np.bincount(place, counts * ages**k, len(edges) + 1).cumsum() for k in range(3))
        beyond = units[-1] - units[:-1]
        return np.stack([first[:-1] + beyond * edges, second[:-1] + beyond * edges**2])


def spaced(x: np.ndarray, y: np.ndarray, limit: int) -> np.ndarray:
    """The positions of at most `limit` points that are evenly spread along a curve, with both of its ends."""
    if len(x) <= limit:
        return np.arange(len(x))
    length = np.append(0, np.cumsum(np.abs(np.diff(x)) / (np.ptp(x) or 1) + np.abs(np.diff(y)) / (np.ptp(y) or 1)))
    return np.unique(np.searchsorted(length, np.linspace(0, length[-1], limit)))


# Cox-Snell residuals, which put units with different covariates on one scale.

_KNOTS = 4096
_ROWS_AT_ONCE = 2**16
_TINY = 1e-300


def cox_snell(law: AbstractRegression, table: Table) -> Table:
    """The rows with every age, entries too, replaced by the unit's own cumulative hazard at that age.

    If the law is right, these are censored and truncated lifetimes from the exponential law of rate 1.
    """
    scheme = law._coding
    codes = coding.encode(scheme, table.covariates, table.counts)
    eta, level = _predictor(law, codes), codes[-1] if law.shape_by else np.zeros(table.n_rows, int)

    def log_baseline_age(ages: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(ages) - eta if law._link == "AFT" else np.log(ages)

    ages = {name: getattr(table, name) for name in ("time", "entry", "upper", "limit")}
    logs = {name: log_baseline_age(column) for name, column in ages.items() if column is not None}
    low = min(column.min(where=np.isfinite(column), initial=np.inf) for column in logs.values())
    high = max(column.max(where=np.isfinite(column), initial=-np.inf) for column in logs.values())
    # Interpolating the baseline keeps the order of the ages, is exact for a Weibull, and costs far less than its
    # kernel, which also forms gradients, would on every row.
    knots, baseline = np.linspace(low, high, _KNOTS), Curve(law._family, np.array(law._working()))
    for own in range(level.max() + 1):
        curve = replace(baseline, level=np.array(own)) if law.shape_by else baseline
        heights = np.log(np.maximum(curve.cumulative(np.exp(knots)).value, _TINY))
        for column in logs.values():
            rows = (level == own) & np.isfinite(column)
            column[rows] = np.interp(column[rows], knots, heights)
    shift = eta if law._link == "PH" else 0.0
    return table._replace(covariates={}, **{name: np.exp(column + shift) for name, column in logs.items()})


def _predictor(law: AbstractRegression, codes: tuple[np.ndarray, ...]) -> np.ndarray:
    scheme = law._coding
    coefficients = np.array([law.coefficients[term] for term in coding.terms(scheme)], float)
    origin = coding.origins(scheme, law.origin)[:, None]
    pieces = ([column[at : at + _ROWS_AT_ONCE] for column in codes] for at in range(0, len(codes[0]), _ROWS_AT_ONCE))
    return np.concatenate([coefficients @ (coding.design(coding.widths(scheme), piece) - origin) for piece in pieces])
