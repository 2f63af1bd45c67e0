"""The base of every lifetime family."""

import abc
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._families import parameters
from relsub_jax._families.curve import Curve, as_ages, as_probabilities, plain
from relsub_jax._families.elementary import guarded_log
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._runtime.arrays import Array, is_traced, require_float64
from relsub_jax._runtime.errors import DataError

Working = Sequence[Array]
"""A family's parameters on their working scales, in the order of their declaration."""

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

    _several_maxima: ClassVar[bool] = True
    """Whether the likelihood may have several maxima. Of a user's family we must assume so."""
    _steepness: ClassVar[dict[int, tuple[int, int]]] = {}
    """For a location in log age: the position of the parameter, and its power, that sets the slope there."""
    _log_shape_limits: ClassVar[dict[int, float]] = {}
    """For a shape, by position: the logarithm beyond which the solver has run off."""
    _gain_by_chance: ClassVar[float | None] = None
    """For a mixture: the gain in log-likelihood over a Weibull that about one Weibull sample in 50 gives it."""
    _relabelling: ClassVar[np.ndarray | None] = None
    """For two parts that may change places: the matrix that swaps them. The first must have the smaller scale."""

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
        return plain(self._curve().mean(np.zeros(())))

    def __check_init__(self) -> None:
        family = self._family
        for name, kind in zip(family.names, family.kinds, strict=True):
            parameters.check_value(name, kind, getattr(self, name))

    def __repr__(self) -> str:
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        shown = [f"{k}={v:.6g}" if isinstance(v, float) else f"{k}={v!r}" for k, v in given.items() if v is not None]
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _family(self) -> "Family":
        fields = dataclasses.fields(self)
        return _family(type(self), tuple((f.name, getattr(self, f.name)) for f in fields if f.metadata.get("static")))

    @property
    def _given(self) -> dict[str, Any]:
        """Each parameter's value, or None."""
        return {name: getattr(self, name) for name in self._family.names}

    def _working(self, traced: bool = False) -> list[Array]:
        return self._family.working(self._given, self, traced)

    def _curve(self) -> Curve:
        return Curve(self._family, np.array(self._working()))

    def _evaluate(self, t: Any) -> Any:
        """The cumulative hazard: in NumPy for plain numbers, and in `jnp` under a trace."""
        if not is_traced((self, t)):
            return self._curve().values(lambda curve, t: curve.cumulative(t).value, as_ages(t, "t"))
        working, t = self._working(traced=True), jnp.asarray(t, float)
        return jnp.where(t == 0, 0.0, self._cumulative(working, jnp.log(jnp.where(t == 0, 1.0, t))))

    # The engine calls the hooks below on a blank instance. Built-in families override them to stay in logarithms.

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        family = self._family
        natural = [parameters.to_natural(kind, w) for kind, w in zip(family.kinds, working, strict=True)]
        return family.build(natural).cumulative_hazard(jnp.exp(log_t))

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        """The cumulative hazard and the log hazard, which share most of their work."""
        cumulative, slope = jax.jvp(lambda age: self._cumulative(working, age), (log_t,), (jnp.ones_like(log_t),))
        return cumulative, guarded_log(slope) - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        """For each parameter, its working values in several starts, the most promising first.

        `given` has the working value of each fixed parameter.
        """
        rng, index, starts = np.random.default_rng(0), np.arange(_SCATTERED_STARTS), []
        for kind in self._family.kinds:
            lateness = np.where(index < 2, 1.0 - index, rng.uniform(-0.5, 1.0, len(index)))
            age = sample.typical + lateness * (sample.log_scale(1.0) - sample.typical)
            # In every other start, a positive number may be an age or a rate that was not declared as one.
            disguised = (kind == "positive") & (index >= 2) & (index % 2 == 1)
            power = np.where(disguised, rng.integers(-1, 2, len(index)), parameters.TIME_POWER.get(kind, 0))
            starts.append(power * age + (index >= 2) * rng.normal(size=len(index)))
        return starts

    def _times_hazard(self, working: Working, log_factor: Array) -> Working | None:
        """The member whose hazard is this one's times a factor, if the family has one."""
        return None

    def _cautions(self, estimates: Mapping[str, float]) -> list[str]:
        """Warnings on a regular fit with these estimates."""
        return []


