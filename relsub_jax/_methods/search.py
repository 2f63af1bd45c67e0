"""Find the maxima of a sample's likelihood with no starting values."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from relsub_jax._distributions import coding
from relsub_jax._distributions.sample_summary import SampleSummary
from relsub_jax._engine.model import Model
from relsub_jax._engine.newton import Goal, Solution, Status
from relsub_jax._engine.rows import Rows
from relsub_jax._flow import Array
from relsub_jax._sources.interface import Sample, Source

_THIN_ROWS = 1024
_CANDIDATES = 4
_MAX_STEPS = 150


class Start(NamedTuple):
    """A user's starting values, on the working scale, with a place for every parameter."""

    given: Array
    values: Array


def goal(start: Array, tolerance: float = 1e-4, max_steps: int = _MAX_STEPS, tilt: Array | None = None) -> Goal:
    return Goal(start, np.zeros(start.shape[-1]) if tilt is None else tilt, np.float64(tolerance), np.int64(max_steps))


def pick(stack: Solution, index: Array) -> Solution:
    return Solution(*(part[index] for part in stack))


def stacked(solutions: list[Solution], xp: Any) -> Solution:
    return Solution(*(xp.stack(parts) for parts in zip(*solutions, strict=True)))


def _sketch(rows: Rows, xp: Any) -> SampleSummary:
    age = rows.log_time
    if rows.log_upper is not None:
        middle = xp.logaddexp(age, xp.where(rows.failed, rows.log_upper, age)) - np.log(2)
        age = xp.where(rows.failed, middle, age)
    return SampleSummary(age, rows.log_entry, rows.failed, rows.weight, xp)


def _thin(rows: Rows, xp: Any) -> Rows:
    """Half failures and half survivors, evenly spaced in age, which is far less noisy than a random choice."""
    if len(rows.weight) <= _THIN_ROWS:
        return rows
    strata = xp.stack([rows.failed, ~rows.failed]) & (rows.weight > 0)[None]
    sizes, weights = strata.sum(axis=1, keepdims=True), strata * rows.weight[None]
    mass = (strata / xp.maximum(sizes, 1) + weights / xp.maximum(weights.sum(axis=1, keepdims=True), 1e-300)).sum(
        axis=0
    )
    order = xp.lexsort((rows.log_time, rows.failed))
    running = xp.cumsum(mass[order])
    step = running[-1] / _THIN_ROWS
    chosen = order[xp.searchsorted(running, (xp.arange(_THIN_ROWS) + 0.5) * step)]
    thin = jax.tree.map(lambda column: column[chosen], rows)
    return thin._replace(weight=thin.weight * step / xp.maximum(mass[chosen], 1e-300))


