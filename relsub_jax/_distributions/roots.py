"""Invert a cumulative hazard, for quantiles and for random lifetimes."""

from collections.abc import Callable

import numpy as np

from relsub_jax._flow import Array, Flow

_MAX_STEPS = 200


def invert(
    curve: Callable[[Array], tuple[Array, Array]], target: Array, lower: Array, upper: Array, first: Array, flow: Flow
) -> Array:
    """The log ages in ``[lower, upper]`` at which a cumulative hazard reaches `target`.

    `curve` gives the cumulative hazard and its derivative by log age. Newton's method on its logarithm is exact for
    a Weibull, and bisection takes over wherever it leaves the bracket or is slow.
    """
    xp = flow.xp

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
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
        return xp.where(done, age, xp.where(trusted, newton, (lower + upper) / 2)), lower, upper, done, count + 1

    with np.errstate(all="ignore"):
        state = (first, lower, upper, ~(lower < upper), 0)
        return flow.loop(lambda state: ~state[3].all() & (state[4] < _MAX_STEPS), refine, state)[0]
