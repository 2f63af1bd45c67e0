"""Invert a cumulative hazard numerically. Quantiles and random lifetimes need this where there is no formula."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relsub_jax._runtime.arrays import Array, namespace, while_loop

_MAX_STEPS = 200
"""After the first few steps, at least every third is a bisection, so this many halve the bracket 64 times."""

_FREE_NEWTON_STEPS = 8
"""Newton's method usually arrives within this many steps, so no bisection is forced during them."""

_BISECT_EVERY = 3
"""After that, one step in this many is a bisection, in case Newton's method is converging slowly."""

_AGE_TOLERANCE = 1e-14
_HAZARD_TOLERANCE = 1e-13
"""Both tolerances are relative, and a little above the rounding error of what they measure."""


class _Search(NamedTuple):
    """The state of the search. Each array has an element for each target."""

    log_age: Array
    """The present guess."""
    lower: Array
    upper: Array
    """The root lies between `lower` and `upper`, which are log ages too."""
    done: Array
    steps: int


def invert(
    curve: Callable[[Array], tuple[Array, Array]], target: Array, lower: Array, upper: Array, first: Array
) -> Array:
    """Find the log ages in ``[lower, upper]`` at which a cumulative hazard reaches `target`, starting from `first`.

    `curve` takes log ages, and returns the cumulative hazard H and its derivative by log age. The search is Newton's
    method on log H, which is a straight line for a Weibull. Bisection takes over wherever Newton's method leaves the
    bracket or is slow.
    """
    xp = namespace(target, lower, upper, first)

    def refine(search: _Search) -> _Search:
        log_age = search.log_age
        value, slope = curve(log_age)

        # An overflow, NaN included, fails this comparison, and so counts as lying beyond the root.
        below_root = value < target
        lower = xp.where(below_root, log_age, search.lower)
        upper = xp.where(below_root, search.upper, log_age)

        # The derivative of log H is slope / H, so Newton's step is (log target - log H) * H / slope.
        newton = log_age + xp.log(target / value) * value / slope

        resolution = _AGE_TOLERANCE * xp.maximum(xp.abs(log_age), 1.0)
        on_target = xp.abs(value - target) <= _HAZARD_TOLERANCE * target
        bracket_is_closed = upper - lower <= resolution
        # An infinite slope gives a step of 0 however far away the root is.
        step_is_negligible = (xp.abs(newton - log_age) <= resolution) & (slope < xp.inf)
        done = search.done | on_target | bracket_is_closed | step_is_negligible

        inside_bracket = (newton > lower) & (newton < upper)
        is_newtons_turn = (search.steps < _FREE_NEWTON_STEPS) | (search.steps % _BISECT_EVERY != 0)
        next_guess = xp.where(inside_bracket & is_newtons_turn, newton, (lower + upper) / 2)
        return _Search(xp.where(done, log_age, next_guess), lower, upper, done, search.steps + 1)

    def is_unfinished(search: _Search) -> Array | np.bool_:
        return ~search.done.all() & (search.steps < _MAX_STEPS)

    with np.errstate(all="ignore"):
        # There is nothing to search where the bracket is empty or NaN.
        start = _Search(first, lower, upper, done=~(lower < upper), steps=0)
        return while_loop(is_unfinished, refine, start).log_age
