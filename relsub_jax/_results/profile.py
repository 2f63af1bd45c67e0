"""Likelihood-ratio intervals, from the exact likelihood or a digest that is as good.

A quantity is held at a value by solving for one coordinate, so one routine serves parameters and quantiles alike.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relsub_jax._engine.derivatives import Derivatives
from relsub_jax._engine.newton import Status, Stopping, inverse, newton
from relsub_jax._results.fitted_likelihood import FittedLikelihood
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.errors import FitError
from relsub_jax._runtime.progress import doing

Quantity = Callable[[Array], tuple[float, np.ndarray]]
"""From a point in the solver's coordinates, to a value on an unbounded scale and its gradient."""

_UNSETTLED = "The profile likelihood did not settle. Use the default intervals, or a simpler family."
_MOST_MEASURES = 5000
"""For each parameter. It keeps a profile that will not settle from taking many minutes to say so."""
_MOST_MISSES = 20
_FAR = 100.0
"""A logarithm that moves this far without enough loss of likelihood has no bound."""


class _Held(NamedTuple):
    """The best point at which a quantity has some value."""

    theta: Array
    loglik: float
    slope: float


class Profile:
    def __init__(self, likelihood: FittedLikelihood) -> None:
        self._likelihood, self._model, self._top = likelihood.rows, likelihood.model, likelihood.top

    @doing("profiling the likelihood")
    @np.errstate(all="ignore")
    def bounds(self, quantity: Quantity, z: float, is_logarithm: bool = True) -> tuple[float, float]:
        """Where the signed root of the deviance reaches -z and z."""

        calls = itertools.count()

        def measure(theta: Array) -> tuple[float, np.ndarray]:
            if next(calls) > _MOST_MEASURES * len(theta):
                raise FitError(_UNSETTLED)
            return quantity(theta)

        middle, gradient = measure(self._top.theta)
        if not (np.isfinite(middle) and gradient.any()):
            return middle, middle
        towards = inverse(self._top.information) @ gradient
        error = np.sqrt(gradient @ towards)
        far = _FAR * (1.0 if is_logarithm else 10 * error)
        lower, upper = (self._bound(measure, middle, side * z, error, towards / error**2, far) for side in (-1, 1))
        return lower, upper

    def _bound(
        self, measure: Quantity, middle: float, z: float, error: float, towards: np.ndarray, far: float
    ) -> float:
        """Newton's method on the root of the deviance, by distance from the estimate, moving out from the inside."""
        side, z = np.sign(z), abs(z)
        inside, outside, theta, misses = 0.0, np.inf, self._top.theta, 0
        distance = first = min(z * error, far / 100)
        for _ in range(100):
            start = theta + (inside == 0) * side * distance * towards
            if (held := self._hold(measure, middle + side * distance, start, z)) is None:
                if (misses := misses + 1) > _MOST_MISSES:
                    break
                distance = (inside + distance) / 2
                continue
            root = np.sqrt(2 * max(self._top.value - held.loglik, 0.0))
            aim = distance + (z - root) * root / (-side * held.slope)
            if abs(root - z) < 1e-3 and abs(aim - distance) < 0.01 * distance:
                return middle + side * aim
            if root < z:
                inside, theta = distance, held.theta
            else:
                outside = distance
            if inside >= far:
                return side * np.inf
            reach = min(outside, 2 * inside + first)
            distance = aim if inside < aim < reach else reach if reach < outside else (inside + outside) / 2
        raise FitError(_UNSETTLED)

    def _hold(self, measure: Quantity, target: float, start: Array, z: float) -> _Held | None:
        # An age can reach any value through a scale, but not always through a shape.
        pull, form = np.abs(measure(start)[1]), self._model.form
        family = form.family
        scales = [at for at, power in enumerate(family.time_powers) if power and family.kinds[at] != "threshold"]
        timed = np.where(np.isin(form.positions, scales), pull, 0.0)
        solved = np.argmax(timed if timed.max() > 1e-6 * pull.max() else pull)
        along, across = np.eye(len(start))[solved], np.delete(np.eye(len(start)), solved, axis=1)
        seen = []

        def evaluate(offset: Array) -> Derivatives:
            theta = start + across @ offset
            for _ in range(25):
                value, gradient = measure(theta)
                if not 1e-12 * (1 + abs(target)) < abs(value - target) < np.inf:
                    break
                theta = theta + along * np.clip((target - value) / gradient[solved], -5, 5)
            if not abs(value - target) <= 1e-9 * (1 + abs(target)):
                return Derivatives(np.array(np.nan), offset, np.eye(len(offset)))
            sums = self._likelihood.derivatives(self._model, theta)
            tangent = across - np.outer(along, gradient @ across) / gradient[solved]
            slope = sums.gradient[solved] / gradient[solved]
            bending = np.reshape([(measure(theta + 1e-6 * t)[1] - gradient) / 1e-6 for t in tangent.T], tangent.T.shape)
            information = tangent.T @ sums.information @ tangent + slope * bending @ tangent
            if np.isfinite(sums.value):
                seen.append(_Held(theta, float(sums.value), slope))
            return Derivatives(sums.value, tangent.T @ sums.gradient, (information + information.T) / 2)

        if not across.size:
            evaluate(np.zeros(0))
            return seen[0] if seen else None
        best = newton(evaluate, np.zeros(len(start) - 1), Stopping(1e-5, 60), np.inf)
        # A climb that did not settle still shows a value to be inside the bounds, if it got high enough.
        if best.status > Status.SINGULAR and not 2 * (self._top.value - best.value) < z * z:
            return None
        return max(seen, key=lambda held: held.loglik)._replace(loglik=float(best.value))
