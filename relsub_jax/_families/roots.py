"""Invert a cumulative hazard, for quantiles and for random lifetimes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relsub_jax._runtime.arrays import Array, namespace, while_loop

_MAX_STEPS = 200


class _Search(NamedTuple):
    age: Array
    lower: Array
    upper: Array
    done: Array
    steps: int


def invert(
    curve: Callable[[Array], tuple[Array, Array]], target: Array, lower: Array, upper: Array, first: Array
) -> Array:
    """The log ages in ``[lower, upper]`` at which a cumulative hazard reaches `target`.

    `curve` gives the cumulative hazard and its derivative by log age. Newton's method on its logarithm is exact for
    a Weibull, and bisection takes over wherever it leaves the bracket or is slow.
    """
    xp = namespace(target, lower, upper, first)

    def refine(state: _Search) -> _Search:
        age, lower, upper, done, count = state
        value, slope = curve(age)
        # An overflow, NaN included, lies beyond the root.
        short = value < target
        lower, upper = xp.where(short, age, lower), xp.where(short, upper, age)
        newton = age + xp.log(target / value) * value / slope
        resolution = 1e-14 * xp.maximum(xp.abs(age), 1.0)
        arrived = (xp.abs(value - target) <= 1e-13 * target) | (upper - lower <= resolution)
        arrived |= (xp.abs(newton - age) <= resolution) & (slope < xp.inf)
        trusted = (newton > lower) & (newton < upper) & ((count < 8) | (count % 3 != 0))
        done |= arrived
        age = xp.where(done, age, xp.where(trusted, newton, (lower + upper) / 2))
        return _Search(age, lower, upper, done, count + 1)

    with np.errstate(all="ignore"):
        state = _Search(first, lower, upper, ~(lower < upper), 0)
        return while_loop(lambda state: ~state.done.all() & (state.steps < _MAX_STEPS), refine, state).age