def calibrate(model: Model, rows: Rows, xp: Any) -> Model:
    """Measure ages from the sample's typical failure, and standardise the covariates."""
    model = replace(model, anchor=_sketch(rows, xp).typical)
    if model.form.link is None:
        return model
    # Failures and survivors count alike, since a coefficient is told by the contrast between them.
    weights = xp.stack([rows.failed, ~rows.failed]) * rows.weight[None]
    share = (weights / xp.maximum(weights.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
    share, matrix = share / xp.maximum(share.sum(), 1e-300), coding.design(model.form.widths, rows.covariates, xp)
    centre: Array = matrix @ share if model.form.centred else model.origin
    spread = xp.sqrt((matrix - centre[:, None]) ** 2 @ share)
    # Labels stay as 0 and 1: scaling a rare level up would turn its modest coefficient into a flat direction.
    labels = np.concatenate([np.full(1 if w is None else w, w is not None) for w in model.form.widths])
    return replace(model, centre=centre, spread=xp.where(labels | (spread <= 1e-14 * xp.abs(centre)), 1.0, spread))


def starts(model: Model, rows: Rows, start: Start | None, xp: Any) -> Array:
    """Starts in the solver's coordinates: the family's own, or the user's completed from the first of those."""
    form = model.form
    given = [None if form.free[i] else model.given[i] for i in range(form.n_base)]
    at_centre, zeros = replace(model, origin=model.centre), xp.zeros(len(form.free) - form.n_base)
    guesses = form.family.blank._starts(_sketch(rows, xp), given)[: None if start is None else 1]
    values = [
        xp.concatenate([xp.stack([xp.asarray(value, dtype=float) for value in guess]), zeros]) for guess in guesses
    ]
    if start is None:
        return xp.stack([at_centre.coordinates(guess, xp) for guess in values])
    # The guess for the baseline holds at the centre of the covariates, and the user's values at their origin.
    theta = at_centre.coordinates(
        xp.where(start.given & (np.arange(len(form.free)) >= form.n_base), start.values, values[0]), xp
    )
    moved = xp.asarray(np.eye(len(form.free))[:, form.positions]) @ model.working(theta, xp)
    return model.coordinates(xp.where(start.given, start.values, moved), xp)[None]


def merit(solutions: Solution, xp: Any) -> Array:
    """What candidates are ranked by. A point that is not a maximum comes last, and an irregular one loses a tie."""
    value = xp.where(solutions.status == Status.REGULAR, solutions.value, solutions.value - 1e-4)
    return xp.where(solutions.status <= Status.SINGULAR, value, -1e290 * (1.0 + solutions.status))


def same(solutions: Solution, one: Solution, xp: Any, tie: float = 1e-3) -> Array:
    """Which of the solutions are the maximum `one`. A ridge, or a swap of two modes, shows only in the value."""
    near = xp.abs(solutions.theta - one.theta[None]).max(axis=1) < 0.02
    return near | (xp.abs(solutions.value - one.value) < tie)


def ranked(solutions: Solution, count: int, xp: Any, tie: float = 1e-3) -> Solution:
    """The best few that differ. If there are fewer, the rest have an infinitely low value."""
    chosen, merits = [], merit(solutions, xp)
    for _ in range(count):
        index = xp.argmax(merits)
        one = pick(solutions, index)
        spent = merits[index] == -xp.inf
        status = xp.where(spent, Status.NOT_FINITE, one.status).astype(np.int64)
        chosen.append(one._replace(value=xp.where(spent, -xp.inf, one.value), status=status))
        merits = xp.where(same(solutions, one, xp, tie) | (xp.arange(len(merits)) == index), -xp.inf, merits)
    return stacked(chosen, xp)


def maxima(source: Source, sample: Sample, model: Model, start: Start | None, hint: Array | None = None) -> Solution:
    """The sample's maxima as a stack, the best first. `hint` is an estimate from another sample."""
    flow, xp = source.flow, source.flow.xp
    if start is None and model.form.several_maxima:
        thin = _thin(sample.rows, xp)
        points = starts(model, thin, None, xp)
        points = points if hint is None else xp.concatenate([points, hint[None]])
        ends = source.of(thin).solve_many(model, goal(points, 1e-3, 60))
        # A climb that was cut short may still be on its way to the highest maximum.
        hopeful = ends._replace(status=xp.where(ends.status == Status.UNFINISHED, Status.SINGULAR, ends.status))
        best = ranked(hopeful, _CANDIDATES, xp, tie=0.02)
        points = xp.where((best.value > -xp.inf)[:, None], best.theta, xp.nan)
        return ranked(sample.source.solve_many(model, goal(points)), _CANDIDATES, xp)
    if hint is not None and not model.form.several_maxima:
        return stacked([sample.source.solve(model, goal(hint))], xp)
    points = starts(model, sample.rows, start, xp)

    def attempt(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        turn, best = state
        found = sample.source.solve(model, goal(points[turn]))
        return turn + 1, flow.select(found.status < best.status, found, best)

    first = (np.int64(0), unsolved(points[0], Status.NOT_FINITE))
    return stacked([flow.loop(lambda s: (s[0] < len(points)) & (s[1].status != Status.REGULAR), attempt, first)[1]], xp)


def unsolved(theta: Array, status: Array) -> Solution:
    size = len(theta)
    return Solution(theta, np.float64(-np.inf), np.zeros(size), np.eye(size), np.int64(0) + status)
