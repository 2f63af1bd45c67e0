"""A source as the estimators see it: the host drives one compiled kernel after another over its chunks."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from relsub_jax._data.table import Table, ends_of
from relsub_jax._engine import derivatives as likelihood
from relsub_jax._engine import scores
from relsub_jax._engine.draws import Rarity, SamplingDesign, Subsample
from relsub_jax._engine.newton import Solution, Stopping
from relsub_jax._engine.population import Census
from relsub_jax._engine.solve import climb, evaluate
from relsub_jax._estimators import exact
from relsub_jax._model.coordinates import Model
from relsub_jax._model.predictor import Predictor
from relsub_jax._model.rows import AnyRows, Rows
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.devices import own_settings
from relsub_jax._sources import chunks as counts
from relsub_jax._sources import reservoir
from relsub_jax._sources.chunks import Chunk, as_columns
from relsub_jax._sources.picking import pick_rows
from relsub_jax._sources.source import Source

T = TypeVar("T")


class ChunkPopulation:
    """A `Population` in chunks, with its covariates coded for one model."""

    def __init__(self, source: Source, predictor: Predictor) -> None:
        self.source, self.predictor = source, predictor

    @property
    def census(self) -> Census:
        return self.source.census

    @functools.cached_property
    def rarity(self) -> Rarity:
        return counts.rarity_of(self.source.levels, self.predictor) if self.predictor.terms else ()

    def draw(self, key: PRNGKeyArray, design: SamplingDesign) -> Subsample:
        return reservoir.draw(key, design, self.source, self.predictor)

    def first_failure(self) -> Rows:
        def earliness(chunk: Chunk) -> np.ndarray:
            table = chunk.table
            failed = table.failed if table.counts is None else table.failed & (table.counts > 0)
            return 1 / np.where(failed, ends_of(table), np.inf)

        return as_columns(pick_rows(self.source, earliness, 1).table, self.predictor).logged()

    def typical_rows(self, model: Model, size: int = exact.PILOT) -> Rows:
        """Weighted rows that stand for the data, the same on every call: all of them, if they are few."""
        if self.source.is_small and self.source.table is not None:
            return as_columns(self.source.table, self.predictor).logged()
        table = self.source.table
        if table is not None and table.counts is None and all(levels is None for levels in self.rarity):
            return self._stratified(table, size)
        with own_settings():
            return exact.pilot(model, self, size).rows

    def _stratified(self, table: Table, size: int) -> Rows:
        """Rows that are all alike need no pass to be drawn. One is taken at random from each equal run of them."""
        rng, chosen, weights = np.random.default_rng(0), [], []
        for rows in (np.flatnonzero(table.failed), np.flatnonzero(~table.failed)):
            edges = np.linspace(0, len(rows), min(size // 2, len(rows)) + 1).astype(int)
            chosen.append(rows[rng.integers(edges[:-1], edges[1:])])
            weights.append(np.diff(edges).astype(float))
        drawn = table.take(np.concatenate(chosen))._replace(counts=np.concatenate(weights))
        return as_columns(drawn, self.predictor).logged()

    def total(self, function: Callable[[AnyRows], T]) -> T:
        """A kernel's sum over all the rows."""
        return self.source.total(lambda chunk: chunk.total(function, self.predictor))

    def totals(self, model: Model, theta: Float[Array, " p"]) -> scores.Totals:
        return self.total(functools.partial(scores.totals, model, theta))

    def derivatives(self, model: Model, theta: Float[Array, " p"]) -> likelihood.Derivatives:
        return self.total(functools.partial(evaluate, model, theta))

    def solve(self, model: Model, start: Float[Array, " p"], stopping: Stopping = Stopping()) -> Solution:
        return climb(model, functools.partial(self.derivatives, model), start, stopping)
