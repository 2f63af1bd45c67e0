"""Find the maxima of a likelihood with no starting values. Several maxima are a stack of solutions, the best first."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from relsub_jax._engine.newton import Solution, Status, Stopping, unsolved
from relsub_jax._engine.solve import solve, solve_each
from relsub_jax._estimators.starts import starts
from relsub_jax._model.coordinates import Model
from relsub_jax._model.problem import Start
from relsub_jax._model.rows import Rows, take
from relsub_jax._runtime.arrays import Array, namespace, only_if, pick, select, stacked, while_loop

_THIN_ROWS = 1024
_STARTS = 24
_CANDIDATES = 4
_ROUGHLY = Stopping(tolerance=1e-3, max_steps=60)
SPIKE_BY_CHANCE = 10.0
"""More than a spike gains in log-likelihood from failures that lie close by chance."""


def maximise(model: Model, rows: Rows, start: Start | None, hint: Array | None = None) -> Solution:
    """The maxima of a sample's likelihood. `hint` is an estimate from another sample."""
    if start is None and model.form.traits.needs_search:
        xp, thin = namespace(model, rows), _thinned(rows)
        points = starts(model, thin, None, _STARTS)
        best = candidates(model, thin, points if hint is None else xp.concatenate([points, hint[None]]), _CANDIDATES)
        points = xp.where((best.value > -xp.inf)[:, None], best.theta, xp.nan)
        return ranked(solve_each(model, rows, points, Stopping()))
    if hint is not None and not model.form.traits.needs_search:
        return stacked([solve(model, rows, hint)])
    return stacked([first_regular(lambda point: solve(model, rows, point), starts(model, rows, start))])


