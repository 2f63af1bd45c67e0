"""The base of the families that are made of pieces: `Spline` and `Piecewise`.

The pieces meet at *knots*, which for `Piecewise` are called breaks. To the rest of the package, a knot is a parameter
that is always held fixed. Its age therefore reaches a kernel as a number, and only the number of knots is compiled in.
"""

import abc
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np

from relsub_jax._families.base import AbstractBuiltIn
from relsub_jax._families.family import Family, Parameter
from relsub_jax._families.observed_ages import SAME_AGE, ObservedAges
from relsub_jax._families.parameters import KNOT, as_float
from relsub_jax._runtime.arrays import is_traced
from relsub_jax._runtime.errors import DataError


class AbstractKnotted(AbstractBuiltIn):
    """A family whose number of parameters depends on its knots. Each parameter is read as an attribute."""

    _values: tuple[Any, ...]
    """Each parameter's value, or None if it is to be estimated. The knots are not among them."""
    _knots: tuple[float | None, ...] = eqx.field(static=True)
    """The knots' ages. They are all None until they have been placed among some data's failures."""

    _knot_word: ClassVar[str]
    """What users call a knot. Its plural is the constructor's first argument."""

    @staticmethod
    @abc.abstractmethod
    def _declared(n_knots: int) -> list[Parameter]:
        """List the parameters, other than the knots, of the family with this many knots."""

    @abc.abstractmethod
    def _check_against(self, observed: ObservedAges) -> None:
        """Raise `FitError` if the failures plainly cannot determine the parameters that are to be estimated."""

    def _placed_among(self, observed: ObservedAges) -> Self:
        """Give the same family with every knot at an age. Knots that were given stay where they are."""
        return self

    @property
    def _is_placed(self) -> bool:
        return None not in self._knots

    @property
    def _knot_ages(self) -> tuple[float, ...]:
        """The ages of the knots, once they are placed."""
        return tuple(age for age in self._knots if age is not None)

    @property
    def _family(self) -> Family:
        return knotted_family(type(self), len(self._knots))

    @property
    def _given(self) -> dict[str, Any]:
        return dict(zip(self._family.names, (*self._values, *self._knots), strict=True))

    def _values_from(self, given: Mapping[str, Any], n_knots: int) -> tuple[Any, ...]:
        """Put the constructor's keyword arguments in the order of the parameters, and refuse any other name."""
        names = [parameter.name for parameter in self._declared(n_knots)]
        for name in given:
            if name not in names:
                raise DataError(f"This {type(self).__name__} has no parameter {name!r}, only {', '.join(names)}.")
        return tuple(as_float(given.get(name)) for name in names)

    def __getattr__(self, name: str) -> Any:
        # A private name may be asked for before the fields are set, as when a pickle is opened.
        if name.startswith("_") or name not in self._given:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self._given[name]

    def __repr__(self) -> str:
        argument = f"{self._knot_word}s"
        knots = getattr(self, argument)
        if self._is_placed:
            knots = "[" + ", ".join(f"{age:.6g}" for age in knots) + "]"
        shown = [f"{argument}={knots}"]
        # The names go on to the knots, which have been shown already.
        for name, value in zip(self._family.names, self._values, strict=False):
            if value is not None:
                shown.append(f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


def rising_ages(name: str, values: Any) -> tuple[float, ...]:
    """Check the ages that a user gave as the argument `name`."""
    if is_traced(values):
        raise DataError(f"JAX cannot trace `{name}`. Give them as plain numbers.")
    ages = np.atleast_1d(np.asarray(values))
    if ages.ndim != 1 or ages.dtype.kind not in "iuf":
        raise DataError(f"`{name}` must be a list of ages, such as [100, 1000], not {values!r:.60}.")
    ages = ages.astype(float)
    if not ((ages > 0) & np.isfinite(ages)).all():
        raise DataError(
            f"`{name}` must be ages above 0, and finite, not {ages.tolist()!r:.80}. The first piece reaches back to "
            "age 0 and the last goes on for ever, so leave those two ends out."
        )
    if not (np.diff(ages) > SAME_AGE * ages[1:]).all():
        raise DataError(f"`{name}` must rise, with no age twice, unlike {ages.tolist()!r:.80}.")
    return tuple(ages.tolist())


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class KnottedFamily(Family):
    """The `Family` of an `AbstractKnotted` with some number of knots, which are its last parameters."""

    n_knots: int

    def build(self, values: Sequence[Any]) -> Any:
        # The constructor is skipped, because the values may be traced, and it would refuse such knots.
        law = object.__new__(self.cls)
        object.__setattr__(law, "_values", tuple(values[: -self.n_knots]))
        object.__setattr__(law, "_knots", tuple(values[-self.n_knots :]))
        return law

    def __reduce__(self) -> tuple[Any, ...]:
        return knotted_family, (self.cls, self.n_knots)


@functools.cache
def knotted_family(cls: Any, n_knots: int) -> Family:
    """Give the one `Family` of a subclass of `AbstractKnotted` with this many knots."""
    knots = numbered(cls._knot_word, KNOT, n_knots)
    return KnottedFamily(cls, (), (*cls._declared(n_knots), *knots), n_knots)


def numbered(field: str, kind: str, count: int) -> list[Parameter]:
    """Make a run of parameters, such as "rate1", "rate2" and "rate3"."""
    return [Parameter(field, kind, number=number) for number in range(1, count + 1)]
