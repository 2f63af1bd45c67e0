"""Newton's method with a trust region. It reports how it ended, and raises nothing."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from relsub_jax._engine.derivatives import Derivatives
from relsub_jax._families.traits import Traits
from relsub_jax._runtime.arrays import Array, namespace, select, while_loop

FLAT = 1e-4
"""A curvature below this, a standard error above 100 in a logarithm, means that the data do not fix a direction."""


class Status(IntEnum):
    """How an estimate ended. Those up to `SINGULAR` are maxima. Users of `fit_arrays` see the numbers."""

    REGULAR = 0
    BOUNDARY = 1
    SPIKE = 2
    SINGULAR = 3
    RAN_OFF = 4
    UNFINISHED = 5
    NOT_FINITE = 6
    EMPTY_PILOT = 7
    EMPTY_SUBSAMPLE = 8
    TOO_MANY_FAILURES = 9
    NO_FAILURES = 10
    INVALID_DATA = 11


def is_maximum(status: Array) -> Array:
    """Say whether a climb ended at a maximum of any kind: regular, on a boundary, a spike or flat."""
    return status <= Status.SINGULAR


def is_answer(status: Array, traits: Traits) -> Array:
    """Say whether a climb ended somewhere that a fit of a family with these traits may report."""
    return is_maximum(status) if traits.may_end_on_edge else status == Status.REGULAR


class Solution(NamedTuple):
    """Where a climb ended."""

    theta: Float[Array, " p"]
    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    """This and the information are from before any last, small step."""
    information: Float[Array, "p p"]
    status: Int[Array, ""]

    def unless(self, condition: Bool[Array, ""] | bool, status: Status) -> "Solution":
        """The same, but with another status if a condition holds."""
        return self._replace(status=namespace(self, condition).where(condition, status, self.status).astype(np.int64))


def unsolved(theta: Float[Array, " p"], status: Status = Status.UNFINISHED) -> Solution:
    return Solution(theta, np.array(-np.inf), np.zeros(len(theta)), np.eye(len(theta)), np.array(status, np.int64))


class Stopping(NamedTuple):
    tolerance: float = 1e-4
    """The last step, which is taken unchecked, is at most this. The error left is about its square."""
    max_steps: int = 150


class _Proposal(NamedTuple):
    step: Float[Array, " p"]
    gain: Float[Array, ""]
    """As the quadratic approximation predicts it."""
    clipped: Bool[Array, ""]
    """Whether the trust region cut the step short."""
    status: Int[Array, ""]
    """Of the point from which the step starts."""


class _State(NamedTuple):
    theta: Float[Array, " p"]
    at: Derivatives
    proposal: _Proposal
    radius: Float[Array, ""]
    steps: Int[Array, ""]


def _propose(at: Derivatives, radius: Array, tolerance: float) -> _Proposal:
    xp = namespace(at)
    curvature, axes = xp.linalg.eigh(at.information)
    slope, steepest = at.gradient @ axes, xp.abs(curvature).max()
    newton = slope / xp.maximum(xp.abs(curvature), 1e-15 * steepest + 1e-300)
    flat = FLAT + 1e-13 * steepest
    # Each principal direction is cut to the radius by itself, so a flat one does not hold the others back.
    step = xp.minimum(xp.maximum(newton, -radius), radius)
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
    return _Proposal(axes @ step, slope @ step - curvature @ step**2 / 2, size > radius, status)


def _advance(state: _State, trial: Derivatives, tolerance: float, limits: Array | float) -> _State:
    """Take the proposed step or refuse it, given the derivatives where it leads, and propose the next."""
    xp, (step, gain, clipped, _) = namespace(state, trial), state.proposal
    rise, noise = trial.value - state.at.value, 1e-11 * xp.abs(trial.value)
    finite = xp.isfinite(trial.value + trial.gradient.sum() + trial.information.sum())
    # A gain too small to measure is taken on trust.
    accepted = finite & (rise >= -noise - xp.where(gain < 1e-7, 1e-5, 0.0))
    theta, at = select(accepted, (state.theta + step, trial), (state.theta, state.at))
    grown = xp.where(clipped & (rise > gain / 2), 2 * state.radius, state.radius)
    radius = xp.where(accepted, grown, xp.minimum(state.radius, xp.abs(step).max()) / 4)
    proposal = _propose(at, radius, tolerance)
    status = xp.where((xp.abs(theta) > limits).any(), Status.RAN_OFF, proposal.status)
    status = xp.where(at.value > -xp.inf, status, Status.NOT_FINITE).astype(np.int64)
    return _State(theta, at, proposal._replace(status=status), radius, state.steps + 1)


def newton(
    evaluate: Callable[[Array], Derivatives], start: Float[Array, " p"], stopping: Stopping, limits: Array | float
) -> Solution:
    """Maximise a function from a start. It has run off once a coordinate is beyond its limit."""

    def go_on(state: _State) -> Array:
        unfinished = state.proposal.status == Status.UNFINISHED
        return unfinished & (state.steps <= stopping.max_steps) & (state.radius > 1e-12)

    def step(state: _State) -> _State:
        return _advance(state, evaluate(state.theta + state.proposal.step), stopping.tolerance, limits)

    still = np.zeros(len(start))
    nowhere = Derivatives(np.array(-np.inf), still, np.outer(still, still))
    stay = _Proposal(still, np.array(0.0), np.array(False), np.array(Status.UNFINISHED, np.int64))
    with np.errstate(all="ignore"):
        theta, at, last, *_ = while_loop(go_on, step, _State(start, nowhere, stay, np.array(1.5), np.array(0)))
    theta, value = select(last.status == Status.REGULAR, (theta + last.step, at.value + last.gain), (theta, at.value))
    return Solution(theta, value, at.gradient, at.information, last.status)


def inverse(information: Float[Array, "p p"], power: float = 1.0, floor: float = 1e-300) -> Float[Array, "p p"]:
    """A negative power of a symmetric matrix, with its eigenvalues made positive."""
    xp = namespace(information)
    curvature, axes = xp.linalg.eigh(xp.where(xp.isfinite(information), information, 0.0))
    return (axes * xp.maximum(xp.abs(curvature), floor)[None] ** -power) @ axes.T