class AbstractBuiltIn(AbstractDistribution):
    """A family that is written in the logarithm of age, through the hooks."""

    _several_maxima: ClassVar[bool] = False

    def cumulative_hazard(self, t: Any) -> Any:
        """Minus the logarithm of the survival function, at each age `t`."""
        return self._evaluate(t)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """A family without parameter values. There is one object for each, so it is a cheap key for compiled code."""

    cls: type[AbstractDistribution]
    constants: tuple[tuple[str, Any], ...]
    names: tuple[str, ...]
    kinds: tuple[str, ...]

    def build(self, values: Sequence[Any]) -> AbstractDistribution:
        """An instance, without the checks of its constructor."""
        law = object.__new__(self.cls)
        for name, value in (*self.constants, *zip(self.names, values, strict=True)):
            object.__setattr__(law, name, value)
        return law

    @functools.cached_property
    def blank(self) -> AbstractDistribution:
        return self.build([None] * len(self.names))

    @property
    def steepness(self) -> dict[int, tuple[int, int]]:
        return self.cls._steepness

    @property
    def log_shape_limits(self) -> dict[int, float]:
        return self.cls._log_shape_limits

    def working(self, given: Mapping[str, Any], law: object, traced: bool) -> list[Array]:
        """From a law's values, which must all be given."""
        if traced:
            require_float64(f"Under jax.jit, jax.grad or jax.vmap, {self.cls.__name__}")
        if missing := [name for name in self.names if given.get(name) is None]:
            raise DataError(f"{law!r} has no value for {', '.join(missing)}. Give every parameter, or fit it first.")
        values = ((jnp if traced else np).asarray(given[name], dtype=float) for name in self.names)
        return [parameters.to_working(kind, value) for kind, value in zip(self.kinds, values, strict=True)]

    def at_level(self, working: Working, level: Array | None) -> Working:
        """The parameters that the hooks take, for rows at these levels of a covariate that sets the shape."""
        return working

    def hazards(self, working: Working, log_t: Array, level: Array | None = None) -> tuple[Array, Array]:
        return self.blank._hazards(self.at_level(working, level), log_t)

    def starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        return self.blank._starts(sample, given)

    def times_hazard(self, working: Working, log_factor: Array) -> Working | None:
        return self.blank._times_hazard(working, log_factor)

    def stretched(self, working: Working, log_factor: Array) -> list[Array]:
        """The member whose lives are this one's times a factor, provided that `can_stretch`."""
        return [parameters.stretched(kind, w, log_factor) for kind, w in zip(self.kinds, working, strict=True)]

    @functools.cached_property
    def can_stretch(self) -> bool:
        """Whether the declared units of the parameters hold. A user's declaration is tried, not trusted."""
        if issubclass(self.cls, AbstractBuiltIn):
            return True
        working, ages = np.linspace(-0.3, 0.4, len(self.names)), np.array([0.2, 0.9, 1.7])
        before = Curve(self, working).cumulative(ages).value
        after = Curve(self, np.array(self.stretched(list(working), np.log(3)))).cumulative(3 * ages).value
        return bool((before > 0).any() and np.allclose(before, after, rtol=1e-9, atol=0))

    def __reduce__(self) -> tuple[Any, ...]:
        return _family, (self.cls, self.constants)


@functools.cache
def _family(cls: type[AbstractDistribution], constants: tuple[tuple[str, Any], ...]) -> Family:
    fields = [field for field in dataclasses.fields(cls) if not field.metadata.get("static")]
    if not fields:
        raise TypeError(f"{cls.__name__} has no parameters. Declare each as `name: float | None = parameter(kind)`.")
    kinds = tuple(field.metadata.get("kind", "positive") for field in fields)
    return Family(cls, constants, tuple(field.name for field in fields), kinds)
