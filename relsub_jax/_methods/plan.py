"""A subsampling method as the estimators take it."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax

from relsub_jax._methods.choices import RDCS, AbstractOptimal, Uniform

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
