"""What an estimator may ask of the whole data, and the answers for rows that are arrays of a trace."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray

from relsub_jax._engine import draws, scores
from relsub_jax._engine.draws import Rarity, SamplingDesign, Subsample
from relsub_jax._engine.newton import Solution, Stopping
from relsub_jax._engine.solve import solve
from relsub_jax._model.coordinates import Model
from relsub_jax._model.rows import AnyRows, Rows, take
from relsub_jax._runtime.arrays import Array


class Census(NamedTuple):
    """How many rows and units have failed, and how many still run. Rows with a count of 0 are left out."""

    failed_rows: Float[Array, ""]
    running_rows: Float[Array, ""]
    failed_units: Float[Array, ""]
    running_units: Float[Array, ""]

    @property
    def rows(self) -> Float[Array, ""]:
        return self.failed_rows + self.running_rows

    @property
    def units(self) -> Float[Array, ""]:
        return self.failed_units + self.running_units


class Population(Protocol):
    """The whole data."""

    @property
    def census(self) -> Census: ...

    @property
    def rarity(self) -> Rarity: ...

    def draw(self, key: PRNGKeyArray, design: SamplingDesign) -> Subsample:
        """The same key gives the same subsample."""

    def first_failure(self) -> Rows:
        """The one row that had failed soonest."""

    def totals(self, model: Model, theta: Float[Array, " p"]) -> scores.Totals: ...

    def solve(self, model: Model, start: Float[Array, " p"], stopping: Stopping) -> Solution: ...


def census_of(rows: AnyRows) -> Census:
    failed, running = (jnp.where(which, rows.weight, 0.0) for which in (rows.failed, ~rows.failed))
    return Census(jnp.sign(failed).sum(), jnp.sign(running).sum(), failed.sum(), running.sum())


class ArrayPopulation(NamedTuple):
    """A `Population` in one piece, so that whole estimates can run under `jit`, `vmap` and `shard_map`."""

    rows: AnyRows
    """Their length is a multiple of `draws.GROUP_SIZE`."""
    census: Census
    rarity: Rarity = ()

    def draw(self, key: PRNGKeyArray, design: SamplingDesign) -> Subsample:
        """The subsample fills fixed slots: any kept failures, the draws, and then padding."""
        design = replace(design, group=draws.GROUP_SIZE // 4) if self.rows.covariates else design
        cumulative, mass, totals = draws.tally(design, self.rows)
        # In this order, more room leaves the first slots' random numbers as they were.
        choice, quantile = jax.random.uniform(key, (design.size, 2)).T
        slot = jnp.arange(design.size) + 0.5
        rank = slot - (mass[-1] if design.keeps_failures else 0.0)
        ends = jnp.cumsum(jnp.stack([design.draws[component] for component in sorted(design.draws)]))
        component = ((rank if design.stratified else choice * ends[-1])[:, None] >= ends[None, :-1]).sum(axis=1)
        component = jnp.where(rank < 0, len(mass) - 1, component)
        place = jnp.where(rank < 0, slot, quantile * mass[component])
        drawn = draws.locate(design, self.rows, cumulative, component, place)
        rows = draws.weighted(design, drawn, mass, used=(rank < ends[-1]) & (mass[component] > 0))
        return Subsample(rows, design, totals, jnp.isfinite(mass).all())

    def first_failure(self) -> Rows:
        rows = self.rows.logged()
        return take(rows, jnp.argmin(rows.failure_ends())[None])

    def totals(self, model: Model, theta: Float[Array, " p"]) -> scores.Totals:
        return scores.totals(model, theta, self.rows)

    def solve(self, model: Model, start: Float[Array, " p"], stopping: Stopping) -> Solution:
        return solve(model, self.rows, start, stopping)
