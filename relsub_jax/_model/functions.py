"""The functions that a formula may apply to a number. A formula can ask for these, and for no other code."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relsub_jax._runtime.arrays import Array, namespace


class _Invertible(NamedTuple):
    """A function and its inverse. Each takes some values and a constant."""

    forward: Callable[[Array, float], Array]
    backward: Callable[[Array, float], Array]


def _power(values: Array, exponent: float) -> Array:
    # JAX can differentiate a power of a negative number only if the exponent is an int.
    return values ** (int(exponent) if exponent.is_integer() else exponent)


def _root(values: Array, exponent: float) -> Array:
    """Undo a power. Of two roots, this gives the positive one."""
    return np.sign(values) * np.abs(values) ** (1 / exponent)


_FUNCTIONS = {
    "log": _Invertible(lambda x, _: namespace(x).log(x), lambda y, _: np.exp(y)),
    "log1p": _Invertible(lambda x, _: namespace(x).log1p(x), lambda y, _: np.expm1(y)),
    "sqrt": _Invertible(lambda x, _: namespace(x).sqrt(x), lambda y, _: y**2),
    "power": _Invertible(_power, _root),
    "plus": _Invertible(lambda x, constant: x + constant, lambda y, constant: y - constant),
    "times": _Invertible(lambda x, constant: x * constant, lambda y, constant: y / constant),
}
_DOMAINS = {"log": "above 0", "log1p": "above -1", "sqrt": "from 0 up"}

NAMED_FUNCTIONS = tuple(_DOMAINS)
"""The functions that a formula calls by name. The others are written as arithmetic."""


class Operation(NamedTuple):
    """One step in working out a factor of a formula, such as taking a logarithm or subtracting 20."""

    name: str
    """A key of `_FUNCTIONS`."""
    constant: float = 0.0
    """The exponent, or the number to add or to multiply by."""

    @np.errstate(all="ignore")
    def apply(self, values: Array) -> Array:
        """Apply the step, in NumPy or in JAX. A value outside its domain gives NaN or an infinity."""
        return _FUNCTIONS[self.name].forward(values, self.constant)

    @np.errstate(all="ignore")
    def undo(self, result: float) -> float:
        """Give a value for which the step has this result."""
        return float(_FUNCTIONS[self.name].backward(np.array(result), self.constant))

    @property
    def domain(self) -> str:
        """What the step asks of its values, in words."""
        if self.name in _DOMAINS:
            return f"{self.name} takes only values {_DOMAINS[self.name]}"
        is_root = self.name == "power" and not self.constant.is_integer()
        if is_root:
            return f"a power of {self.constant:g} takes only values {'above 0' if self.constant < 0 else 'from 0 up'}"
        divides = self.name == "power" and self.constant < 0
        return "it divides by 0" if divides else "the result is beyond floating point"

    @property
    def remedy(self) -> str:
        """What to do about a value outside the step's domain."""
        for_counts = ", such as log1p for a count that may be 0" if self.name == "log" else ""
        return f"Correct the value, or choose another function{for_counts}."
