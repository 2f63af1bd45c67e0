"""The exact fit, and the paper's uniform, RDS and RDCS estimators."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relsub_jax._distributions.families import Exponential
from relsub_jax._engine.model import Model
from relsub_jax._engine.newton import Solution, Status, inverse
from relsub_jax._engine.rows import Rows
from relsub_jax._flow import HOST, Array
from relsub_jax._methods import designs, search
from relsub_jax._methods.choices import RDCS, AbstractOptimal, Uniform
from relsub_jax._methods.search import Start, goal, pick
from relsub_jax._sources.interface import Design, Sample, Source

EXACT_PILOT = 2**14
"""The size of the pilot from which an exact fit starts, and on which a mixture's maxima are sought."""


class Estimate(NamedTuple):
    solution: Solution
    scatter: Array
    """The covariance about the exact estimate, in the solver's coordinates."""
    exact: Array
    rounds: Array
    """The number of scoring passes."""
    subsample: Rows | None = None


class Result(NamedTuple):
    model: Model
    estimate: Estimate
    maxima: Solution
    """A stack of all maxima found, with their values on the footing of the estimate's."""
    doubt: Array
    """How far off the differences between those values may be."""


def no_estimate(solution: Solution) -> Estimate:
    size = len(solution.theta)
    return Estimate(solution, np.zeros((size, size)), np.False_, np.int64(0))


def has_failures(sample: Sample) -> Array:
    return (sample.rows.failed & (sample.rows.weight > 0)).any()


def doubt(source: Source, design: Design) -> Array:
    """A generous bound on a subsample's error in the difference between the log-likelihoods of two maxima."""
    xp, n_failed = source.flow.xp, source.census.units[0]
    n_draws = design.expected.sum()
    inflation = xp.where(n_draws > 0, 2 * n_failed / xp.maximum(n_draws, 1.0), 0.0)
    return 5 * inflation + xp.sqrt(n_failed * inflation) / 2


def usable(source: Source, sample: Sample, model: Model, start: Start | None, best: Solution) -> Solution:
    """The best maximum of a pilot or, if it has none, its starting point. Any point gives valid probabilities."""
    flow, worst = source.flow, Status.SINGULAR if model.form.several_maxima else Status.REGULAR

    def at_start() -> Solution:
        return search.unsolved(search.starts(model, sample.rows, start, flow.xp)[0], Status.UNFINISHED)

    return flow.when(best.status > worst, at_start, best)


def exactly(source: Source, model: Model, theta: Array) -> Estimate:
    tolerance = 1e-7 if source.n_rows <= 2**16 else 1e-4
    return no_estimate(source.solve(model, goal(theta, tolerance)))._replace(exact=np.True_)


def best_of(
    source: Source, model: Model, candidates: Solution, margin: Array, refine: Callable[[Solution], Estimate]
) -> Result:
    """Refine each of a pilot's maxima that is within a margin of its highest, and keep the best."""
    flow, xp, count = source.flow, source.flow.xp, len(candidates.value)
    if count == 1:
        estimate = refine(pick(candidates, 0))
        return Result(model, estimate, search.stacked([estimate.solution], xp), np.float64(0))

    def contends(turn: Array, best: Estimate) -> Array:
        one = pick(candidates, xp.minimum(turn, count - 1))
        close = (one.value >= candidates.value[0] - margin) | (best.solution.status > Status.SINGULAR)
        return (turn == 0) | ((turn < count) & (one.status <= Status.SINGULAR) & close)

    def challenge(state: tuple[Array, Estimate, Solution]) -> tuple[Array, Estimate, Solution]:
        turn, best, maxima = state
        estimate = refine(pick(candidates, turn))
        wins = (turn == 0) | (search.merit(estimate.solution, xp) > search.merit(best.solution, xp))
        # The maxima that stay unrefined keep their distance from the first, as the pilot measured it.
        shift = xp.where(turn == 0, estimate.solution.value - candidates.value[0], 0.0)
        maxima = maxima._replace(value=maxima.value + xp.where(xp.isfinite(shift), shift, 0.0))
        rows = [flow.select(turn == index, estimate.solution, pick(maxima, index)) for index in range(count)]
        rounds = best.rounds + estimate.rounds
        return turn + 1, flow.select(wins, estimate, best)._replace(rounds=rounds), search.stacked(rows, xp)

    state = (np.int64(0), no_estimate(pick(candidates, 0)), candidates)
    _, estimate, maxima = flow.loop(lambda state: contends(*state[:2]), challenge, state)
    return Result(model, estimate, maxima, np.float64(0))


def survey(source: Source, model: Model, design: Design, start: Start | None) -> tuple[Model, Sample, Solution]:
    """Draw a pilot and find its maxima. The first is always a point from which to go on."""
    xp = source.flow.xp
    pilot = source.draw(design, 0)
    model = search.calibrate(model, pilot.rows, xp)
    found = search.maxima(source, pilot, model, start)
    first = usable(source, pilot, model, start, pick(found, 0))
    return model, pilot, search.stacked([first, *(pick(found, i) for i in range(1, len(found.value)))], xp)


def full(source: Source, model: Model, start: Start | None) -> Result:
    xp = source.flow.xp
    design = designs.stratified(2 * source.n_rows if source.n_rows <= EXACT_PILOT else EXACT_PILOT, source.census, xp)
    if start is not None and model.form.several_maxima:
        # A pilot might lead away to another maximum than the one that lies uphill from the user's start.
        rows = source.draw(design, 0).rows
        model = search.calibrate(model, rows, xp)
        candidates = search.stacked([search.unsolved(search.starts(model, rows, start, xp)[0], Status.UNFINISHED)], xp)
    else:
        model, _, candidates = survey(source, model, design, start)
    margin = xp.inf if source.n_rows <= 2**17 else 5 + doubt(source, design)
    return best_of(source, model, candidates, margin, lambda candidate: exactly(source, model, candidate.theta))


