"""Evaluate the cumulative hazard that a user wrote, and derive the hazard from it.

The engine holds ages and positive parameters as logarithms, and a user's formula gets their exponentials. A term such
as ``(t / scale) ** shape`` then calls the C library's `pow` and `log` several times per row for the derivatives, which
costs more than all the rest of a fit. But the logarithm of ``t / scale`` is just ``log(t) - log(scale)``.

So the formula is traced, and its operations are run one by one. Each value that is positive by construction carries its
logarithm along, and a power or a logarithm of such a value is taken from that. XLA then drops what is not used.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from relsub_jax._families import parameters
from relsub_jax._families.elementary import guarded_log
from relsub_jax._families.family import Family, Working
from relsub_jax._runtime.arrays import Array

_NESTED_CALLS = {"jit", "pjit"}
_PLAIN_OPERATIONS = {
    *("add", "sub", "mul", "div", "neg", "abs", "max", "min", "pow", "integer_pow", "square", "sqrt"),
    *("exp", "expm1", "log", "log1p", "logistic", "tanh", "erf", "erfc"),
    *("lt", "le", "gt", "ge", "eq", "ne", "select_n", "convert_element_type", "broadcast_in_dim"),
}
"""A formula with any other operation, such as a loop or a custom derivative, is run just as it was written."""


class _Value(NamedTuple):
    """A value of the formula, with its logarithm if the value is positive by construction."""

    value: Any
    log: Any = None


def user_cumulative(family: Family, working: Working, log_t: Array) -> Array:
    """Give the cumulative hazard of a user's family at some log ages."""
    return _evaluate(family, working, log_t).value


def user_hazards(family: Family, working: Working, log_t: Array) -> tuple[Array, Array]:
    """Give the cumulative hazard H and the log hazard. The hazard is ``dH/dlog(t) / t``."""
    cumulative, slope = jax.jvp(lambda age: _evaluate(family, working, age), (log_t,), (jnp.ones_like(log_t),))
    if cumulative.log is None:
        return cumulative.value, guarded_log(slope.value) - log_t
    # The derivative of H is H times the derivative of log H. In this form it cannot underflow.
    return cumulative.value, cumulative.log + guarded_log(slope.log) - log_t


def _evaluate(family: Family, working: Working, log_t: Array) -> _Value:
    """Call the user's `cumulative_hazard`, with the natural values of the parameters and the ages."""

    def formula(log_age: Array, *values: Array) -> Array:
        natural = [parameters.to_natural(kind, value) for kind, value in zip(family.kinds, values, strict=True)]
        return family.build(natural).cumulative_hazard(jnp.exp(log_age))

    evaluate = functools.partial(_in_logarithms, formula)
    if not any(np.ndim(value) for value in working):
        return evaluate(log_t, *working)
    # With covariates each unit may have its own parameters, and the user's formula may expect single numbers.
    shape = np.broadcast_shapes(*(np.shape(value) for value in (log_t, *working)))
    arguments: list[Array] = [jnp.broadcast_to(log_t, shape).ravel()]
    arguments += [jnp.broadcast_to(value, shape).ravel() if np.ndim(value) else value for value in working]
    by_unit = jax.vmap(evaluate, in_axes=[0 if np.ndim(argument) else None for argument in arguments])(*arguments)
    return jax.tree.map(lambda column: column.reshape(shape), by_unit)


def _in_logarithms(formula: Callable[..., Array], *arguments: Array) -> _Value:
    """Give ``formula(*arguments)``, equal but for rounding, with its logarithm if that comes at no cost."""
    traced = jax.make_jaxpr(formula)(*arguments)
    if not _is_plain(traced):
        return _Value(formula(*arguments))
    (result,) = _run(traced, [_Value(argument) for argument in arguments])
    return result


def _is_plain(traced: Any) -> bool:
    """Say whether a trace has only operations that can safely be run one by one."""
    for operation in traced.jaxpr.eqns:
        name = operation.primitive.name
        is_plain = _is_plain(operation.params["jaxpr"]) if name in _NESTED_CALLS else name in _PLAIN_OPERATIONS
        if not is_plain:
            return False
    return True


def _run(traced: Any, arguments: Sequence[_Value]) -> list[_Value]:
    """Run a trace's operations in order, and give its results."""
    values = dict(zip(traced.jaxpr.invars, arguments, strict=True))
    values |= dict(zip(traced.jaxpr.constvars, map(_Value, traced.consts), strict=True))

    def read(variable: Any) -> _Value:
        is_literal = hasattr(variable, "val")
        if not is_literal:
            return values[variable]
        number = np.asarray(variable.val)
        is_positive = number.dtype.kind == "f" and bool((number > 0).all())
        return _Value(variable.val, np.log(number) if is_positive else None)

    for operation in traced.jaxpr.eqns:
        operands = [read(variable) for variable in operation.invars]
        if operation.primitive.name in _NESTED_CALLS:
            results = _run(operation.params["jaxpr"], operands)
        else:
            results = [_apply(operation, operands)]
        values.update(zip(operation.outvars, results, strict=True))
    return [read(variable) for variable in traced.jaxpr.outvars]


def _apply(operation: Any, operands: Sequence[_Value]) -> _Value:
    """Run one operation, by the rules of logarithms where they apply."""
    name = operation.primitive.name
    first, last = operands[0], operands[-1]
    is_double = operation.outvars[0].aval.dtype == np.float64
    if is_double and first.log is not None:
        if name == "pow":
            log = last.value * first.log
            return _Value(jnp.exp(log), log)
        if name == "log":
            return _Value(first.log)

    value = operation.primitive.bind(*(operand.value for operand in operands), **operation.params)
    if is_double and name == "exp":
        return _Value(value, first.value)
    if not is_double or first.log is None or last.log is None:
        return _Value(value)
    if name == "mul":
        return _Value(value, first.log + last.log)
    if name == "div":
        return _Value(value, first.log - last.log)
    if name in ("convert_element_type", "broadcast_in_dim"):
        return _Value(value, operation.primitive.bind(first.log, **operation.params))
    return _Value(value)
