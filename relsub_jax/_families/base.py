"""The base of every lifetime family."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._families import parameters
from relsub_jax._families.ages_and_fractions import as_ages, as_probabilities, float_if_scalar
from relsub_jax._families.curve import Curve, FamilyCurve
from relsub_jax._families.elementary import guarded_log
from relsub_jax._families.family import Family, Parameter, Working, family_of
from relsub_jax._families.probing import probed_traits
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._families.traits import Traits
from relsub_jax._runtime.arrays import Array, is_traced

_SCATTERED_STARTS = 48


class AbstractDistribution(eqx.Module):
    """A family of lifetime distributions. Subclass it to add your own.

    A parameter that is given is held fixed, and one that is left out is estimated. With all given, the object is a
    law. A subclass declares its parameters with `parameter` and writes `cumulative_hazard` in `jax.numpy`.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from relsub_jax import parameter
    >>> class Lomax(AbstractDistribution):
    ...     shape: float | None = parameter("positive")
    ...     scale: float | None = parameter("time")
    ...
    ...     def cumulative_hazard(self, t):
    ...         return self.shape * jnp.log1p(t / self.scale)
    >>> round(Lomax(shape=2, scale=100).quantile(0.75), 6)
    100.0
    """

    @abc.abstractmethod
    def cumulative_hazard(self, t: Any) -> Any:
        """Minus the logarithm of the survival function, elementwise at the ages `t`."""

    def survival(self, t: ArrayLike) -> Any:
        """The probability of surviving to each age `t`."""
        if is_traced((self, t)):
            return jnp.exp(-self._evaluate(t))
        return self._curve().values(Curve.survival, as_ages(t, "t"))

    def hazard(self, t: ArrayLike) -> Any:
        """The failure rate at each age `t`, per unit of time."""
        if is_traced((self, t)):
            return jnp.exp(self._hazards(self._working(traced=True), jnp.log(jnp.asarray(t, float)))[1])
        return self._curve().values(Curve.hazard, as_ages(t, "t"))

    def quantile(self, p: ArrayLike) -> Any:
        """The age by which each fraction `p` has failed; infinite if that many never do."""
        return self._curve().values(Curve.quantile, as_probabilities(p))

    def mean(self) -> float:
        """The mean life, which may be infinite."""
        return float_if_scalar(self._curve().mean(np.zeros(())))

    def __check_init__(self) -> None:
        family = self._family
        for name, kind in zip(family.names, family.kinds, strict=True):
            parameters.check_value(name, kind, getattr(self, name))

    def __repr__(self) -> str:
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        shown = [f"{k}={v:.6g}" if isinstance(v, float) else f"{k}={v!r}" for k, v in given.items() if v is not None]
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _family(self) -> Family:
        fields = dataclasses.fields(self)
        return family_of(type(self), tuple((f.name, getattr(self, f.name)) for f in fields if f.metadata.get("static")))

    @property
    def _given(self) -> dict[str, Any]:
        """Each parameter's value, or None."""
        return {name: getattr(self, name) for name in self._family.names}

    def _working(self, traced: bool = False) -> list[Array]:
        return self._family.working(self._given, self, traced)

    def _curve(self) -> Curve:
        return FamilyCurve(self._family, np.array(self._working()))

    def _evaluate(self, t: Any) -> Any:
        """The cumulative hazard: in NumPy for plain numbers, and in `jnp` under a trace."""
        if not is_traced((self, t)):
            return self._curve().values(lambda curve, t: curve.cumulative(t).value, as_ages(t, "t"))
        working, t = self._working(traced=True), jnp.asarray(t, float)
        return jnp.where(t == 0, 0.0, self._cumulative(working, jnp.log(jnp.where(t == 0, 1.0, t))))

    # The engine calls the hooks below on a blank instance. Built-in families override them to stay in logarithms.

    def _find_traits(self) -> Traits:
        """Say what the family is. The answer is kept in `Family.traits`."""
        return probed_traits(self._family)

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        """Give the cumulative hazard at some log ages, from the user's own formula."""
        family = self._family

        def formula(log_age: Array, *values: Array) -> Array:
            natural = [parameters.to_natural(kind, value) for kind, value in zip(family.kinds, values, strict=True)]
            return family.build(natural).cumulative_hazard(jnp.exp(log_age))

        # With covariates each unit may have its own parameters, and the user's formula may expect single numbers.
        if any(np.ndim(value) for value in working):
            return jnp.vectorize(formula)(*jnp.broadcast_arrays(log_t, *working))
        return formula(log_t, *working)

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        """The cumulative hazard and the log hazard, which share most of their work."""
        cumulative, slope = jax.jvp(lambda age: self._cumulative(working, age), (log_t,), (jnp.ones_like(log_t),))
        return cumulative, guarded_log(slope) - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        """For each parameter, its working values in several starts, the most promising first.

        `given` has the working value of each fixed parameter.
        """
        family = self._family
        rng = np.random.default_rng(0)
        index = np.arange(_SCATTERED_STARTS)
        is_scattered = index >= 2
        starts = []
        for kind, time_power in zip(family.kinds, family.time_powers, strict=True):
            # An age starts between the typical failure and the mean life that a constant hazard would give.
            lateness = np.where(is_scattered, rng.uniform(-0.5, 1.0, len(index)), 1.0 - index)
            age = sample.typical + lateness * (sample.log_scale(1.0) - sample.typical)
            # Unless trials have shown the units, every other start takes a positive number for an age or a rate.
            may_be_disguised = kind == "positive" and not family.traits.can_stretch
            is_disguised = may_be_disguised & is_scattered & (index % 2 == 1)
            power = np.where(is_disguised, rng.integers(-1, 2, len(index)), time_power)
            starts.append(power * age + np.where(is_scattered, rng.normal(size=len(index)), 0.0))
        return starts

    def _cautions(self, estimates: Mapping[Parameter, float]) -> list[str]:
        """Warnings on a regular fit with these estimates."""
        return []


class AbstractBuiltIn(AbstractDistribution):
    """A family that is written in the logarithm of age, through the hooks."""

    _traits: ClassVar[Traits]

    def _find_traits(self) -> Traits:
        return self._traits

    def cumulative_hazard(self, t: Any) -> Any:
        """Minus the logarithm of the survival function, at each age `t`."""
        return self._evaluate(t)
