"""What the data say without a family: a survival curve and binned failure rates, each of a bounded size.

The plots draw these beside the fitted curve. Units with different covariates have no common curve of age, so their
ages are first turned into Cox-Snell residuals.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from relsub_jax._analysis.kaplan_meier import observed, steps_of
from relsub_jax._analysis.risk_sets import Steps, Watch, has_intervals
from relsub_jax._data.table import Table
from relsub_jax._engine.passes import added_up
from relsub_jax._model.coordinates import Model
from relsub_jax._model.regression import Distribution, LawAsModel, at_law
from relsub_jax._model.rows import RawRows
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.kernels import kernel
from relsub_jax._sources.chunks import Chunk
from relsub_jax._sources.cumulative_exposure import at_equivalent_ages

_THIN_RISK_SET = 10
"""The curve starts once this many units are at risk, or a tenth of the most that ever are, if that is fewer."""
_MAX_BINS = 20
_ROUNDING = 1e-12
"""Running time below this fraction of the age is taken to be rounding error."""
_SAME_RESIDUAL = 1e-10
"""Residuals that differ by less than this fraction differ only by rounding."""
_LEAST_RESIDUAL = 1e-300
"""A residual serves as an age, so it must stay above 0 even if the cumulative hazard underflows."""


class Stretch(NamedTuple):
    """A range of ages through which some unit was always at risk, with the drops of the survival curve in it."""

    first: float
    last: float
    steps: Steps


class RateBins(NamedTuple):
    """Ranges of age, with what is needed for the failure rate in each: `failed` divided by `exposure`."""

    left: np.ndarray
    right: np.ndarray
    centre: np.ndarray
    """The age at which the rate is drawn: the mean age of the running time or, for inspections, the middle."""
    failed: np.ndarray
    exposure: np.ndarray
    """The running time of all the units within the bin."""


class Empirical:
    """The nonparametric estimates from one table, each made once."""

    def __init__(self, table: Table) -> None:
        self.table = observed(table)
        self.inspected = has_intervals(self.table)
        """Whether some failures are known only to lie between inspections."""
        self.watch = Watch(self.table)
        self.steps = steps_of(self.table, self.watch)

    @functools.cached_property
    def stretch(self) -> Stretch:
        """The unbroken stretch with the most failures. The data do not link the curve across an empty risk set."""
        emptied, refilled = self.watch.breaks(self.steps)
        stretch_of_step = np.searchsorted(emptied, self.steps.time)
        failures_by_stretch = np.bincount(stretch_of_step, self.steps.failed, minlength=1)
        best = int(np.argmax(failures_by_stretch))
        first = np.append(self.watch.first, refilled)[best]
        last = np.append(emptied, self.watch.last)[best]
        steps = self.steps.take(stretch_of_step == best)

        if len(steps.time):
            # One failure among the first few entrants would shift every later point, so those steps are skipped.
            has_enough_at_risk = steps.at_risk >= min(_THIN_RISK_SET, steps.at_risk.max() / 10)
            n_skipped = int(np.argmax(has_enough_at_risk))
            if n_skipped:
                first = steps.time[n_skipped - 1]
                steps = steps.take(slice(n_skipped, None))
        return Stretch(float(first), float(last), steps)

    def bins(self) -> RateBins:
        """Divide the ages into ranges with about equally many failures, and find the running time in each."""
        steps = self.steps
        first = self.watch.first
        if self.inspected:
            first = self.stretch.first
            steps = self.stretch.steps
            # A step in which every unit at risk fails has an infinite rate.
            steps = steps.take(steps.failed < steps.at_risk)
        if not len(steps.time):
            return RateBins(*np.empty((len(RateBins._fields), 0)))

        failed_so_far = np.cumsum(steps.failed)
        last_steps = self._last_step_of_each_bin(failed_so_far)
        edges = np.append(first, steps.time[last_steps])
        failed = np.diff(failed_so_far[last_steps], prepend=0)
        if not self.inspected:
            edges[-1] = self.watch.last
            return self._with_running_time(edges, failed)

        # Running time is unknown between inspections: use the exposure that gives Turnbull's mean hazard.
        rate = -np.diff(steps.log_survival[last_steps], prepend=0) / np.diff(edges)
        left = edges[:-1]
        right = edges[1:]
        return RateBins(left, right, centre=(left + right) / 2, failed=failed, exposure=failed / rate)

    def _last_step_of_each_bin(self, failed_so_far: np.ndarray) -> np.ndarray:
        """Share the steps out among bins, whose number is the square root of the number of failures, up to a limit."""
        total = failed_so_far[-1]
        # Sampling weights add no information, so with them the steps are counted instead.
        n_seen = total if self.table.weights is None else len(failed_so_far)
        n_bins = max(min(round(n_seen**0.5), _MAX_BINS), 1)
        shares = np.arange(1, n_bins + 1) / n_bins
        return np.unique(np.searchsorted(failed_so_far, total * shares))

    def _with_running_time(self, edges: np.ndarray, failed: np.ndarray) -> RateBins:
        """Complete the bins between these edges from the units' own ages."""
        sums = self._sums_up_to(self.table.time, edges)
        if self.table.entry is not None:
            sums -= self._sums_up_to(self.table.entry, edges)
        # A unit that runs from a to b within a bin adds b - a to the first, and b**2 - a**2 to the second. That is
        # twice the integral of age over its running time.
        exposure, twice_moment = np.diff(sums)
        # Failures at their very entry can fill a bin that has no running time but rounding.
        kept = exposure > _ROUNDING * edges[1:]
        left = edges[:-1][kept]
        right = edges[1:][kept]
        mean_age = twice_moment[kept] / exposure[kept] / 2
        return RateBins(left, right, np.clip(mean_age, left, right), failed[kept], exposure[kept])

    def _sums_up_to(self, ages: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Give, for each edge, the sums over the units of min(age, edge) and of its square."""
        next_edge = np.searchsorted(edges, ages)
        counts = 1.0 if self.table.counts is None else self.table.counts

        def running_sum(power: int) -> np.ndarray:
            return np.bincount(next_edge, counts * ages**power, len(edges) + 1).cumsum()

        units = running_sum(0)
        units_beyond = units[-1] - units[:-1]
        of_ages = running_sum(1)[:-1] + units_beyond * edges
        of_squares = running_sum(2)[:-1] + units_beyond * edges**2
        return np.stack([of_ages, of_squares])


def spaced(x: np.ndarray, y: np.ndarray, limit: int) -> np.ndarray:
    """Give the positions of at most `limit` points that are evenly spread along a curve, with both of its ends."""
    if len(x) <= limit:
        return np.arange(len(x))
    # Each move is measured as a fraction of its axis, as it would be on the page.
    across = np.abs(np.diff(x)) / (np.ptp(x) or 1)
    up = np.abs(np.diff(y)) / (np.ptp(y) or 1)
    length = np.append(0, np.cumsum(across + up))
    return np.unique(np.searchsorted(length, np.linspace(0, length[-1], limit)))


def cox_snell(laws: Sequence[Distribution], table: Table) -> Table:
    """Replace every age in a table, entries too, by the unit's own cumulative hazard at that age.

    These Cox-Snell residuals put units with different covariates on one scale. If the law is right, they are censored
    and truncated lifetimes from the exponential law of rate 1. `laws` has the law of each of the unit's failure modes,
    whose cumulative hazards add up. An ordinary fit has just one.
    """
    by_mode = [_residuals(at_law(law), table) for law in laws]
    time, entry, upper, limit = added_up(by_mode)
    if table.id is not None:
        # Nor must rounding part a unit's row from the one before, or make the two overlap.
        exit_before = np.roll(time, 1)
        goes_on = ~table.starts_unit() & np.isclose(entry, exit_before, rtol=_SAME_RESIDUAL, atol=0)
        entry = np.where(goes_on, exit_before, entry)
    if entry is not None:
        # Rounding must not put a unit's entry after its exit.
        entry = np.minimum(entry, time)
    return table._replace(time=time, entry=entry, upper=upper, limit=limit, covariates={})


def _residuals(law: LawAsModel, table: Table) -> tuple[Any, ...]:
    """Give the cumulative hazard under one law at each row's time, entry, upper age and limit."""
    table = at_equivalent_ages(table, law)
    hazards = functools.partial(_cumulative_hazards, law.model, law.theta)

    def of_column(ages: np.ndarray) -> np.ndarray:
        # Ages of 0 and of infinity stay as they are.
        is_ordinary = (ages > 0) & (ages < np.inf)
        chunk = Chunk(table._replace(time=np.where(is_ordinary, ages, 1.0)), (0, 0))
        found = np.concatenate([part for _, part in chunk.by_row(hazards, law.predictor)])
        return np.where(is_ordinary, np.maximum(found, _LEAST_RESIDUAL), ages)

    # A column that is None stays None.
    return jax.tree.map(of_column, (table.time, table.entry, table.upper, table.limit))


@kernel
def _cumulative_hazards(model: Model, theta: Array, rows: RawRows) -> Array:
    """Give each row's cumulative hazard at its age, under its own covariates."""
    return model.laws(theta, rows.covariates).cumulative(jnp.log(rows.time))
