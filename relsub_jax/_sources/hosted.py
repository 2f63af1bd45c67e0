"""Sources that the host drives, one compiled kernel at a time, over chunks in memory or in files."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.lifetimes import Table
from relsub_jax._distributions.coding import Coding
from relsub_jax._engine import draws, newton, passes
from relsub_jax._engine.compiling import outermost
from relsub_jax._engine.model import Model
from relsub_jax._engine.newton import Goal, Solution
from relsub_jax._engine.rows import Rows, tiling
from relsub_jax._flow import HOST
from relsub_jax._sources import race, workers
from relsub_jax._sources.chunks import Block, Chunk, Drawn, as_rows, slices
from relsub_jax._sources.interface import Census, Design, Sample
from relsub_jax._sources.levels import Levels, count_levels, merge_levels
from relsub_jax._sources.peers import Peers
from relsub_jax._sources.strata import Strata

T = TypeVar("T")


class Blocks:
    """Sums and solves over blocks of rows."""

    coding: Coding = ()
    peers = Peers()
    dear = False

    def __init__(self, blocks: Sequence[Any]) -> None:
        self._blocks = blocks

    def _windows(self) -> Iterator[Sequence[Any]]:
        """This process's blocks, as many at a time as may be held."""
        yield self._blocks

    def total(self, function: Callable[[Any], T], add: Callable[[T, T], T] = operator.add) -> T:
        """A function of each block, added up over all blocks of all processes."""

        def mine() -> list[T]:
            results = (result for window in self._windows() for result in workers.spread(function, window))
            first = next(results, None)
            return [] if first is None else [functools.reduce(add, results, first)]

        return functools.reduce(add, (result for results in self.peers.gather(mine) for result in results))

    @property
    def _single(self) -> Block | None:
        return self._blocks[0] if len(self._blocks) == 1 and self.peers.size == 1 else None

    def _solve(self, model: Model, goal: Goal, block: Block) -> Solution:
        packed = outermost(newton.solve)(model, goal, block.rows(self.coding), block.n, tiling())
        return newton.unpack(packed, len(goal.start))

    def evaluate(self, model: Model, theta: np.ndarray) -> passes.Sums:
        # A solve with no steps is one evaluation, so a pass over many blocks needs no kernel of its own.
        goal = Goal(theta, np.zeros(len(theta)), np.float64(0), np.int64(0))

        def one(block: Block) -> passes.Sums:
            return passes.Sums(*self._solve(model, goal, block)[1:4])

        return self.total(one, lambda a, b: passes.Sums(*map(operator.add, a, b)))

    def solve(self, model: Model, goal: Goal) -> Solution:
        if (block := self._single) is not None:
            return self._solve(model, goal, block)
        return newton.climb(model, functools.partial(self.evaluate, model), goal, HOST)

    def solve_many(self, model: Model, goal: Goal) -> Solution:
        block, goals = self._single, [goal._replace(start=start) for start in goal.start]
        if block is None:
            solutions = [self.solve(model, one) for one in goals]
        elif tiling().vectorise:
            packed = newton.solve_many(model, goal, block.rows(self.coding), block.n, tiling())
            solutions = [newton.unpack(one, model.form.size) for one in np.asarray(packed)]
        else:
            block.rows(self.coding)
            solutions = workers.spread(lambda one: self._solve(model, one, block), goals)
        return Solution(*map(np.stack, zip(*solutions, strict=True)))

    def moments(self, model: Model, theta: np.ndarray, control: np.ndarray | None, kept: np.ndarray) -> np.ndarray:
        def one(block: Block) -> np.ndarray:
            rows = block.rows(self.coding)
            return np.asarray(outermost(passes.moments)(model, theta, control, rows, kept, block.n, tiling()))

        return self.total(one)

    def of(self, rows: Rows) -> "Blocks":
        parts = [jax.tree.map(operator.itemgetter(part), rows) for part in slices(len(rows.weight))]
        return Blocks([Drawn(part, place) for place, part in enumerate(parts or [rows])])


class Count(NamedTuple):
    """What a first look at some rows finds."""

    n_rows: int
    rows: np.ndarray
    units: np.ndarray
    levels: Levels
    has_labels: dict[str, bool]
    """For each covariate."""

    def plus(self, other: "Count") -> "Count":
        levels = merge_levels(self.levels, other.levels)
        return Count(self.n_rows + other.n_rows, self.rows + other.rows, self.units + other.units, levels, self[4])


def count(table: Table, with_covariates: bool) -> Count:
    failed, counts = table.failed, table.counts
    n_present = table.n_rows if counts is None else np.count_nonzero(counts)
    n_failed = np.count_nonzero(failed if counts is None else counts[failed])
    rows = np.array([n_failed, n_present - n_failed])
    units = rows.astype(float) if counts is None else np.array([counts[failed].sum(), counts[~failed].sum()])
    has_labels = {name: isinstance(c, Categorical) for name, c in table.covariates.items() if with_covariates}
    return Count(table.n_rows, rows, units, count_levels(table, list(has_labels)), has_labels)


