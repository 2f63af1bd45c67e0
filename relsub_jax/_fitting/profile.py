"""Likelihood-ratio intervals, from the exact likelihood.

The work is done in standard errors about the MLE, where the likelihood is nearly a round bowl. A quantity is held at a
value by eliminating the coordinate along which it changes, so one routine serves parameters and quantiles alike.
"""

from collections.abc import Callable

import numpy as np

from relsub_jax._compat import float64
from relsub_jax._distributions.regression import Distribution
from relsub_jax._engine.newton import Status, inverse, maximise
from relsub_jax._engine.passes import Sums
from relsub_jax._errors import DataError, FitError
from relsub_jax._fitting.problem import Data, at_law, open_source
from relsub_jax._flow import HOST
from relsub_jax._methods.search import goal

Quantity = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""From a step in the free working parameters, to a value on an unbounded scale and its gradient."""

_FAR = 200.0
"""A logarithm that moves this far with no loss of likelihood has no bound."""
_PRECISION = 1e-4
"""Of a bound, in standard errors."""


class Profile:
    def __init__(
        self, data: Data, law: Distribution, names: list[str], covariance: np.ndarray, census: tuple[int, int]
    ) -> None:
        self._model, self._fitted, scheme = at_law(law, names)
        with float64():
            self._source = open_source(data, law, call="profile")
        self._source.coding, units = scheme, self._source.census.units
        if (found := (int(units.sum()), int(units[0]))) != census:
            raise DataError(
                f"`profile` has {found[0]:,} units and {found[1]:,} failures, but the fit had {census[0]:,} and "
                f"{census[1]:,}. Give the data that were fitted."
            )
        errors = np.sqrt(np.diag(covariance))
        self._centre = np.zeros(len(names))
        self._root = errors[:, None] * inverse(covariance / np.outer(errors, errors), np, power=-0.5)
        # A subsample's estimate is first taken to the exact maximum.
        top = maximise(self._evaluate, goal(self._centre, 1e-4), np.inf, HOST)
        if top.status != Status.REGULAR:
            raise FitError("The exact likelihood has no regular maximum near this fit. Fit again with Full().")
        self._centre, self._top = self._root @ top.theta, top.value
        self._root = self._root @ inverse(top.information, np, power=0.5)

    def _evaluate(self, point: np.ndarray) -> Sums:
        with float64():
            sums = self._source.evaluate(self._model, self._fitted + self._centre + self._root @ point)
        return Sums(sums.value, self._root.T @ sums.gradient, self._root.T @ sums.information @ self._root)

    @np.errstate(all="ignore")
    def bounds(self, quantity: Quantity, z: float) -> tuple[float, float]:
        """Where the signed root of the deviance reaches -z and z."""

        def measure(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = quantity(self._centre + self._root @ point)
            return value, self._root.T @ gradient

        middle, gradient = measure(np.zeros(len(self._centre)))
        if not (np.isfinite(middle) and gradient.any()):
            return middle, middle
        return self._bound(measure, middle, -gradient, -z), self._bound(measure, middle, gradient, z)

    def _bound(self, measure: Quantity, middle: float, direction: np.ndarray, z: float) -> float:
        """Newton's method on the root of the deviance, by distance from the estimate, within a bracket."""
        error, side, z = float(np.linalg.norm(direction)), np.sign(z), abs(z)
        inside, outside, point, lost = 0.0, np.inf, np.zeros(len(direction)), False
        distance = min(z * error, 1.0)
        for _ in range(80):
            found = self._held(measure, middle + side * distance, point)
            root, slope = np.inf, 0.0
            if found is not None:
                root = np.sqrt(2 * max(self._top - found[1], 0.0))
                slope = -side * found[2] / root
                if abs(root - z) < _PRECISION and slope > 0:
                    return middle + side * (distance + (z - root) / slope)
                if root < z:
                    inside, point = distance, found[0]
            if root >= z:
                outside, lost = distance, found is None
            if inside >= _FAR or (outside - inside < 1e-6 * error and lost):
                return side * np.inf
            if outside - inside < 1e-6 * error:
                return middle + side * outside
            newton = distance + (z - root) / slope if slope > 0 else np.inf
            reach = min(outside, 2 * inside + min(error, 1.0))
            distance = newton if inside < newton < reach else reach if reach < outside else (inside + outside) / 2
        raise FitError("The profile likelihood did not settle. Use the default intervals, or a simpler family.")

    def _held(self, measure: Quantity, target: float, start: np.ndarray) -> tuple[np.ndarray, float, float] | None:
        """The best point at which the quantity has this value, the log-likelihood there, and its slope."""
        normal = measure(start)[1]
        if not np.isfinite(normal).all():
            return None
        basis = np.linalg.svd(normal[None])[2]
        along, across = basis[0], basis[1:].T
        last: dict[bytes, tuple[np.ndarray, float, float]] = {}

        def evaluate(offset: np.ndarray) -> Sums:
            point = start + across @ offset
            for _ in range(30):
                value, gradient = measure(point)
                if not abs(value - target) > 1e-11 * (1 + abs(target)):
                    break
                point = point + along * (target - value) / (gradient @ along)
            if not abs(value - target) <= 1e-9 * (1 + abs(target)):
                return Sums(np.float64(np.nan), offset, np.eye(len(offset)))
            sums = self._evaluate(point)
            tangent = across - np.outer(along, gradient @ across) / (gradient @ along)
            multiplier = sums.gradient @ along / (gradient @ along)
            bending = np.array([(measure(point + 1e-5 * t)[1] - gradient) / 1e-5 for t in tangent.T]).reshape(
                tangent.T.shape
            )
            information = tangent.T @ sums.information @ tangent + multiplier * bending @ tangent
            last[offset.tobytes()] = point, sums.value, multiplier
            return Sums(sums.value, tangent.T @ sums.gradient, (information + information.T) / 2)

        offset = np.zeros(across.shape[1])
        value = (
            maximise(evaluate, goal(offset, 3e-3, 60), np.inf, HOST).value if offset.size else evaluate(offset).value
        )
        if not np.isfinite(value):
            return None
        point, _, multiplier = max(last.values(), key=lambda entry: np.nan_to_num(entry[1], nan=-np.inf))
        return point, value, multiplier