def _finish(source: Source, sample: Sample, design: Design, model: Model, found: Solution, control: Any) -> Estimate:
    """Attach the subsampling covariance: inv(J) Cov(x) inv(J) / m, over the m draws of x = score / probability."""
    flow, xp = source.flow, source.flow.xp
    moments, m = sample.source.moments(model, found.theta, control, design.keep), design.expected.sum()
    variance = (moments[1:] - xp.outer(moments[0], moments[0]) / xp.maximum(m, 1.0)) * m / xp.maximum(m - 1, 1.0)
    bread = inverse(found.information, xp, floor=1e-100)
    status = xp.where(has_failures(sample), found.status, Status.EMPTY_SUBSAMPLE)
    status = xp.where(sample.sound, status, Status.NOT_FINITE)
    status = xp.where((m < 2) & (source.census.rows[1] > 0), Status.TOO_MANY_FAILURES, status).astype(np.int64)
    rows = sample.rows._replace(covariates=()) if flow is HOST else None
    return Estimate(found._replace(status=status), bread @ variance @ bread, m == 0, np.int64(1), rows)


def uniform(source: Source, model: Model, method: Uniform, start: Start | None) -> Result:
    design = designs.uniform(method.r, source.census, source.flow.xp)
    sample = source.draw(design, 0)
    model = search.calibrate(model, sample.rows, source.flow.xp)
    maxima = search.maxima(source, sample, model, start)
    estimate = _finish(source, sample, design, model, pick(maxima, 0), None)
    return Result(model, estimate._replace(rounds=np.int64(0)), maxima, doubt(source, design) / 2)


def corrected(source: Source, sample: Sample, design: Design, model: Model, theta: Array) -> Estimate:
    """Maximise from `theta`, with the subsample's gradient and value at the pilot replaced by the whole data's."""
    assert design.scoring is not None and sample.totals is not None
    control = design.scoring.theta
    there = sample.source.solve(model, goal(control, max_steps=0))
    tilt = sample.totals[1:] - there.gradient
    if theta is control:
        # The first step is known already.
        step = inverse(there.information, source.flow.xp, floor=1.0) @ sample.totals[1:]
        theta = control + step / source.flow.xp.maximum(source.flow.xp.abs(step).max(), 1.0)
    found = sample.source.solve(model, goal(theta, 1e-3, 30, tilt))
    found = found._replace(value=found.value + tilt @ (theta - control) + sample.totals[0] - there.value)
    return _finish(source, sample, design, model, found, control)


def two_step(source: Source, model: Model, method: AbstractOptimal, start: Start | None) -> Result:
    """Algorithm 1 (RDS) and Algorithm 2 (RDCS), which differ only in their designs."""
    flow, xp = source.flow, source.flow.xp
    if (
        isinstance(method, RDCS)
        and model.form.family.cls is Exponential
        and not (model.form.link or method.control_variate)
    ):
        return _without_pilot(source, model, method, start)
    model, pilot, found = survey(source, model, designs.pilot(method, source.census, xp), start)

    def attempt(turn: Array, at: Solution) -> tuple[Estimate, Solution, Array]:
        design = designs.optimal(method, model, at, source.census, xp)
        sample = source.draw(design, turn)
        maxima = search.maxima(source, sample, model, start, hint=at.theta)
        plain = pick(maxima, 0)
        if not method.control_variate:
            return _finish(source, sample, design, model, plain, None), maxima, doubt(source, design) / 8
        estimate = corrected(source, sample, design, model, plain.theta)
        # The correction is unbounded along a flat direction, so it means nothing beside an irregular estimate.
        status = estimate.solution.status
        status = xp.where((status > Status.REGULAR) & (status <= Status.UNFINISHED), Status.UNSTABLE_CONTROL, status)
        irregular = (plain.status != Status.REGULAR) & (status <= Status.REGULAR) | (status == Status.UNSTABLE_CONTROL)
        fallback = plain._replace(status=xp.where(plain.status == Status.REGULAR, status, plain.status))
        solution = flow.select(irregular, fallback, estimate.solution)
        return estimate._replace(solution=solution, rounds=turn), maxima, doubt(source, design) / 8

    def again(state: tuple[Estimate, Solution, Array]) -> Array:
        estimate = state[0]
        unstable = (estimate.solution.status == Status.UNSTABLE_CONTROL) & (estimate.rounds < (2 if source.dear else 4))
        return has_failures(pilot) & ((estimate.rounds == 0) | unstable)

    state = (no_estimate(pick(found, 0)._replace(status=np.int64(Status.EMPTY_PILOT))), found, np.float64(0))
    estimate, maxima, error = flow.loop(again, lambda state: attempt(state[0].rounds + 1, state[0].solution), state)
    offset = xp.where(xp.isfinite(maxima.value[0]), estimate.solution.value - maxima.value[0], 0.0)
    rivals = [pick(maxima._replace(value=maxima.value + offset), i) for i in range(1, len(maxima.value))]
    return Result(model, estimate, search.stacked([estimate.solution, *rivals], xp), error)


def _without_pilot(source: Source, model: Model, method: RDCS, start: Start | None) -> Result:
    """An exponential survivor's score is its time under observation, whatever the rate."""
    xp = source.flow.xp
    design = designs.optimal(method, model, search.unsolved(np.zeros(1), Status.UNFINISHED), source.census, xp)
    sample = source.draw(design, 1)
    model = search.calibrate(model, sample.rows, xp)
    maxima = search.maxima(source, sample, model, start)
    return Result(model, _finish(source, sample, design, model, pick(maxima, 0), None), maxima, np.float64(0))
