"""A law's cumulative hazard, hazard, quantiles and mean on the host, each with its gradient.

All come from one small compiled kernel for each family, so a summary compiles once whatever it asks for.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from relsub_jax._families.ages_and_fractions import float_if_scalar
from relsub_jax._families.family import Family
from relsub_jax._families.roots import invert
from relsub_jax._runtime.arrays import Array, pick
from relsub_jax._runtime.errors import DataError
from relsub_jax._runtime.kernels import kernel

Index = tuple[Any, ...] | None
"""Of some elements of an array, or None for all."""

_BLOCK = 512
_CELLS_AT_ONCE = 2**13
FAR = 690.0
"""The greatest log age: a little short of overflow."""
_PANEL_HAZARDS = np.concatenate([np.geomspace(1e-14, 1e-2, 13), np.geomspace(0.03, 700, 20)])


class Sloped(NamedTuple):
    """Values, with their gradients along a last axis. `Curve.n_slopes` says what they are taken by."""

    value: np.ndarray
    gradient: np.ndarray


class CurvePoint(NamedTuple):
    """A law at some log ages."""

    cumulative: Sloped
    """The cumulative hazard."""
    log_hazard: Sloped
    slope: np.ndarray
    """The derivative of the cumulative hazard by log age."""


@functools.cache
def _gauss_legendre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(12)


@kernel
def _hazards_with_slopes(law: Any, working: Array, log_t: Array, eta: Array | None, level: Array | None) -> Array:
    """Stack the cumulative hazard and the log hazard. The last axis has the value, and then its derivatives.

    They are by each working parameter, by the linear predictor `eta` if there is one, and lastly by log age.
    """
    n_working = len(working)
    size = n_working + 1 if eta is None else n_working + 2

    def both(shift: jax.Array) -> jax.Array:
        of_units = () if eta is None else (eta + shift[n_working], level)
        return jnp.stack(law.hazards(list(working + shift[:n_working]), log_t + shift[-1], *of_units))

    def along(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(both, (jnp.zeros(size),), (direction,))

    value, slopes = jax.vmap(along, out_axes=(None, -1))(jnp.eye(size))
    return jnp.concatenate([value[..., None], slopes], axis=-1)


def curve_point(
    law: Any,
    working: np.ndarray,
    log_t: np.ndarray,
    is_age_zero: np.ndarray,
    eta: np.ndarray | None = None,
    level: np.ndarray | None = None,
) -> CurvePoint:
    """Evaluate a law at finite log ages, in blocks of one length so that its kernel is compiled only once.

    `law` is a static pytree with the method ``hazards(working, log_t)``, which also takes `eta` and `level` if `eta`
    is given. Those two have the shape of the ages.
    """
    n_blocks = max(math.ceil(log_t.size / _BLOCK), 1)
    columns = jax.tree.map(lambda column: np.resize(column, (n_blocks, _BLOCK)), (log_t, eta, level))
    blocks = [_hazards_with_slopes(law, working, *pick(columns, block)) for block in range(n_blocks)]
    stacked = np.concatenate(blocks, axis=1)[:, : log_t.size]
    cumulative, log_hazard = stacked.reshape(2, *log_t.shape, stacked.shape[-1])
    slope = cumulative[..., -1]
    cumulative = np.where(is_age_zero[..., None], 0.0, cumulative)
    return CurvePoint(
        Sloped(cumulative[..., 0], cumulative[..., 1:-1]),
        Sloped(log_hazard[..., 0], log_hazard[..., 1:-1]),
        slope,
    )


class Curve(abc.ABC):
    """One law, or an array of laws that broadcasts against the ages. All that follows from a law comes from `at`."""

    @abc.abstractmethod
    def at(self, log_t: np.ndarray) -> CurvePoint:
        """Evaluate the law at some log ages, which may be infinite."""

    @property
    @abc.abstractmethod
    def n_slopes(self) -> int:
        """The number of quantities by which a gradient is taken, such as the family's working parameters."""

    @abc.abstractmethod
    def moved(self, change: np.ndarray) -> "Curve":
        """Give a single law after a change in those quantities."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of laws."""
        return ()

    @property
    def identities(self) -> tuple[np.ndarray, ...]:
        """Arrays of that shape, in which two elements are all equal only if their laws are the same."""
        return ()

    def element(self, shape: tuple[int, ...], index: Index) -> "Curve":
        """Give the laws for some elements of a result of this shape."""
        return self

    def in_blocks(self, function: Callable[..., Sequence[Any]], *arguments: np.ndarray) -> Sequence[Any]:
        """Elementwise results, a few thousand at a time, since each takes many times its size to work out.

        The function takes the arguments of `element`, as a pair, and then those elements of the other arguments.
        """
        shapes = [self.shape, *(argument.shape for argument in arguments)]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise DataError(f"Arguments of the shapes {[s for s in shapes if s]} do not broadcast together.") from None
        if (size := math.prod(shape)) <= _CELLS_AT_ONCE:
            return function((shape, None), *arguments)
        results: list[np.ndarray] = []
        for at in range(0, size, _CELLS_AT_ONCE):
            index = np.unravel_index(np.arange(at, min(at + _CELLS_AT_ONCE, size)), shape)
            parts = function((shape, index), *(np.broadcast_to(argument, shape)[index] for argument in arguments))
            results = results or [np.empty(shape) for _ in parts]
            for result, part in zip(results, parts, strict=True):
                result[index] = part
        return results

    def values(self, function: Callable[["Curve", np.ndarray], np.ndarray], argument: np.ndarray) -> Any:
        """One elementwise result, worked out in blocks."""
        return float_if_scalar(self.in_blocks(lambda index, own: [function(self.element(*index), own)], argument)[0])

    def survival(self, t: np.ndarray) -> np.ndarray:
        return np.exp(-self.cumulative(t).value)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return np.exp(self.log_quantile(p).value)

    @np.errstate(all="ignore")
    def log_rise(self, first: np.ndarray, last: np.ndarray) -> Sloped:
        """The logarithm of the cumulative hazard from one age to another, which is 0 if the second is not later."""
        after = self.cumulative(np.maximum(first, last))
        before = self.cumulative(first) if first.any() else Sloped(np.zeros(()), np.zeros(()))
        rise = np.maximum(after.value - before.value, 0.0)
        return Sloped(np.log(rise), (after.gradient - before.gradient) / rise[..., None])

    @np.errstate(divide="ignore")
    def cumulative(self, t: np.ndarray) -> Sloped:
        return self.at(np.log(t))[0]

    @np.errstate(all="ignore")
    def log_hazard(self, t: np.ndarray) -> Sloped:
        value, gradient = self.at(np.log(t))[1]
        if (t == 0).any():
            # At age 0 the hazard is the limit of a power of age: 0, a constant or infinite.
            rise = self.at(np.array(-FAR / 2))[1].value - value
            value = np.where((t == 0) & (np.abs(rise) > 1e-9), -np.sign(rise) * np.inf, value)
        return Sloped(value, gradient)

    def hazard(self, t: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(self.log_hazard(t).value)

    def _reach(self, target: np.ndarray) -> np.ndarray:
        def curve(age: Array) -> tuple[Array, Array]:
            cumulative, _, slope = self.at(np.asarray(age))
            return cumulative.value, slope

        zeros = np.zeros(np.broadcast_shapes(target.shape, self.shape))
        return np.asarray(invert(curve, target, zeros - FAR, zeros + FAR, zeros))

    @np.errstate(all="ignore")
    def log_quantile(self, p: np.ndarray) -> Sloped:
        age = self._reach(-np.log1p(-p))
        cumulative, _, slope = self.at(age)
        value = np.where((p == 0) | (age < 1 - FAR), -np.inf, np.where((p == 1) | (age > FAR - 1), np.inf, age))
        return Sloped(value, np.where(np.isfinite(value)[..., None], -cumulative.gradient / slope[..., None], 0.0))

    @np.errstate(all="ignore")
    def quantile_margin(self, p: np.ndarray) -> Sloped:
        """Positive where the quantile is finite: the log of the last cumulative hazard over the one to reach."""
        value, gradient = self.cumulative(np.full(p.shape, np.inf))
        bounded = (value < 40)[..., None]
        return Sloped(np.log(value / -np.log1p(-p)), np.where(bounded, gradient / value[..., None], 0.0))

    @np.errstate(all="ignore")
    def mean_margin(self) -> Sloped:
        """Positive where the mean is finite: the log of the power of age by which survival finally falls."""
        age = self._reach(_PANEL_HAZARDS[-1])
        cumulative, (value, gradient), _ = self.at(age)
        never = cumulative.value < 40
        gradient = np.where((never | (value + age > 3))[..., None], 0.0, gradient)
        return Sloped(np.where(never & (value + age < -5), -np.inf, value + age - 1e-9), gradient)

    def mean(self, given: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(self.log_mean(given).value)

    def log_mean(self, given: np.ndarray) -> Sloped:
        """The logarithm of the mean life that remains at each age `given`."""
        given, *identities = np.broadcast_arrays(given, *self.identities)
        triples = np.reshape([given, *identities], (1 + len(identities), -1)).T
        cases, first, back = np.unique(triples, return_index=True, return_inverse=True, axis=0)
        places = (np.unravel_index(at, given.shape) for at in first)
        rows = [self.element(given.shape, place)._integrate(given[place].item()) for place in places]
        out = np.reshape(rows, (len(cases), self.n_slopes + 1))[back.ravel()].reshape(*given.shape, -1)
        return Sloped(out[..., 0], out[..., 1:])

    @np.errstate(all="ignore")
    def _integrate(self, given: float) -> np.ndarray:
        """Adaptive Gauss-Legendre quadrature in log age, between quantiles, with a power law for the far tail."""
        if self.mean_margin().value <= 0:
            return np.array([np.inf, *np.zeros(self.n_slopes)])
        first = self.cumulative(np.array(given))
        edges = np.maximum.accumulate(self._reach(first.value + _PANEL_HAZARDS))
        edges = np.concatenate([[np.log(given) if given else edges[0] - 40], edges])
        shift = np.nanmax(edges - self.at(edges)[0].value + first.value)

        def integrand(age: np.ndarray) -> np.ndarray:
            value, gradient = self.at(age)[0]
            height = np.exp(age - value + first.value - shift)[..., None]
            return np.where(height > 0, height * np.concatenate([height**0, first.gradient - gradient], axis=-1), 0.0)

        def rule(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            (nodes, weights), half = _gauss_legendre(), (right - left)[:, None] / 2
            return half * np.einsum("j,ijk->ik", weights, integrand(left[:, None] + half * (1 + nodes)))

        _, log_hazard, power = self.at(edges[-1])
        total = integrand(edges[-1]) / (power - 1)
        total[1:] -= total[0] * log_hazard.gradient * power / (power - 1)
        left, right = edges[:-1], edges[1:]
        coarse = rule(left, right)
        for depth in range(12):
            middle = (left + right) / 2
            left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
            fine = rule(left, right)
            change = fine[:, 0].reshape(2, -1).sum(axis=0) - coarse[:, 0]
            rough = np.tile(np.abs(change) > 1e-12 * (total[0] + fine[:, 0].sum()), 2) & (depth < 11)
            total += fine[~rough].sum(axis=0)
            left, right, coarse = left[rough], right[rough], fine[rough]
            if not rough.any():
                break
        return np.array([np.log(total[0]) + shift, *(total[1:] / total[0])])


@dataclass(frozen=True)
class FamilyCurve(Curve):
    """One member of a family. Its gradients are by the working parameters."""

    family: Family
    working: np.ndarray

    def at(self, log_t: np.ndarray) -> CurvePoint:
        log_t = np.asarray(log_t)
        return curve_point(self.family, self.working, np.asarray(np.clip(log_t, -FAR, FAR)), np.isneginf(log_t))

    @property
    def n_slopes(self) -> int:
        return len(self.working)

    def moved(self, change: np.ndarray) -> "FamilyCurve":
        return replace(self, working=self.working + change)