def first_regular(climb: Callable[[Array], Solution], points: Float[Array, "starts p"]) -> Solution:
    """Climb from each point in turn, until one climb ends in a regular maximum. Failing that, the best ending."""

    def attempt(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        turn, best = state
        found = climb(pick(points, turn))
        return turn + 1, select(found.status < best.status, found, best)

    def go_on(state: tuple[Array, Solution]) -> Array:
        turn, best = state
        return (turn < len(points)) & (best.status != Status.REGULAR)

    first: tuple[Array, Solution] = np.array(0), unsolved(points[0], Status.NOT_FINITE)
    return while_loop(go_on, attempt, first)[1]


def candidates(model: Model, rows: Rows, points: Float[Array, "starts p"], count: int) -> Solution:
    """The best few places that rough climbs from many points reach."""
    ends = solve_each(model, rows, points, _ROUGHLY)
    # A climb that was cut short may still be on its way to the highest maximum. But most such climbs are running off,
    # so they get only a few places of their own.
    cut_short = ends.status == Status.UNFINISHED
    hopeful = ends.unless(~cut_short, Status.NOT_FINITE).unless(cut_short, Status.SINGULAR)
    pools = ranked(ends, count - count // 4, tie=0.02), ranked(hopeful, count // 4, tie=0.02)
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *pools)


def _thinned(rows: Rows) -> Rows:
    """Half failures and half survivors, evenly spaced in age, which is far less noisy than a random choice."""
    if rows.length <= _THIN_ROWS:
        return rows
    xp = namespace(rows)
    strata = xp.stack([rows.failed, ~rows.failed]) & (rows.weight > 0)[None]
    shares = (
        part / xp.maximum(part.sum(axis=1, keepdims=True), 1e-300)
        for part in (1.0 * strata, strata * rows.weight[None])
    )
    mass, order = sum(shares).sum(axis=0), xp.lexsort((rows.log_time, rows.failed))  # type: ignore[union-attr]
    running = xp.cumsum(mass[order])
    step = running[-1] / _THIN_ROWS
    chosen = order[xp.searchsorted(running, (xp.arange(_THIN_ROWS) + 0.5) * step)]
    thin = take(rows, chosen)
    return thin._replace(weight=thin.weight * step / xp.maximum(mass[chosen], 1e-300))


class _Refining(NamedTuple):
    turn: Int[Array, ""]
    found: Solution
    best: Float[Array, ""]
    """The highest refined maximum."""
    offset: Float[Array, ""]
    """How far refining raised its value."""


def refine(climb: Callable[[Array], Solution], rough: Solution, margin: Array | float) -> Solution:
    """Climb again, on better data, from each rough maximum that is within a margin of the best that holds up."""
    xp, count = namespace(rough), len(rough.value)
    if count == 1:
        return stacked([climb(rough.theta[0])])

    def contends(state: _Refining) -> Array:
        one = pick(rough, xp.minimum(state.turn, count - 1))
        close = (one.status <= Status.SINGULAR) & (_merit(one) + state.offset >= state.best - margin)
        return (state.turn == 0) | ((state.turn < count) & close)

    def step(state: _Refining) -> _Refining:
        before = pick(rough, state.turn)
        after, here = climb(before.theta), xp.arange(count) == state.turn
        found = jax.tree.map(
            lambda old, new: xp.where(here.reshape(-1, *[1] * new.ndim), new[None], old), state.found, after
        )
        wins = (after.status <= Status.SINGULAR) & (_merit(after) > state.best)
        rise = xp.where(xp.isfinite(before.value), after.value - before.value, 0.0)
        return _Refining(state.turn + 1, found, *select(wins, (_merit(after), rise), (state.best, state.offset)))

    turn, found, _, offset = while_loop(contends, step, _Refining(np.array(0), rough, np.array(-np.inf), np.array(0.0)))
    # The maxima that stay rough keep their distance from the best.
    return ranked(found._replace(value=found.value + xp.where(xp.arange(count) >= turn, offset, 0.0)))


def _merit(solutions: Solution) -> Float[Array, " maxima"]:
    """What solutions are ranked by. A point that is not a maximum comes last, and an irregular one loses a tie."""
    xp = namespace(solutions)
    value = xp.where(solutions.status == Status.REGULAR, solutions.value, solutions.value - 1e-4)
    value = xp.where(solutions.status == Status.SPIKE, value - SPIKE_BY_CHANCE, value)
    return xp.where(solutions.status <= Status.SINGULAR, value, -1e290 * (1.0 + solutions.status))


def same(solutions: Solution, one: Solution, tie: float = 1e-3) -> Bool[Array, " maxima"]:
    """Which of the solutions are the maximum `one`. A ridge, or a swap of two modes, shows only in the value."""
    xp = namespace(solutions)
    near = xp.abs(solutions.theta - one.theta[None]).max(axis=1) < 0.02
    return near | (xp.abs(solutions.value - one.value) < tie)


def ranked(solutions: Solution, count: int | None = None, tie: float = 1e-3) -> Solution:
    """The best few that differ. If there are fewer, the rest have an infinitely low value."""
    xp, chosen, merits = namespace(solutions), [], _merit(solutions)
    for _ in range(count or len(merits)):
        index = xp.argmax(merits)
        one, spent = pick(solutions, index), merits[index] == -xp.inf
        chosen.append(one._replace(value=xp.where(spent, -xp.inf, one.value)).unless(spent, Status.NOT_FINITE))
        merits = xp.where(same(solutions, one, tie) | (xp.arange(len(merits)) == index), -xp.inf, merits)
    return stacked(chosen)


def best_or_start(model: Model, rows: Rows, start: Start | None, maxima: Solution) -> Solution:
    """A point to go on from: the best of a pilot's maxima or, if it has none, where its climb began."""
    xp, best = namespace(maxima), pick(maxima, 0)
    lost = best.status > (Status.SINGULAR if model.form.traits.may_end_on_edge else Status.REGULAR)

    def at_start() -> Solution:
        point = starts(model, rows, start, most=1)[0]
        return unsolved(xp.where(has_failures(rows), point, 0.0))

    return only_if(lost, at_start, best)


def has_failures(rows: Rows) -> Bool[Array, ""]:
    return namespace(rows).any(rows.failed & (rows.weight > 0))