class Heat(NamedTuple):
    """One process's share of a race."""

    field: race.Field
    mass: np.ndarray
    totals: Any


class Hosted(Blocks):
    """The whole data, as a `Source`."""

    flow = HOST

    def __init__(self, chunks: Sequence[Chunk], found: Count, seed: int) -> None:
        super().__init__(chunks)
        self.found, self.seed, self.n_rows = found, seed, found.n_rows
        self.census = Census(found.rows, found.units, sum(map(len, found.levels.values())))

    @classmethod
    def in_memory(cls, table: Table, with_covariates: bool, seed: int = 0) -> "Hosted":
        table = table if with_covariates else table._replace(covariates={})
        chunks = [Chunk(table.take(part), (0, index)) for index, part in enumerate(slices(table.n_rows))]
        return cls(chunks, count(table, with_covariates), seed)

    @property
    def levels(self) -> Levels | None:
        return self.found.levels or None

    def first_rows(self, n: int) -> Table | None:
        """Unless they would have to be read again."""
        return self._blocks[0].table.take(slice(n)) if self._blocks else None

    def strata(self, chunk: Chunk) -> Strata:
        if chunk.strata is None:
            chunk.strata = Strata(chunk.table, self.levels)
        return chunk.strata

    def _weigh(self, design: Design, chunk: Chunk) -> race.Weighed:
        strata = self.strata(chunk)
        if design.scoring is None:
            return race.Weighed(chunk, strata, strata.mass, None, 0.0)
        rows = chunk.rows(self.coding)
        tally, sums = outermost(passes.score)(design.scoring, rows, chunk.n, design.with_totals, tiling())
        sums = np.asarray(sums)
        return race.Weighed(chunk, strata, np.concatenate([sums[:1], strata.mass[1:]]), tally, sums[1:])

    def _run(self, design: Design, wanted: np.ndarray, turn: int) -> Heat:
        heat = Heat({}, np.zeros(len(draws.Stream)), 0.0)
        for window in self._windows():
            heat = self._run_window(heat, window, design, wanted, turn)
        return heat

    def _run_window(self, heat: Heat, window: Sequence[Chunk], design: Design, wanted: np.ndarray, turn: int) -> Heat:
        weighed = workers.spread(functools.partial(self._weigh, design), window)
        mass, field = heat.mass + sum(one.mass for one in weighed), heat.field
        deadline = race.deadlines(wanted, np.where(np.isfinite(mass), mass, 0.0))
        if sum(len(entrants.stream) for entrants in field.values()) > 1.25 * design.size + 4096:
            field = race.prune(field, deadline, design.keep)
        entered = workers.spread(lambda one: race.enter(one, deadline, design.keep, (self.seed, turn)), weighed)
        field = field | {chunk.key: entrants for chunk, entrants in zip(window, entered, strict=True)}
        return Heat(field, mass, heat.totals + sum(one.totals for one in weighed))

    def _race(self, design: Design, wanted: np.ndarray, turn: int) -> Heat:
        def mine() -> Heat:
            heat = self._run(design, wanted, turn)
            if self.peers.size == 1:
                return heat
            return heat._replace(field=race.prune(heat.field, race.deadlines(wanted, heat.mass), design.keep))

        return join(self.peers.gather(mine))

    def draw(self, design: Design, turn: int) -> Sample:
        if design.keep.all() and (chunk := self._single) is not None:
            assert isinstance(chunk, Chunk)
            return Sample(as_rows(chunk.table, self.coding), self, None, np.True_)
        wanted = np.rint(design.expected).astype(int)
        if not design.stratified and (n_draws := round(design.expected.sum())):
            rng = np.random.default_rng([self.seed, int(turn)])
            wanted = rng.multinomial(n_draws, design.expected / design.expected.sum())
        field, mass, totals = self._race(design, wanted, int(turn))
        table, stream, _, norm, rarity = race.winners(field, wanted, design.keep)
        with np.errstate(invalid="ignore"):
            weight = draws.weights(draws.rates(design.expected, mass, table.failed, rarity, norm, np), np)
        rows = as_rows(
            table, self.coding, np.where(stream == race.KEPT, 1.0 if table.counts is None else table.counts, weight)
        )
        return Sample(rows, self.of(rows), totals if design.with_totals else None, np.isfinite(mass).all())


def join(heats: Iterable[Heat]) -> Heat:
    return functools.reduce(lambda a, b: Heat(a.field | b.field, a.mass + b.mass, a.totals + b.totals), heats)
