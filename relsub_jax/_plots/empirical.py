"""What the data say without a family: a survival curve and binned failure rates, each of a bounded size."""

import functools
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from relsub_jax._analysis.kaplan_meier import observed, steps_of
from relsub_jax._analysis.risk_sets import Steps, Watch, has_intervals
from relsub_jax._data.table import Table
from relsub_jax._model.coordinates import Model
from relsub_jax._model.regression import AbstractRegression, at_law
from relsub_jax._model.rows import RawRows
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.kernels import kernel
from relsub_jax._sources.chunks import Chunk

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

_TINY = 1e-300


def cox_snell(law: AbstractRegression, table: Table) -> Table:
    """The rows with every age, entries too, replaced by the unit's own cumulative hazard at that age.

    If the law is right, these are censored and truncated lifetimes from the exponential law of rate 1.
    """
    model, theta, predictor = at_law(law)
    hazards = functools.partial(_cumulative_hazards, model, theta)

    def residuals(ages: np.ndarray) -> np.ndarray:
        is_finite = (ages > 0) & (ages < np.inf)
        chunk = Chunk(table._replace(time=np.where(is_finite, ages, 1.0)), (0, 0))
        found = np.concatenate([part for _, part in chunk.by_row(hazards, predictor)])
        return np.where(is_finite, np.maximum(found, _TINY), ages)

    time, entry, upper, limit = jax.tree.map(residuals, (table.time, table.entry, table.upper, table.limit))
    # Rounding must not put a unit's entry after its exit.
    entry = None if entry is None else np.minimum(entry, time)
    return table._replace(time=time, entry=entry, upper=upper, limit=limit, covariates={})


@kernel
def _cumulative_hazards(model: Model, theta: Array, rows: RawRows) -> Array:
    return model.laws(theta, rows.covariates).cumulative(jnp.log(rows.time))
