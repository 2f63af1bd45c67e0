"""A source inside one traced program, so that whole estimates can run under `vmap` and `shard_map`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from relsub_jax._engine import draws, newton, passes
from relsub_jax._engine.model import Model
from relsub_jax._engine.newton import Goal, Solution
from relsub_jax._engine.rows import Rows, Tiling, pad
from relsub_jax._flow import TRACED, Array
from relsub_jax._sources.interface import Census, Design, Sample


class Tallied(NamedTuple):
    """The whole data, padded to whole tiles, with what draws need of it."""

    rows: Rows
    rarity: Array | None
    streams: list[draws.Tally]
    """The tallies of the streams after the first."""
    strata: list[draws.Tally]
    """The tallies of the failures and of the survivors, with each row counted once."""


def whole_tiles(n: int, tile: int) -> int:
    """The padded length of `n` rows: a multiple of the tile, or a smaller power of two."""
    return -(-n // tile) * tile if n > tile else 1 << (n - 1).bit_length()


def tallied(rows: Rows, rarity: Array | None, counted: bool, tiles: Tiling) -> Tallied:
    def tallies(weight: Array, rarity: Array | None) -> list[draws.Tally]:
        masses = draws.unit_masses(rows.failed, rarity, jnp)
        return [draws.tally(lambda tile: (tile, ()), weight * mass, len(mass), tiles)[0] for mass in masses]

    streams = tallies(rows.weight, rarity)
    return Tallied(rows, rarity, streams, tallies(jnp.sign(rows.weight), None) if counted else streams[:2])


def _totals(tallies: list[draws.Tally]) -> Array:
    return jnp.stack([tally.lanes[-1] for tally in tallies])


class Traced:
    """Sums and solves over rows that are arrays of the trace."""

    def __init__(self, rows: Rows, n: Array, tiles: Tiling) -> None:
        self.rows, self.n, self.tiles = rows, n, tiles

    def solve(self, model: Model, goal: Goal) -> Solution:
        return newton.solve_rows(model, goal, self.rows, self.n, self.tiles)

    def solve_many(self, model: Model, goal: Goal) -> Solution:
        def one(start: Array) -> Solution:
            return self.solve(model, goal._replace(start=start))

        return jax.vmap(one)(goal.start) if self.tiles.vectorise else jax.lax.map(one, goal.start)

    def moments(self, model: Model, theta: Array, control: Array | None, kept: Array) -> Array:
        return passes.moments(model, theta, control, self.rows, kept, self.n, self.tiles)

    def of(self, rows: Rows, n: Array | None = None) -> "Traced":
        extra = whole_tiles(len(rows.weight), self.tiles.middling) - len(rows.weight)
        padded = pad(rows, lambda column, filler: jnp.pad(column, (0, extra), constant_values=filler))
        return Traced(padded, len(rows.weight) if n is None else n, self.tiles)


class Resident(Traced):
    """The whole data, as a `Source`."""

    flow = TRACED
    dear = False

    def __init__(self, data: Tallied, n_rows: int, n_levels: int, slots: int, key: Array, tiles: Tiling) -> None:
        """`slots` is the room for a subsample whose size is itself traced."""
        super().__init__(data.rows, len(data.rows.weight), tiles)
        self.data, self.n_rows, self.slots, self.key = data, n_rows, slots, key
        self.census = Census(_totals(data.strata), _totals(data.streams[:2]), n_levels)

    def _rows_at(self, tallies: dict[int, draws.Tally], which: Array, u: Array) -> Array:
        found = (jnp.where(which == i, draws.quantile_rows(t, len(self.rows.weight), u), 0) for i, t in tallies.items())
        return sum(found)

    def draw(self, design: Design, turn: Array) -> Sample:
        """The subsample fills fixed slots: kept failures, kept survivors, draws, and then padding."""
        data, rows, sums = self.data, self.rows, jnp.zeros(1)
        tallies = dict(enumerate(data.streams, start=1))
        if design.scoring is not None:
            tallies[0], sums = passes.score(design.scoring, rows, len(rows.weight), design.with_totals, self.tiles)
        mass, ends = jnp.concatenate([sums[:1], _totals(data.streams)]), jnp.cumsum(design.expected)
        size = design.size if isinstance(design.size, int) else self.slots
        n_kept, slot = jnp.where(design.keep, self.census.rows, 0.0), jnp.arange(size) + 0.5
        pick, u = jax.random.uniform(jax.random.fold_in(self.key, turn), (2, size))
        rank = slot - n_kept.sum()
        stream = ((rank if design.stratified else pick * ends[-1])[:, None] >= ends[None, : len(mass) - 1]).sum(axis=1)
        index = self._rows_at(tallies, stream, u)
        norm = draws.masses(tallies[0], index) / jnp.maximum(rows.weight[index], 1) if 0 in tallies else 0.0
        rarity = None if data.rarity is None else data.rarity[index]
        weight = draws.weights(draws.rates(design.expected, mass, rows.failed[index], rarity, norm, jnp), jnp)
        weight = jnp.where((rank < ends[-1]) & (mass[stream] > 0) & (rows.weight[index] > 0), weight, 0.0)
        if not isinstance(design.keep, np.ndarray) or design.keep.any():
            later = slot > n_kept[0]
            u = jnp.where(later, slot - n_kept[0], slot) / jnp.maximum(jnp.where(later, n_kept[1], n_kept[0]), 1)
            kept = self._rows_at(dict(enumerate(data.strata)), later, jnp.where(rank < 0, u, 0.0))
            index, weight = jnp.where(rank < 0, kept, index), jnp.where(rank < 0, rows.weight[kept], weight)
        drawn = jax.tree.map(lambda column: column[index], rows)._replace(weight=weight)
        return Sample(
            drawn, self.of(drawn, design.size), sums[1:] if design.with_totals else None, jnp.isfinite(mass).all()
        )
