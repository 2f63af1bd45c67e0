"""Covariates on top of any family."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, final

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._data import checks
from relsub_jax._data.columns import Categorical, Origin, as_covariate
from relsub_jax._distributions import coding
from relsub_jax._distributions.base import AbstractDistribution
from relsub_jax._distributions.curve import Curve, Link, as_ages, as_probabilities, plain
from relsub_jax._distributions.parameters import as_float, check_value
from relsub_jax._errors import DataError

Covariates: TypeAlias = Mapping[str, Any]


class AbstractRegression(eqx.Module):
    """What `AFT` and `PH` share."""

    baseline: AbstractDistribution
    _values: tuple[Any, ...]
    _terms: tuple[str, ...] = eqx.field(static=True)
    _reference: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _origin: tuple[tuple[str, float], ...] = eqx.field(static=True)
    _link: ClassVar[Link]

    def __init__(
        self,
        baseline: AbstractDistribution,
        coefficients: Mapping[str, float] | None = None,
        *,
        reference: Mapping[str, str] | None = None,
        origin: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(baseline, AbstractDistribution):
            raise TypeError(f"The baseline must be a family such as Weibull(), not {baseline!r}.")
        for name, given in {"coefficients": coefficients, "reference": reference, "origin": origin}.items():
            if not isinstance(given, Mapping | None):
                raise TypeError(f"`{name}` must map names to values, not be {given!r:.60}.")
        coefficients = {name: value for name, value in (coefficients or {}).items() if value is not None}
        for name, value in (*coefficients.items(), *(origin or {}).items()):
            check_value(name, "real", value)
        self.baseline = baseline
        self._terms, self._values = tuple(coefficients), tuple(map(as_float, coefficients.values()))
        self._reference = tuple((name, str(level)) for name, level in (reference or {}).items())
        self._origin = tuple((name, float(value)) for name, value in (origin or {}).items())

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
        given = {"coefficients": self.coefficients, "reference": self.reference, "origin": self.origin}
        return f"{type(self).__name__}({self.baseline!r}{''.join(f', {k}={v}' for k, v in given.items() if v)})"

    @property
    def _coding(self) -> coding.Coding:
        if not self._terms:
            raise DataError(f"{self!r} has no coefficients. Give them, or fit it first.")
        return coding.coding_of_terms(self._terms, self.reference)

    def _curve(self, covariates: Covariates) -> tuple[Curve, np.ndarray]:
        """The law at these covariates, and their design matrix with the coefficients along its last axis."""
        scheme = self._coding
        if not hasattr(covariates, "keys") and not hasattr(covariates, "columns"):
            raise DataError(f"Give covariates= with a value for each of {[c.name for c in scheme]}.")
        wanted = [covariate.name for covariate in scheme if covariate.name in covariates]
        codes = coding.encode(scheme, {name: as_column(name, covariates[name]) for name in wanted})
        shapes = [np.shape(covariates[name]) for name in wanted]
        if len(set(shapes) - {(), (1,)}) > 1:
            raise DataError(f"The covariates {wanted} have the shapes {shapes}. Give one value each, or equally many.")
        terms = coding.terms(scheme)
        matrix = np.transpose(coding.design(coding.widths(scheme), np.broadcast_arrays(*codes)))
        matrix = (matrix - [self.origin.get(term, 0.0) for term in terms]).reshape(*np.broadcast_shapes(*shapes), -1)
        eta = matrix @ np.array([self.coefficients[term] for term in terms], dtype=float)
        return Curve(self.baseline._family, np.array(self.baseline._working()), self._link, eta), matrix


def as_column(name: str, values: Any) -> np.ndarray | Categorical:
    label = f"covariate {name!r}"
    column = as_covariate(values if np.ndim(values) else [values], label, Origin())
    if any(fault.rows.any() for fault in checks.covariate_faults(column, label)):
        raise DataError(f"The {label} has a missing or infinite value. Fill it in.")
    return column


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
    arguments = {"coefficients": law.coefficients, "reference": law.reference, "origin": law.origin}
    return type(law)(baseline, **arguments | changes)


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
