"""Draw rows with replacement, by inverse CDF over groups of rows and then within one group.

A subsample mixes a few *streams*, each of which draws units in proportion to a mass of its own.
"""

import functools
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from relsub_jax._engine.rows import Tiling, over_tiles, put
from relsub_jax._flow import Array

GROUP = 16


class Stream(IntEnum):
    SCORE = 0
    FAILURES = 1
    SURVIVORS = 2
    RARE_FAILURES = 3
    RARE_SURVIVORS = 4


class Marks(NamedTuple):
    """What the masses are made of."""

    weight: Array
    failed: Array
    rarity: Array | None
    """Large for a unit whose level of some covariate is rare. Without it, the last two streams do not exist."""


def unit_masses(failed: Array, rarity: Array | None, xp: Any) -> list[Array]:
    """One unit's mass in each stream after the first."""
    masses = [xp.where(failed, 1.0, 0.0), xp.where(failed, 0.0, 1.0)]
    return masses if rarity is None else masses + [mass * rarity for mass in masses]


def group_totals(masses: Array) -> Array:
    return masses.reshape(-1, GROUP).sum(axis=1)


@functools.partial(jax.jit, static_argnames="tiles")
def tally(marks: Marks, n: Array, tiles: Tiling) -> Array:
    """For each stream after the first, the running total of its mass at the end of each group."""

    def add(totals: Array, tile: Marks, at: Array) -> Array:
        masses = unit_masses(tile.failed, tile.rarity, jnp)
        return put(totals, jnp.stack([group_totals(tile.weight * mass) for mass in masses]), at // GROUP)

    blank = jnp.zeros((2 if marks.rarity is None else 4, len(marks.weight) // GROUP))
    return jnp.cumsum(over_tiles(add, blank, marks, n, tiles.score), axis=1)


def _locate(marks: Marks, norms: Array, cumulative: Array, stream: Array, u: Array) -> tuple[Array, Array]:
    n_groups = cumulative.shape[1]
    flat, first = cumulative.ravel(), stream * n_groups

    def at(group: Array) -> Array:
        return flat.at[first + jnp.clip(group, 0, n_groups - 1)].get(mode="promise_in_bounds")

    target, levels = u * at(jnp.full_like(stream, n_groups)), (n_groups - 1).bit_length()

    def halve(level: Array, group: Array) -> Array:
        further = group + (1 << (levels - 1 - level)).astype(group.dtype)
        return jnp.where(at(further - 1) <= target, further, group)

    group = jnp.minimum(jax.lax.fori_loop(0, levels, halve, jnp.zeros_like(stream)), n_groups - 1)
    rest = target - jnp.where(group > 0, at(group - 1), 0.0)
    (weight, failed, rarity), norm = jax.tree.map(lambda column: column.reshape(-1, GROUP)[group], (marks, norms))
    mass = norm
    for index, other in enumerate(unit_masses(failed, rarity, jnp), start=1):
        mass = jnp.where(stream[:, None] == index, other, mass)
    running = (weight * mass) @ np.triu(np.ones((GROUP, GROUP)))
    # Rounding may carry the target past the group's end. The last row that has any mass is taken then.
    place = (running <= jnp.minimum(rest[:, None], running[:, -1:] * (1 - 1e-14))).sum(axis=1, dtype=group.dtype)
    row = group * GROUP + jnp.minimum(place, GROUP - 1)
    return row, norms[row]


@functools.partial(jax.jit, static_argnames="tiles")
def locate(
    marks: Marks, tallied: Array, scored: tuple[Array, Array], stream: Array, u: Array, n: Array, tiles: Tiling
) -> tuple[Array, Array]:
    """The rows at the quantiles `u` of their streams, and those rows' norms. `scored` is norms and their tally."""
    norms, cumulative = scored[0], jnp.concatenate([scored[1][None], tallied])

    def add(found: tuple[Array, Array], tile: tuple[Array, Array], at: Array) -> tuple[Array, Array]:
        row, norm = _locate(marks, norms, cumulative, *tile)
        return put(found[0], row, at), put(found[1], norm, at)

    return over_tiles(add, (jnp.zeros_like(stream), jnp.zeros_like(u)), (stream, u), n, tiles.draw)


def rates(expected: Array, totals: Array, failed: Array, rarity: Array | None, norms: Array, xp: Any) -> Array:
    """The number of times that all streams together are expected to draw a unit."""
    per_mass = xp.where(totals > 0, expected[: len(totals)] / xp.where(totals > 0, totals, 1.0), 0.0)
    masses = [norms, *unit_masses(failed, rarity, xp)]
    return sum(per_mass[stream] * mass for stream, mass in enumerate(masses))


def weights(rate: Array, xp: Any) -> Array:
    return xp.where(rate > 0, 1 / xp.where(rate > 0, rate, 1.0), 0.0)
