"""Likelihood-ratio intervals, from the exact likelihood or a digest that is as good.

A quantity is held at a value by solving for one coordinate, so one routine serves parameters and quantiles alike.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relsub_jax._arrays import Array
from relsub_jax._digest.quadrature import Quadrature, ever_finer
from relsub_jax._distributions.coding import Coding
from relsub_jax._distributions.parameters import TIME_POWER
from relsub_jax._distributions.regression import Distribution
from relsub_jax._engine.likelihood import Derivatives
from relsub_jax._engine.model import Model
from relsub_jax._engine.newton import Solution, Status, Stopping, inverse, newton
from relsub_jax._errors import DataError, FitError
from relsub_jax._methods.choices import Auto
from relsub_jax._methods.problem import at_law, conditioned
from relsub_jax._methods.starts import calibrate
from relsub_jax._progress import doing
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.population import ChunkPopulation
from relsub_jax._sources.source import Source

Quantity = Callable[[Array], tuple[float, np.ndarray]]
"""From a step in the free working parameters, to a value on an unbounded scale and its gradient."""

_FAR = 100.0
"""A logarithm that moves this far without enough loss of likelihood has no bound."""


class _Held(NamedTuple):
    """The best point at which a quantity has some value."""

    theta: Array
    loglik: float
    slope: float


@doing("profiling the likelihood")
@np.errstate(all="ignore")
def _climbed(
    source: Source, scheme: Coding, model: Model, values: Array
) -> tuple[Quadrature | ChunkPopulation, Model, Solution]:
    """The cheapest likelihood that is accurate, the model scaled to it, and its maximum nearest to working `values`."""
    digest = source.digest_if_large([name for name, _ in scheme])
    for points in () if digest is None else ever_finer(digest, scheme):
        scaled = calibrate(model, points.rows)
        top = points.solve(scaled, scaled.coordinates(values))
        if points.error(scaled, top).within(Auto().tolerance):
            return points, scaled, top
    if not source.has_rows:
        raise DataError("The digest is too coarse for this law. Give `profile` the data that it was made from.")
    population = ChunkPopulation(source, scheme)
    scaled = calibrate(model, population.typical_rows(model))
    return population, scaled, population.solve(scaled, scaled.coordinates(values))


class Profile:
    def __init__(
        self, data: Data, law: Distribution, names: list[str], census: tuple[int, int], slack: np.ndarray
    ) -> None:
        """`slack` is how far the exact maximum may lie from the law, if these are the data that were fitted."""
        plain, self._fitted, scheme = at_law(law, names)
        source = open_source(data, f"profile {law!r}")
        if (found := (int(source.census.units), int(source.census.failed_units))) != census:
            raise DataError(
                f"`profile` has {found[0]:,} units and {found[1]:,} failures, but the fit had {census[0]:,} and "
                f"{census[1]:,}. Give the data that were fitted."
            )
        values = plain.given.copy()
        values[plain.form.positions] = self._fitted
        # A subsample's estimate is first taken to the exact maximum.
        model = replace(plain, form=conditioned(plain.form))
        self._likelihood, self._model, self._top = _climbed(source, scheme, model, values)
        if self._top.status != Status.REGULAR:
            raise FitError("The exact likelihood has no regular maximum near this fit. Fit again with Full().")
        if (np.abs(self._model.working(self._top.theta) - self._fitted) > slack).any():
            raise DataError("The maximum for `profile` is far from this fit. Give the data that were fitted.")

    @doing("profiling the likelihood")
    @np.errstate(all="ignore")
    def bounds(self, quantity: Quantity, z: float, is_logarithm: bool = True) -> tuple[float, float]:
        """Where the signed root of the deviance reaches -z and z."""

        def measure(theta: Array) -> tuple[float, np.ndarray]:
            value, gradient = quantity(self._model.working(theta) - self._fitted)
            return value, gradient @ self._model.jacobian(theta)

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
        inside, outside, theta = 0.0, np.inf, self._top.theta
        distance = first = min(z * error, far / 100)
        for _ in range(100):
            held = self._hold(measure, middle + side * distance, theta + (inside == 0) * side * distance * towards)
            if held is None:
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
        raise FitError("The profile likelihood did not settle. Use the default intervals, or a simpler family.")

    def _hold(self, measure: Quantity, target: float, start: Array) -> _Held | None:
        # An age can reach any value through a scale, but not always through a shape.
        pull, kinds = np.abs(measure(start)[1]), self._model.form.kinds
        timed = pull * np.array([kind in TIME_POWER for kind in kinds])
        solved = np.argmax(timed if timed.max() > 1e-6 * pull.max() else pull)
        along, across = np.eye(len(start))[solved], np.delete(np.eye(len(start)), solved, axis=1)
        seen = []

        def evaluate(offset: Array) -> Derivatives:
            theta = start + across @ offset
            for _ in range(50):
                value, gradient = measure(theta)
                if not abs(value - target) > 1e-12 * (1 + abs(target)):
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
        return (
            max(seen, key=lambda held: held.loglik)._replace(loglik=float(best.value))
            if best.status <= Status.SINGULAR
            else None
        )
