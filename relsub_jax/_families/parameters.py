"""Kinds of parameter, and the unconstrained working scale on which each is estimated and its interval formed."""

from typing import Any, Literal, get_args

import equinox as eqx
import numpy as np

from relsub_jax._runtime.arrays import Array, is_traced, namespace
from relsub_jax._runtime.errors import DataError

Kind = Literal["positive", "time", "rate", "probability", "real", "log_time"]

TIME_POWER: dict[str, int] = {"time": 1, "log_time": 1, "rate": -1, "threshold": 1}
"""How far a working value moves when the logarithm of every age rises by one."""

_UNBOUNDED = ("real", "log_time", "growth")


def parameter(kind: Kind = "positive") -> Any:
    """Declare a parameter of a family. See `AbstractDistribution` for an example.

    Parameters
    ----------
    kind : str
        Its range and unit, from which the fit takes a working scale and starting values: ``"positive"`` for a pure
        number such as a shape, ``"time"`` for a positive age, ``"rate"`` for the reciprocal of one, ``"log_time"``
        for the logarithm of one, ``"probability"``, or ``"real"`` for a pure number of either sign.
    """
    if kind not in get_args(Kind):
        raise ValueError(f"Unknown kind of parameter {kind!r}. Choose from {', '.join(get_args(Kind))}.")
    return declared(kind)


def declared(kind: str) -> Any:
    """Built-in families have two more kinds: a "threshold" age, of 0 or more, and a "growth" rate of either sign."""
    return eqx.field(default=None, converter=as_float, metadata={"kind": kind})


def as_float(value: Any) -> Any:
    """Make integers floats, so that a law can be differentiated. `check_value` deals with all else."""
    return float(value) if isinstance(value, int | np.integer | np.floating) and not isinstance(value, bool) else value


def check_value(name: str, kind: str, value: Any) -> None:
    if value is None or is_traced(value):
        return
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise DataError(f"`{name}` must be one number, not {value!r:.60}. Leave it out to have it estimated.")
    number = float(value)
    if kind == "probability":
        valid, wanted = 0 <= number <= 1, "between 0 and 1"
    elif kind in _UNBOUNDED:
        valid, wanted = bool(np.isfinite(number)), "finite"
    elif kind == "threshold":
        valid, wanted = 0 <= number < np.inf, "0 or more, and finite"
    else:
        valid, wanted = 0 < number < np.inf, "positive and finite"
    if not valid:
        raise DataError(f"`{name}` must be {wanted}, not {number:g}. Correct it, or leave it out to have it estimated.")


def to_working(kind: str, value: Array | float) -> Array:
    if kind in _UNBOUNDED:
        return value  # type: ignore[return-value]
    xp = namespace(value)
    with np.errstate(divide="ignore"):
        return xp.log(value) - xp.log1p(-value) if kind == "probability" else xp.log(value)


def to_natural(kind: str, working: Array | float) -> Array:
    if kind in _UNBOUNDED:
        return working  # type: ignore[return-value]
    xp = namespace(working)
    with np.errstate(over="ignore"):
        return 1 / (1 + xp.exp(-working)) if kind == "probability" else xp.exp(working)


def slope(kind: str, working: Array) -> Array:
    """The derivative of the natural value by the working one."""
    if kind in _UNBOUNDED:
        return namespace(working).ones_like(working)
    natural = to_natural(kind, working)
    return natural * to_natural(kind, -working) if kind == "probability" else natural


def bend(kind: str, working: float) -> float:
    """The derivative of the logarithm of `slope`."""
    if kind in _UNBOUNDED:
        return 0.0
    return 1 - 2 * float(to_natural(kind, working)) if kind == "probability" else 1.0
