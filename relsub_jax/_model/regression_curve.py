"""A model's curves on the host, at given covariates, with their gradients by the model's free parameters."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from relsub_jax._families.curve import FAR, Curve, CurvePoint, FamilyCurve, Index, Sloped, curve_point
from relsub_jax._families.family import Family, Working
from relsub_jax._model.coordinates import Model
from relsub_jax._model.links import Link, UnitLaws
from relsub_jax._runtime.arrays import Array, complex_step_jacobian


@jax.tree_util.register_static
@dataclass(frozen=True)
class LinkedFamily:
    """A family under a link, as the kernel of a curve takes it."""

    family: Family
    link: Link

    def laws(self, working: Working, eta: Array, level: Array | None) -> UnitLaws:
        return UnitLaws.of(self.family, working, self.link, eta, level)

    def hazards(self, working: Working, log_t: Array, eta: Array, level: Array | None) -> tuple[Array, Array]:
        return self.laws(working, eta, level).hazards(log_t)


@dataclass(frozen=True)
class RegressionCurve(Curve):
    """The laws of units at some covariates. Gradients are by the baseline's working parameters, and then by `eta`."""

    linked: LinkedFamily
    working: np.ndarray
    eta: np.ndarray
    """Each unit's linear predictor."""
    level: np.ndarray | None
    """Each unit's level of the covariate that sets the shape, if one does."""

    def at(self, log_t: np.ndarray) -> CurvePoint:
        log_t, eta = np.broadcast_arrays(log_t, self.eta)
        level = None if self.level is None else np.broadcast_to(self.level, log_t.shape)
        # It is the age on the baseline's clock that must not overflow.
        clock = eta if self.linked.link.stretches_time else 0.0
        finite = np.asarray(np.clip(log_t, clock - FAR, clock + FAR))
        return curve_point(self.linked, self.working, finite, np.isneginf(log_t), eta, level)

    @property
    def n_slopes(self) -> int:
        return len(self.working) + 1

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.eta)

    @property
    def identities(self) -> tuple[np.ndarray, ...]:
        return (self.eta,) if self.level is None else (self.eta, self.level)

    def element(self, shape: tuple[int, ...], index: Index) -> "RegressionCurve":
        if index is None:
            return self
        eta, level = jax.tree.map(lambda values: np.broadcast_to(values, shape)[index], (self.eta, self.level))
        return replace(self, eta=eta, level=level)

    def moved(self, change: np.ndarray) -> Curve:
        """Move in a straight line in the unit's own parameters, which do not depend on any covariate's origin."""
        family = self.linked.family
        if not self.linked.link.absorbing_positions(family):
            return replace(self, working=self.working + change[:-1], eta=self.eta + change[-1])

        def own_parameters(point: Array) -> Array:
            return np.array(self.linked.laws(list(point[:-1]), point[-1], self.level).absorbed().working)

        here = np.append(self.working, self.eta)
        own_change = complex_step_jacobian(own_parameters, here) @ change
        return FamilyCurve(family.base, np.asarray(own_parameters(here) + own_change))

    def log_threshold(self) -> Sloped:
        """A link that stretches time stretches the baseline's threshold too."""
        of_baseline = FamilyCurve(self.linked.family, self.working).log_threshold()
        if not self.linked.link.stretches_time:
            return Sloped(of_baseline.value, np.append(of_baseline.gradient, 0.0))
        return Sloped(of_baseline.value + self.eta, np.append(of_baseline.gradient, 1.0))

    def log_mean(self, given: np.ndarray) -> Sloped:
        """Where the covariates only stretch time, one integral gives the mean life of all new units."""
        lives_are_multiples = self.linked.link.stretches_time and self.level is None and not given.any()
        if not (lives_are_multiples and self.shape):
            return super().log_mean(given)
        of_baseline = replace(self, eta=np.zeros(())).log_mean(given)
        value = of_baseline.value + self.eta
        return Sloped(value, np.broadcast_to(of_baseline.gradient, (*value.shape, self.n_slopes)))


class CurveJacobian(NamedTuple):
    """The derivatives, by a model's free parameters, of the quantities by which a curve takes its gradients."""

    of_baseline: Float[np.ndarray, "working free_base"]
    of_predictor: Float[np.ndarray, "... free_coefficients"] | None = None
    """There is a row for each unit, or None if there are no covariates."""

    def chain(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a curve's gradients into gradients by the free parameters."""
        if self.of_predictor is None:
            return _combine(gradient, self.of_baseline)
        by_coefficients = gradient[..., -1:] * self.of_predictor
        return np.concatenate([_combine(gradient[..., :-1], self.of_baseline), by_coefficients], axis=-1)

    def change(self, step: np.ndarray) -> np.ndarray:
        """Turn a step in the free parameters into the change that a single unit's `Curve.moved` takes."""
        n_free_base = self.of_baseline.shape[1]
        in_baseline = self.of_baseline @ step[:n_free_base]
        if self.of_predictor is None:
            return in_baseline
        return np.append(in_baseline, self.of_predictor @ step[n_free_base:])

    def element(self, shape: tuple[int, ...], index: Index) -> "CurveJacobian":
        """Give the derivatives for some elements of a result of this shape."""
        if self.of_predictor is None or index is None:
            return self
        whole = np.broadcast_to(self.of_predictor, (*shape, self.of_predictor.shape[-1]))
        return self._replace(of_predictor=whole[index])


def _combine(gradient: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Multiply by a Jacobian, leaving out the fixed parameters, whose slopes may be NaN at the edge of their range."""
    is_free = jacobian.any(axis=1)
    return gradient[..., is_free] @ jacobian[is_free]


def model_curve(model: Model, theta: Array, codes: tuple[np.ndarray, ...]) -> tuple[Curve, CurveJacobian]:
    """Give the curve of units with these codes, which all have one shape, and its derivatives by `theta`."""
    form = model.form
    working = np.array(model.baseline(theta))
    of_baseline = np.zeros((form.n_base, 0))
    if form.n_free_base:
        of_baseline = complex_step_jacobian(lambda point: np.array(model.baseline(point)), theta[: form.n_free_base])
    if form.link is None:
        return FamilyCurve(form.family, working), CurveJacobian(of_baseline)

    shape = codes[0].shape
    eta, matrix = model.linear_predictor(theta, tuple(np.reshape(own, math.prod(shape)) for own in codes))
    assert eta is not None and matrix is not None
    level = model.shape_level(codes)
    curve = RegressionCurve(
        LinkedFamily(form.family, form.link),
        working,
        np.reshape(eta, shape),
        None if level is None else np.asarray(level),
    )
    return curve, CurveJacobian(of_baseline, np.reshape(matrix.T, (*shape, len(matrix))))
