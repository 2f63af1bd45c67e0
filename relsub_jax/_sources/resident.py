"""A source inside one traced program, so that whole estimates can run under `vmap` and `shard_map`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from relsub_jax._engine import draws, newton, passes
from relsub_jax._engine.draws import Marks, Stream
from relsub_jax._engine.model import Model
from relsub_jax._engine.newton import Goal, Solution
from relsub_jax._engine.rows import Rows, Tiling
from relsub_jax._flow import TRACED, Array
from relsub_jax._sources.interface import Census, Design, Sample


class Tallied(NamedTuple):
    """The whole data, padded to whole tiles, with what draws need of it."""

    rows: Rows
    rarity: Array | None
    by_units: Array
    by_rows: Array


def whole_tiles(n: int, tile: int) -> int:
    """The padded length of `n` rows: a multiple of the tile, or one short tile."""
    step = tile if n > tile else 256
    return -(-n // step) * step


def tallied(rows: Rows, rarity: Array | None, tiles: Tiling) -> Tallied:
    n = len(rows.weight)
    by_units = draws.tally(Marks(rows.weight, rows.failed, rarity), n, tiles)
    return Tallied(rows, rarity, by_units, draws.tally(_row_marks(rows), n, tiles))


def _row_marks(rows: Rows) -> Marks:
    return Marks(jnp.where(rows.weight > 0, 1.0, 0.0), rows.failed, None)


class Traced:
    """Sums and solves over rows that are arrays of the trace."""

    def __init__(self, rows: Rows, tiles: Tiling) -> None:
        self.rows, self.tiles = rows, tiles

    def solve(self, model: Model, goal: Goal) -> Solution:
        return newton.solve_rows(model, goal, self.rows, len(self.rows.weight), self.tiles)

    def solve_many(self, model: Model, goal: Goal) -> Solution:
        def one(start: Array) -> Solution:
            return self.solve(model, goal._replace(start=start))

        return jax.vmap(one)(goal.start) if self.tiles.vectorise else jax.lax.map(one, goal.start)

    def moments(self, model: Model, theta: Array, control: Array | None, kept: Array) -> Array:
        return passes.moments(model, theta, control, self.rows, kept, len(self.rows.weight), self.tiles)

    def of(self, rows: Rows) -> "Traced":
        extra = whole_tiles(len(rows.weight), self.tiles.newton) - len(rows.weight)
        return Traced(jax.tree.map(lambda column: jnp.pad(column, (0, extra)), rows), self.tiles)


class Resident(Traced):
    """The whole data, as a `Source`."""

    flow = TRACED
    dear = False

    def __init__(self, data: Tallied, n_rows: int, n_levels: int, key: Array, tiles: Tiling) -> None:
        super().__init__(data.rows, tiles)
        self.data, self.n_rows, self.key = data, n_rows, key
        self.census = Census(data.by_rows[:, -1], data.by_units[:2, -1], n_levels)

    def _locate(self, marks: Marks, tally: Array, scored: tuple[Array, Array] | None, stream: Array, u: Array) -> Array:
        scored = scored or (marks.weight, jnp.zeros(tally.shape[1]))
        return draws.locate(marks, tally, scored, stream.astype(np.int32), u, len(u), self.tiles._replace(draw=len(u)))

    def draw(self, design: Design, turn: Array) -> Sample:
        """The subsample fills fixed slots: kept failures, kept survivors, draws, and then padding."""
        data, rows, scored, totals, score_mass = self.data, self.rows, None, None, 0.0
        if design.scoring is not None:
            *parts, totals = passes.score(design.scoring, rows, len(rows.weight), design.with_totals, self.tiles)
            scored, score_mass = (parts[0], parts[1]), parts[1][-1]
        mass = jnp.concatenate([jnp.array([score_mass]), data.by_units[:, -1]])
        n_kept, slot = jnp.where(design.keep, self.census.rows, 0.0), jnp.arange(design.size) + 0.5
        ends = jnp.cumsum(design.expected)
        pick, u = jax.random.uniform(jax.random.fold_in(self.key, turn), (2, design.size))
        rank = slot - n_kept.sum()
        stream = ((rank if design.stratified else pick * ends[-1])[:, None] >= ends[None, :-1]).sum(axis=1)
        stream = jnp.minimum(stream, len(mass) - 1)
        index, norm = self._locate(Marks(rows.weight, rows.failed, data.rarity), data.by_units, scored, stream, u)
        rarity = None if data.rarity is None else data.rarity[index]
        weight = draws.weights(draws.rates(design.expected, mass, rows.failed[index], rarity, norm, jnp), jnp)
        weight = jnp.where((rank < ends[-1]) & (mass[stream] > 0) & (rows.weight[index] > 0), weight, 0.0)
        if not isinstance(design.keep, np.ndarray) or design.keep.any():
            first = slot < n_kept[0]
            quantile = jnp.where(
                first, slot / jnp.maximum(n_kept[0], 1), (slot - n_kept[0]) / jnp.maximum(n_kept[1], 1)
            )
            stratum = jnp.where(first, Stream.FAILURES, Stream.SURVIVORS)
            kept, _ = self._locate(_row_marks(rows), data.by_rows, None, stratum, jnp.where(rank < 0, quantile, 0.0))
            index, weight = jnp.where(rank < 0, kept, index), jnp.where(rank < 0, rows.weight[kept], weight)
        drawn = jax.tree.map(lambda column: column[index], rows)._replace(weight=weight)
        return Sample(drawn, self.of(drawn), totals, jnp.isfinite(mass).all())
