"""Covariates on top of any family."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, final

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._data.columns import Categorical, Origin, as_covariate
from relsub_jax._data.faults import covariate_faults
from relsub_jax._families.base import AbstractDistribution, Family
from relsub_jax._families.curve import Curve, Link, as_ages, as_probabilities, plain
from relsub_jax._families.parameters import as_float, check_value
from relsub_jax._model import coding
from relsub_jax._model.shape_by import shape_name, with_levels
from relsub_jax._model.stress import STRESS_LAWS
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.errors import DataError

Covariates: TypeAlias = Mapping[str, Any]


class AbstractRegression(eqx.Module):
    """What `AFT` and `PH` share."""

    baseline: AbstractDistribution
    _values: tuple[Any, ...]
    _terms: tuple[str, ...] = eqx.field(static=True)
    _reference: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _origin: tuple[tuple[str, float], ...] = eqx.field(static=True)
    _stress: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    _shape_by: str | None = eqx.field(static=True, default=None)
    _link: ClassVar[Link]

    def __init__(
        self,
        baseline: AbstractDistribution,
        coefficients: Mapping[str, float] | None = None,
        *,
        reference: Mapping[str, str] | None = None,
        origin: Mapping[str, float] | None = None,
        stress: Mapping[str, str] | None = None,
        shape_by: str | None = None,
    ) -> None:
        if not isinstance(baseline, AbstractDistribution):
            raise TypeError(f"The baseline must be a family such as Weibull(), not {baseline!r}.")
        mappings = {"coefficients": coefficients, "reference": reference, "origin": origin, "stress": stress}
        for name, given in mappings.items():
            if not isinstance(given, Mapping | None):
                raise TypeError(f"`{name}` must map names to values, not be {given!r:.60}.")
        coefficients = {name: value for name, value in (coefficients or {}).items() if value is not None}
        for name, value in (*coefficients.items(), *(origin or {}).items()):
            check_value(name, "real", value)
        self.baseline = baseline
        self._terms, self._values = tuple(coefficients), tuple(map(as_float, coefficients.values()))
        self._reference = tuple((name, str(level)) for name, level in (reference or {}).items())
        self._origin = tuple((name, float(value)) for name, value in (origin or {}).items())
        self._stress, self._shape_by = tuple((stress or {}).items()), shape_by

    def __check_init__(self) -> None:
        if unknown := [law for law in self.stress.values() if law not in STRESS_LAWS]:
            raise DataError(f"Unknown life-stress law {unknown[0]!r}. Choose from {', '.join(STRESS_LAWS)}.")
        if not isinstance(self._shape_by, str | None):
            raise TypeError(f"`shape_by` takes the name of a covariate, not {self._shape_by!r:.60}.")
        if (
            self._shape_by is not None
            and getattr(self.baseline, shape := shape_name(self.baseline._family)) is not None
        ):
            raise DataError(f"`shape_by` gives each level its own {shape}. To fix one, name it as '{shape}[level]'.")
        for name, value in self._shapes.items():
            check_value(name, "positive", value)

    @property
    def stress(self) -> dict[str, str]:
        """For covariates that are stresses, the life-stress law."""
        return dict(self._stress)

    @property
    def shape_by(self) -> str | None:
        """The covariate whose levels each have a shape of their own."""
        return self._shape_by

    @property
    def coefficients(self) -> dict[str, Any]:
        """The given coefficients, by name."""
        return dict(zip(self._terms, self._values, strict=True))

    @property
    def reference(self) -> dict[str, str]:
        """For covariates with labels, the level at which the baseline holds."""
        return dict(self._reference)

    @property
    def origin(self) -> dict[str, float]:
        """For numeric covariates, the value at which the baseline holds, where that is not 0."""
        return dict(self._origin)

    def survival(self, t: ArrayLike, *, covariates: Covariates) -> Any:
        """The probability of surviving to each age `t`. The covariates' values broadcast against the ages."""
        return self._curve(covariates)[0].values(Curve.survival, as_ages(t, "t"))

    def hazard(self, t: ArrayLike, *, covariates: Covariates) -> Any:
        """The failure rate at each age `t`, per unit of time."""
        return self._curve(covariates)[0].values(Curve.hazard, as_ages(t, "t"))

    def quantile(self, p: ArrayLike, *, covariates: Covariates) -> Any:
        """The age by which each fraction `p` has failed."""
        return self._curve(covariates)[0].values(Curve.quantile, as_probabilities(p))

    def mean(self, *, covariates: Covariates) -> Any:
        """The mean life, which may be infinite."""
        return plain(self._curve(covariates)[0].mean(np.zeros(())))

    def __repr__(self) -> str:
        given = "".join(f", {name}={value!r}" for name, value in self._arguments.items() if value)
        return f"{type(self).__name__}({self.baseline!r}{given})"

    @property
    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("coefficients", "reference", "origin", "stress", "shape_by")}

    @property
    def _shapes(self) -> dict[str, Any]:
        """Those of the coefficients that are a level's shape."""
        prefix = self._shape_by and f"{shape_name(self.baseline._family)}["
        return {name: value for name, value in self.coefficients.items() if prefix and name.startswith(prefix)}

    @property
    def _levels(self) -> tuple[str, ...]:
        return tuple(name.partition("[")[2][:-1] for name in self._shapes)

    @property
    def _family(self) -> Family:
        return with_levels(self.baseline._family, self._levels) if self._shapes else self.baseline._family

    @property
    def _given(self) -> dict[str, Any]:
        """The family's parameters, each with its value or None, and then the coefficients."""
        return (
            dict.fromkeys(self._family.names)
            | {k: v for k, v in self.baseline._given.items() if v is not None}
            | self.coefficients
        )

    def _working(self, traced: bool = False) -> list[Array]:
        return self._family.working(self._given, self if self._shapes else self.baseline, traced)

    def _completed(self, scheme: coding.Coding, levels: tuple[str, ...]) -> coding.Coding:
        """A coding with the stresses, and with the levels that set the shape."""
        numeric = [covariate.name for covariate in scheme if covariate.levels is None]
        if unknown := [name for name in self.stress if name not in numeric]:
            raise DataError(f"`stress` names {unknown[0]!r}, which is not among the numeric covariates {numeric}.")
        scheme = tuple(covariate._replace(stress=self.stress.get(covariate.name)) for covariate in scheme)
        return (*scheme, coding.Covariate(self._shape_by, levels, sets_shape=True)) if self._shape_by else scheme

    @property
    def _coding(self) -> coding.Coding:
        if not (terms := [term for term in self._terms if term not in self._shapes]):
            raise DataError(f"{self!r} has no coefficients. Give them, or fit it first.")
        return self._completed(coding.coding_of_terms(terms, self.reference), self._levels)

    def _curve(self, covariates: Covariates) -> tuple[Curve, np.ndarray]:
        """The law at these covariates, and their design matrix with the coefficients along its last axis."""
        scheme = self._coding
        if not hasattr(covariates, "keys") and not hasattr(covariates, "columns"):
            raise DataError(f"Give covariates= with a value for each of {coding.names(scheme)}.")
        wanted = [name for name in coding.names(scheme) if name in covariates]
        codes = coding.encode(scheme, {name: as_column(name, covariates[name]) for name in wanted})
        shapes = [np.shape(covariates[name]) for name in wanted]
        if len(set(shapes) - {(), (1,)}) > 1:
            raise DataError(f"The covariates {wanted} have the shapes {shapes}. Give one value each, or equally many.")
        codes, shape = tuple(np.broadcast_arrays(*codes)), np.broadcast_shapes(*shapes)
        matrix = np.transpose(coding.design(coding.widths(scheme), codes)) - coding.origins(scheme, self.origin)
        matrix, coefficients = matrix.reshape(*shape, -1), self.coefficients
        eta = matrix @ np.array([coefficients[term] for term in coding.terms(scheme)], dtype=float)
        level = codes[-1].reshape(shape) if self._shape_by else None
        return Curve(self._family, np.array(self._working()), self._link, eta, level), matrix


