"""A subsampling method as the estimators take it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import jax

from relsub_jax._engine.model import Form
from relsub_jax._engine.population import Census
from relsub_jax._methods.choices import RDCS, RDS, AbstractOptimal, Auto, Uniform

_MAX_PILOT = 2**17
_MAX_DRAWS = 2**19
_MIXTURE_PILOT = 2**14
_FEW_FAILURES = 2**14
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
    tolerance: float | None
    """If `Auto` chose the method, the error that the estimate is checked against."""
    slots: int = _static(0)
    """The room for the subsample: at least `r`."""
    r0: int = _static(0)
    """0 for uniform subsampling, which has no pilot."""
    keeps_failures: bool = _static(False)
    criterion: str = _static("L")
    pilot: str = _static("uniform")
    control_variate: bool = _static(False)


def plan_of(method: Uniform | AbstractOptimal, tolerance: float | None = None) -> Plan:
    if isinstance(method, Uniform):
        return Plan(method.r, 1.0, None, slots=method.r)
    plan = Plan(method.r, method.xi, tolerance, slots=method.r, r0=method.r0, keeps_failures=isinstance(method, RDCS))
    return replace(plan, criterion=method.criterion, pilot=method.pilot, control_variate=method.control_variate)


def subsampling_for(auto: Auto, form: Form, census: Census, streamed: bool = False) -> RDS | RDCS | None:
    """What `Auto` runs on data that have no digest, or None if they are too few for a subsample to pay.

    With the control variate, the error is that of the pilot times that of the subsample. Measured in standard errors
    it is about ``2.6 * sqrt(parameters * failures / (r0 * r))``, and the sizes aim at 0.6 of the tolerance. Reading
    files costs far more than a larger subsample, so `streamed` data get one.
    """
    if form.has_moving_threshold:
        return None
    failure_rows = int(census.failed_rows)
    product = (2.6 / (0.6 * auto.tolerance)) ** 2 * form.size * float(census.failed_units)
    r0 = max(math.sqrt(product / 1.5), _MIXTURE_PILOT if form.several_maxima else 2048, 64 * form.size)
    r0 = _MAX_PILOT if streamed else _rounded(min(r0, _MAX_PILOT))
    wanted = max(product / r0 * (4 if streamed else 1), r0 if form.several_maxima else 4096)
    draws = _rounded(min(wanted, _MAX_DRAWS))
    few = failure_rows <= max(_FEW_FAILURES, draws / 2)
    r = draws + failure_rows * few
    if not streamed and (census.rows <= SMALL or census.rows < 4 * (r0 + r)):
        return None
    return (RDCS if few else RDS)(r, r0, criterion="invariant", control_variate=True)


def _rounded(size: float) -> int:
    return 512 * math.ceil(size / 512)
