"""The base classes of every lifetime family, a user's or a built-in one.

`AbstractDistribution` has two faces. Users call its public methods, which a `Curve` answers. The fit calls its private
hooks through a `Family`, with the parameters on their working scales (see `parameters.py`). In the formulas of the
families, H is the cumulative hazard and h is the hazard.
"""

import abc
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._families import parameters
from relsub_jax._families.ages_and_fractions import as_ages, as_probabilities, float_if_scalar
from relsub_jax._families.curve import Curve, FamilyCurve
from relsub_jax._families.family import Family, Parameter, Working, family_of
from relsub_jax._families.probing import probed_traits
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._families.traits import Traits
from relsub_jax._families.user_formula import user_cumulative, user_hazards
from relsub_jax._runtime.arrays import Array, is_traced

_N_STARTS = 48
"""A user's family gets this many starts, since nothing is known of where its likelihood has its maximum.

The number was chosen by trial.
"""

_N_PLAIN_STARTS = 2
"""This many of the starts come first and have no random part."""


class Fallback(NamedTuple):
    """A family with one more parameter held fixed, to be fitted where the whole family has no maximum."""

    family: "AbstractDistribution"
    warning: str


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
        """Return minus the logarithm of the survival function, elementwise at the ages `t`."""

    def survival(self, t: ArrayLike) -> Any:
        """Return the probability of surviving to each age `t`."""
        if is_traced((self, t)):
            return jnp.exp(-self._evaluate(t))
        return self._curve().values(Curve.survival, as_ages(t, "t"))

    def hazard(self, t: ArrayLike) -> Any:
        """Return the failure rate at each age `t`, per unit of time."""
        if is_traced((self, t)):
            _, log_hazard = self._hazards(self._working(traced=True), jnp.log(jnp.asarray(t, float)))
            return jnp.exp(log_hazard)
        return self._curve().values(Curve.hazard, as_ages(t, "t"))

    def quantile(self, p: ArrayLike) -> Any:
        """Return the age by which each fraction `p` has failed. It is infinite if that many never do."""
        return self._curve().values(Curve.quantile, as_probabilities(p))

    def mean(self) -> float:
        """Return the mean life, which may be infinite."""
        return float_if_scalar(self._curve().mean(np.zeros(())))

    def __check_init__(self) -> None:
        family = self._family
        for name, kind in zip(family.names, family.kinds, strict=True):
            parameters.check_value(name, kind, getattr(self, name))

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, float):
                shown.append(f"{field.name}={value:.6g}")
            elif value is not None:
                shown.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _family(self) -> Family:
        """The family without the values of its parameters. Static fields are constants, and are part of it."""
        constants = tuple((name, getattr(self, name)) for name in _static_names(type(self)))
        return family_of(type(self), constants)

    @property
    def _given(self) -> dict[str, Any]:
        """Each parameter's value by name. It is None for a parameter that is left to be estimated."""
        return {name: getattr(self, name) for name in self._family.names}

    def _working(self, traced: bool = False) -> list[Array]:
        """Give the parameters on their working scales, or refuse if any has no value."""
        return self._family.working(self._given, self, traced)

    def _curve(self) -> Curve:
        """Give this law as a curve, from which predictions are read."""
        return FamilyCurve(self._family, np.array(self._working()))

    def _evaluate(self, t: Any) -> Any:
        """Give the cumulative hazard: in NumPy for plain numbers, and in `jax.numpy` under a trace."""
        if not is_traced((self, t)):
            return self._curve().values(lambda curve, t: curve.cumulative(t).value, as_ages(t, "t"))
        working = self._working(traced=True)
        t = jnp.asarray(t, float)
        # Age 0 is replaced before the logarithm is taken, or the gradient would be NaN there.
        is_age_zero = t == 0
        log_t = jnp.log(jnp.where(is_age_zero, 1.0, t))
        return jnp.where(is_age_zero, 0.0, self._cumulative(working, log_t))

    # `Family` calls the hooks below on a blank instance. Built-in families override them to stay in logarithms.

    def _find_traits(self) -> Traits:
        """Say what the family is. The answer is kept in `Family.traits`."""
        return probed_traits(self._family)

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        """Give the cumulative hazard at some log ages, from the user's own formula."""
        return user_cumulative(self._family, working, log_t)

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        """Give the cumulative hazard and the log hazard together, since they share most of their work."""
        return user_hazards(self._family, working, log_t)

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        """Give each parameter's working value in several starts, the most promising first.

        `given` has the working value of each fixed parameter, and None for the others.

        Of a user's family only the kinds of its parameters are known. Each start puts a parameter that is an age at
        some age of the sample, a rate at the reciprocal of one, and any other at the working value 0. All but the
        plain starts are then scattered at random, with a fixed seed.
        """
        family = self._family
        rng = np.random.default_rng(0)
        index = np.arange(_N_STARTS)
        is_scattered = index >= _N_PLAIN_STARTS
        starts = []
        for kind, time_power in zip(family.kinds, family.time_powers, strict=True):
            # A lateness of 0 is the typical failure, and one of 1 is the mean life that a constant hazard would give.
            # The first plain start has 1, and the second 0.
            lateness = np.where(is_scattered, rng.uniform(-0.5, 1.0, _N_STARTS), 1.0 - index)
            log_age = sample.typical + lateness * (sample.log_scale(1.0) - sample.typical)
            # Unless `probing.py` has found which parameters have a unit of time, every second start may take a positive
            # number for an age or a rate.
            has_unknown_time_power = kind == "positive" and not family.traits.can_stretch
            guesses_time_power = has_unknown_time_power & is_scattered & (index % 2 == 1)
            power = np.where(guesses_time_power, rng.integers(-1, 2, _N_STARTS), time_power)
            scatter = np.where(is_scattered, rng.normal(size=_N_STARTS), 0.0)
            starts.append(power * log_age + scatter)
        return starts

    def _cautions(self, estimates: Mapping[Parameter, float]) -> list[str]:
        """Give the warnings that a fit with these estimates needs, even though it has reached a proper maximum."""
        return []

    def _fallback(self, last: Mapping[str, float]) -> "Fallback | None":
        """Offer a way out, if the family knows why a climb that ended at these values found no maximum."""
        return None

    def _about_parameters(self) -> list[str]:
        """Give any notes that a summary needs to explain the parameters."""
        return []


@functools.cache
def _static_names(cls: Any) -> tuple[str, ...]:
    """Name the static fields of a family's class."""
    return tuple(field.name for field in dataclasses.fields(cls) if field.metadata.get("static"))


class AbstractBuiltIn(AbstractDistribution):
    """A built-in family. It states its traits, and writes its formulas in the hooks, in the logarithm of age.

    The public `cumulative_hazard` then follows from the hooks. In a user's family it is the other way round.
    """

    _traits: ClassVar[Traits]

    def _find_traits(self) -> Traits:
        return self._traits

    def cumulative_hazard(self, t: Any) -> Any:
        """Return minus the logarithm of the survival function, at each age `t`."""
        return self._evaluate(t)