def as_column(name: str, values: Any) -> np.ndarray | Categorical:
    label = f"covariate {name!r}"
    column = as_covariate(values if np.ndim(values) else [values], label, Origin())
    if any(fault.rows.any() for fault in covariate_faults(column, label)):
        raise DataError(f"The {label} has a missing or infinite value. Fill it in.")
    return column if isinstance(column, Categorical) else column.astype(float)


@final
class AFT(AbstractRegression):
    """Accelerated failure time: life is the baseline's life times ``exp(x . coefficients)``.

    A fit uses all of the data's covariates. A number has one coefficient, under its own name. A column of labels has
    one for each level but its reference, named like ``"site[B]"``.

    Parameters
    ----------
    baseline : AbstractDistribution
        Any family, with any parameters fixed.
    coefficients : mapping, optional
        Coefficients to hold fixed.
    reference : mapping, optional
        The reference level of covariates with labels. The default is the first in sorted order.
    origin : mapping, optional
        Values to subtract from numeric covariates, so that the baseline is the life there instead of at 0.
    stress : mapping, optional
        For an accelerated test, the life-stress law of some numeric covariates: ``"arrhenius"`` for degrees Celsius or
        ``"arrhenius_kelvin"``, whose coefficient is the activation energy in eV, or ``"power"``, whose coefficient is
        the power. Predictions and `origin` take the stress itself.
    shape_by : str, optional
        A covariate, with labels or a few numbers, whose every level has its own shape or sigma. These are named like
        ``"shape[B]"``, and stand among the `coefficients`.

    Examples
    --------
    >>> from relsub_jax import Exponential
    >>> law = AFT(Exponential(rate=0.01), {"heat": -0.05}, origin={"heat": 20})
    >>> round(law.mean(covariates={"heat": 40}), 2)
    36.79
    """

    _link: ClassVar[Link] = "AFT"
    if TYPE_CHECKING:
        # Type checkers would otherwise make up a constructor from the fields.
        __init__ = AbstractRegression.__init__


