"""Draw rows with replacement, by inverse CDF.

A pass over the rows keeps a running total in each lane of its tile, which costs one vector addition where a
cumulative sum would cost more than the scores themselves. A draw picks a lane, and then a tile within the lane.

A subsample mixes a few *streams*, each of which draws units in proportion to a mass of its own.
"""

import functools
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from relsub_jax._engine.rows import Tiling, over_tiles, put
from relsub_jax._flow import Array


class Stream(IntEnum):
    SCORE = 0
    FAILURES = 1
    SURVIVORS = 2
    RARE_FAILURES = 3
    RARE_SURVIVORS = 4


class Tally(NamedTuple):
    """Rows' masses, ready to be drawn from."""

    running: Array
    """For each row, the mass of its lane up to and including it."""
    lanes: Array
    """The running total over the lanes. Its last value is the whole mass."""


def unit_masses(failed: Array, rarity: Array | None, xp: Any) -> list[Array]:
    """One unit's mass in each stream after the first. `rarity` is large where a covariate's level is rare."""
    masses = [xp.where(failed, 1.0, 0.0), xp.where(failed, 0.0, 1.0)]
    return masses if rarity is None else masses + [mass * rarity for mass in masses]


def tally(weigh: Callable[[Any], tuple[Array, Any]], columns: Any, n: Array, tiles: Tiling) -> tuple[Tally, Any]:
    """In one pass, tally the masses that `weigh` gives for each tile, and add up whatever else it gives."""
    capacity = len(jax.tree.leaves(columns)[0])
    width = min(tiles.score, capacity)
    weigh = jax.jit(weigh)
    shapes = jax.eval_shape(weigh, jax.tree.map(lambda c: jax.ShapeDtypeStruct((width,), c.dtype), columns))

    def add(state: Any, tile: Any, at: Array) -> Any:
        sums = jax.tree.map(jnp.add, state[1], weigh(tile))
        return put(state[0], sums[0], at), sums

    blank = jnp.zeros(capacity), jax.tree.map(lambda like: jnp.zeros(like.shape), shapes)
    running, (lanes, others) = over_tiles(add, blank, columns, n, width)
    return Tally(running, jnp.cumsum(lanes)), others


def _count_below(at: Callable[[Array], Array], target: Array, size: Array, most: int) -> Array:
    """The first place at which a rising sequence exceeds each target, or its last place."""
    levels = (most - 1).bit_length()

    def halve(level: Array, place: Array) -> Array:
        further = place + (1 << (levels - 1 - level))
        return jnp.where((further < size) & (at(jnp.minimum(further, size) - 1) <= target), further, place)

    return jax.lax.fori_loop(0, levels, halve, jnp.zeros(target.shape, int))


def _look(column: Array, places: Array) -> Array:
    return column.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def masses(found: Tally, rows: Array) -> Array:
    width = len(found.lanes)
    return _look(found.running, rows) - jnp.where(rows >= width, _look(found.running, jnp.maximum(rows - width, 0)), 0)


def quantile_rows(found: Tally, n: Array, u: Array) -> Array:
    """The rows at the quantiles `u` of the mass."""
    (running, lanes), width = found, len(found.lanes)
    depth, target = (n + width - 1) // width, u * lanes[-1]
    lane = _count_below(lambda place: _look(lanes, place), target, width, width)
    rest = target - jnp.where(lane > 0, _look(lanes, jnp.maximum(lane - 1, 0)), 0.0)
    # Rounding may carry the target past the lane's end. The last row that has any mass is taken then.
    rest = jnp.minimum(rest, _look(running, lane + (depth - 1) * width) * (1 - 1e-15))
    return lane + width * _count_below(lambda t: _look(running, lane + t * width), rest, depth, len(running) // width)


@functools.partial(jax.jit, static_argnames="tiles")
def locate(found: Tally, n: Array, requests: Array, n_requests: Array, tiles: Tiling) -> Array:
    """Rows and their masses. A request is a quantile of the mass, or, to ask for a known row, minus one less it."""

    def add(answers: Array, u: Array, at: Array) -> Array:
        rows = jnp.where(u < 0, (-1 - u).astype(int), quantile_rows(found, n, jnp.maximum(u, 0.0)))
        return put(answers, jnp.stack([rows.astype(float), masses(found, rows)]), at)

    return over_tiles(add, jnp.zeros((2, len(requests))), requests, n_requests, tiles.draw)


def rates(expected: Array, totals: Array, failed: Array, rarity: Array | None, norms: Array, xp: Any) -> Array:
    """The number of times that all streams together are expected to draw a unit."""
    per_mass = xp.where(totals > 0, expected[: len(totals)] / xp.where(totals > 0, totals, 1.0), 0.0)
    masses = [norms, *unit_masses(failed, rarity, xp)]
    return sum(per_mass[stream] * mass for stream, mass in enumerate(masses))


def weights(rate: Array, xp: Any) -> Array:
    return xp.where(rate > 0, 1 / xp.where(rate > 0, rate, 1.0), 0.0)
