"""The methods that a user chooses among."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias, final

import jax

from relsub_jax._runtime.errors import DataError


def whole_number(name: str, value: Any, least: int) -> int:
    """Accept 1e6 and NumPy integers too."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not least <= float(value) < 2**64 or value % 1:
        raise DataError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def _one_of(name: str, value: Any, options: tuple[Any, ...]) -> None:
    if value not in options:
        raise DataError(f"`{name}` must be one of {', '.join(map(repr, options))}, not {value!r}.")


@final
@dataclass(frozen=True)
class Full:
    """The exact maximum-likelihood estimate (MLE). It does not depend on the seed.

    Examples
    --------
    >>> from relsub_jax import Exponential, Lifetimes, fit
    >>> round(fit(Lifetimes([2, 3, 5], failed=[1, 1, 0]), Exponential(), method=Full()).params["rate"], 9)
    0.2
    """


@final
@dataclass(frozen=True)
class Uniform:
    """Fit `r` units, drawn with equal probabilities and with replacement. This is the baseline that the others beat.

    In a regression on labels the probabilities are not equal: some draws are set aside so that no level is lost.

    Examples
    --------
    >>> Uniform(r=1e4)
    Uniform(r=10000)
    """

    r: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "r", whole_number("r", self.r, 2))


@dataclass(frozen=True)
class AbstractOptimal:
    """What `RDS` and `RDCS` share."""

    r: int
    r0: int = 400
    xi: float = 0.1
    criterion: Literal["L", "A", "invariant"] = "L"
    pilot: Literal["stratified", "uniform"] = "stratified"
    control_variate: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "r", whole_number("r", self.r, 2))
        object.__setattr__(self, "r0", whole_number("r0", self.r0, 2))
        if not isinstance(self.xi, numbers.Real) or not 0 <= float(self.xi) <= 1:
            raise DataError(f"`xi`, the share of uniform draws, must be from 0 to 1, not {self.xi!r}.")
        _one_of("criterion", self.criterion, ("L", "A", "invariant"))
        _one_of("pilot", self.pilot, ("stratified", "uniform"))
        _one_of("control_variate", self.control_variate, (False, True))
        object.__setattr__(self, "xi", float(self.xi))
        object.__setattr__(self, "control_variate", bool(self.control_variate))


@final
@dataclass(frozen=True)
class RDS(AbstractOptimal):
    """Optimal subsampling of all units (Ruan et al., Algorithm 1), for data with many failures.

    Parameters
    ----------
    r : int
        The number of draws.
    r0 : int
        The size of the pilot, whose estimate sets the probabilities.
    xi : float
        The share of the uniform distribution in the probabilities, which keeps the weights bounded.
    criterion : {"L", "A", "invariant"}
        The norm of a unit's score to which its probability is proportional: in the natural parameters; after
        multiplying by the inverse information; or in standard errors, which no choice of units affects.
    pilot : {"stratified", "uniform"}
        Half failures and half survivors, or the paper's equal probabilities.
    control_variate : bool
        Correct the subsample by the whole data's exact gradient at the pilot, which costs almost nothing.

    Examples
    --------
    >>> RDS(r=1000, control_variate=True).r0
    400
    """


@final
@dataclass(frozen=True)
class RDCS(AbstractOptimal):
    """Keep every failure and subsample the survivors (Ruan et al., Algorithm 2), for data with few failures.

    The arguments are those of `RDS`. `r` includes the rows of failures, so it must exceed their number.

    Examples
    --------
    >>> RDCS(r=3000, r0=500).xi
    0.1
    """


@final
@dataclass(frozen=True)
class Auto:
    """Come within `tolerance` standard errors (root mean square) of the MLE, at the least cost.

    Small data are fitted exactly. Large data are read once, into a `Digest`, and the fit on that is held to a tenth of
    the tolerance. Covariates with many values have no digest: there a subsample gives the start and the curvature, and
    a few exact passes the estimate and its errors. Either way it measures its own error, and goes on while that is too
    great. It depends on no seed.

    Examples
    --------
    >>> Auto()
    Auto(tolerance=0.1)
    """

    tolerance: float = 0.1

    def __post_init__(self) -> None:
        if not isinstance(self.tolerance, numbers.Real) or not 0 < float(self.tolerance) < float("inf"):
            raise DataError(f"`tolerance` must be a positive number, not {self.tolerance!r}. For none, use Full().")
        object.__setattr__(self, "tolerance", float(self.tolerance))


Method: TypeAlias = Auto | Full | Uniform | RDS | RDCS
METHODS = (Auto, Full, Uniform, RDS, RDCS)


def check_method(method: Any) -> None:
    if not isinstance(method, METHODS):
        raise TypeError(f"Expected a method, such as Auto(), Full() or RDCS(r=3000), not {method!r:.60}.")


# A subsampling method as the estimators take it.

SMALL = 2**16
"""Up to this many rows, `Auto` is exact."""


def _static(default: Any) -> Any:
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    """A pytree whose leaves a study may vary without compiling again. The names are those of `RDS`."""

    r: int
    xi: float
    slots: int = _static(0)
    """The room for the subsample: at least `r`."""
    r0: int = _static(0)
    """0 for uniform subsampling, which has no pilot."""
    keeps_failures: bool = _static(False)
    criterion: str = _static("L")
    pilot: str = _static("uniform")
    control_variate: bool = _static(False)


def plan_of(method: Uniform | AbstractOptimal) -> Plan:
    if isinstance(method, Uniform):
        return Plan(method.r, 1.0, slots=method.r)
    plan = Plan(method.r, method.xi, slots=method.r, r0=method.r0, keeps_failures=isinstance(method, RDCS))
    return replace(plan, criterion=method.criterion, pilot=method.pilot, control_variate=method.control_variate)