@final
class PH(AbstractRegression):
    """Proportional hazards: the hazard is the baseline's times ``exp(x . coefficients)``. The arguments are `AFT`'s.

    Examples
    --------
    >>> from relsub_jax import Exponential
    >>> law = PH(Exponential(rate=0.01), {"site[B]": 0.6931}, reference={"site": "A"})
    >>> law.hazard(5, covariates={"site": ["A", "B"]}).round(4).tolist()
    [0.01, 0.02]
    """

    _link: ClassVar[Link] = "PH"
    if TYPE_CHECKING:
        __init__ = AbstractRegression.__init__


Distribution: TypeAlias = AbstractDistribution | AbstractRegression


def with_baseline(law: Distribution, baseline: AbstractDistribution, **changes: Any) -> Distribution:
    """The same model on another baseline, and with any other arguments changed."""
    if not isinstance(law, AbstractRegression):
        return baseline
    return type(law)(baseline, **law._arguments | changes)


def with_free(law: Distribution, names: Collection[str]) -> Distribution:
    """The law with some of its parameters left to be estimated."""
    baseline, coefficients = baseline_of(law), law.coefficients if isinstance(law, AbstractRegression) else {}
    values = [None if name in names else getattr(baseline, name) for name in baseline._family.names]
    kept = {name: value for name, value in coefficients.items() if name not in names}
    return with_baseline(law, baseline._family.build(values), coefficients=kept)


def baseline_of(distribution: Any) -> AbstractDistribution:
    if isinstance(distribution, AbstractRegression):
        return distribution.baseline
    if isinstance(distribution, AbstractDistribution):
        return distribution
    call = f"{distribution.__name__}()" if isinstance(distribution, type) else "Weibull()"
    raise TypeError(f"Expected a distribution such as {call}, not {distribution!r:.60}.")
