"""Newton's method with a trust region. It reports how it ended, and raises nothing."""

import functools
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from relsub_jax._engine.model import Model
from relsub_jax._engine.passes import Sums, derivatives
from relsub_jax._engine.rows import Rows, Tiling
from relsub_jax._flow import TRACED, Array, Flow

FLAT = 1e-4
"""A curvature below this, a standard error above 100 in a logarithm, means that the data do not fix a direction."""


class Status(IntEnum):
    """How an estimate ended. Those up to `SINGULAR` are maxima."""

    REGULAR = 0
    BOUNDARY = 1
    SINGULAR = 2
    RAN_OFF = 3
    UNFINISHED = 4
    NOT_FINITE = 5
    EMPTY_PILOT = 6
    EMPTY_SUBSAMPLE = 7
    TOO_MANY_FAILURES = 8
    UNSTABLE_CONTROL = 9
    NO_FAILURES = 10


class Solution(NamedTuple):
    theta: Array
    value: Array
    gradient: Array
    information: Array
    status: Array


class Goal(NamedTuple):
    """Maximise the log-likelihood plus ``tilt . (theta - start)``."""

    start: Array
    tilt: Array
    tolerance: Array
    """The last step, which is taken unchecked, is at most this. The error left is about its square."""
    max_steps: Array


class _State(NamedTuple):
    best: Solution
    step: Array
    gain: Array
    radius: Array
    clipped: Array
    count: Array
    done: Array


def _propose(sums: Solution, radius: Array, tolerance: Array, xp: Any) -> tuple[Array, Array, Array, Array]:
    """The next step, its predicted gain, whether the radius cut it short, and the status of the present point."""
    curvature, axes = xp.linalg.eigh(sums.information)
    slope, steepest = sums.gradient @ axes, xp.abs(curvature).max()
    newton = slope / xp.maximum(xp.abs(curvature), 1e-15 * steepest + 1e-300)
    flat = FLAT + 1e-13 * steepest
    # Each principal direction is cut to the radius by itself, so a flat one does not hold the others back.
    step = xp.clip(newton, -radius, radius)
    size, decrement = xp.abs(newton).max(), xp.abs(slope * step).sum()
    stationary = (decrement < 1e-6) & (radius > 1e-3)
    step = xp.where(stationary & (curvature < -flat), radius, step)
    close = (size * xp.sqrt(xp.maximum(decrement, 1.0)) < tolerance) | ((decrement < 1e-13) & (size < 1e-4))
    # Towards a boundary the gain dies away while the steps stay long; on a ridge of maxima they are short or noise.
    onward = (xp.abs(newton) > 0.05) & (xp.abs(curvature) > 1e-12 * steepest)
    status = xp.where(
        curvature[0] > flat,
        xp.where(close, Status.REGULAR, Status.UNFINISHED),
        xp.where(
            stationary & (curvature[0] > -flat),
            xp.where(onward.any(), Status.BOUNDARY, Status.SINGULAR),
            Status.UNFINISHED,
        ),
    )
    step = xp.where(status == Status.REGULAR, newton, step)
    return axes @ step, slope @ step - curvature @ step**2 / 2, size > radius, status


def maximise(evaluate: Callable[[Array], Sums], goal: Goal, limits: Array, flow: Flow) -> Solution:
    """With no steps allowed, this is one evaluation at the start."""
    xp, size = flow.xp, len(goal.start)

    def advance(state: _State) -> _State:
        old, trial = state.best, state.best.theta + state.step
        value, gradient, information = evaluate(trial)
        new = Solution(trial, value + goal.tilt @ (trial - goal.start), gradient + goal.tilt, information, old.status)
        rise, noise = new.value - old.value, 1e-11 * xp.abs(new.value)
        finite = xp.isfinite(value + gradient.sum() + information.sum())
        # A gain too small to measure is taken on trust.
        accepted = finite & (rise >= -noise - xp.where(state.gain < 1e-7, 1e-5, 0.0))
        best = flow.select(accepted, new, old)
        grown = xp.where(state.clipped & (rise > state.gain / 2), 2 * state.radius, state.radius)
        radius = xp.where(accepted, grown, xp.minimum(state.radius, xp.abs(state.step).max()) / 4)
        step, gain, clipped, status = _propose(best, radius, goal.tolerance, xp)
        status = xp.where((xp.abs(best.theta) > limits).any(), Status.RAN_OFF, status)
        status = xp.where(best.value > -xp.inf, status, Status.NOT_FINITE).astype(np.int64)
        done = (status != Status.UNFINISHED) | (state.count >= goal.max_steps) | (radius < 1e-12)
        return _State(best._replace(status=status), step, gain, radius, clipped, state.count + 1, done)

    zero = np.float64(0)
    nowhere = Solution(goal.start, zero - np.inf, np.zeros(size), np.zeros((size, size)), np.int64(Status.NOT_FINITE))
    state = _State(nowhere, np.zeros(size), zero, zero + 1.5, np.False_, np.int64(0), np.False_)
    with np.errstate(all="ignore"):
        best, step, gain, *_ = flow.loop(lambda state: ~state.done, advance, state)
    finish = (best.status == Status.REGULAR) & (goal.max_steps > 0)
    return best._replace(
        theta=xp.where(finish, best.theta + step, best.theta), value=best.value + xp.where(finish, gain, 0)
    )


def climb(model: Model, evaluate: Callable[[Array], Sums], goal: Goal, flow: Flow) -> Solution:
    """`maximise` for a model, which knows where its coordinates end."""
    xp, found = flow.xp, maximise(evaluate, goal, model.form.limits, flow)
    if not (bounded := np.array(model.form.kinds) == "probability").any():
        return found
    # One long step can take a probability so near 0 or 1 that no slope is left to show the way it came.
    edge = (found.status == Status.SINGULAR) & (bounded & (xp.abs(found.theta) > 12)).any()
    return found._replace(status=xp.where(edge, Status.BOUNDARY, found.status).astype(np.int64))


def solve_rows(model: Model, goal: Goal, rows: Rows, n: Array, tiles: Tiling) -> Solution:
    return climb(model, lambda theta: derivatives(model, theta, rows, n, tiles), goal, TRACED)


def _pack(solution: Solution) -> Array:
    return jnp.concatenate([jnp.ravel(part).astype(float) for part in solution])


def unpack(packed: Array, size: int) -> Solution:
    """The solution from `solve`, which returns one array because each output of a call costs a transfer."""
    packed = np.asarray(packed)
    theta, value, gradient = packed[:size], packed[size], packed[size + 1 : 2 * size + 1]
    return Solution(theta, value, gradient, packed[2 * size + 1 : -1].reshape(size, size), np.int64(packed[-1]))


@functools.partial(jax.jit, static_argnames="tiles")
def solve(model: Model, goal: Goal, rows: Rows, n: Array, tiles: Tiling) -> Array:
    return _pack(solve_rows(model, goal, rows, n, tiles))


@functools.partial(jax.jit, static_argnames="tiles")
def solve_many(model: Model, goal: Goal, rows: Rows, n: Array, tiles: Tiling) -> Array:
    """`solve` from each of a stack of starts."""
    return jax.vmap(lambda start: _pack(solve_rows(model, goal._replace(start=start), rows, n, tiles)))(goal.start)


def inverse(information: Array, xp: Any, power: float = 1.0, floor: float = 1e-300) -> Array:
    """A negative power of a symmetric matrix, with its eigenvalues made positive."""
    curvature, axes = xp.linalg.eigh(information)
    return (axes * xp.maximum(xp.abs(curvature), floor)[None] ** -power) @ axes.T
