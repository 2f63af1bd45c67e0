"""A threshold lies below the first failure of the whole data, which a subsample or a digest need not hold."""

from dataclasses import replace
from typing import NamedTuple

import jax
from jaxtyping import Float, PRNGKeyArray

from relsub_jax._arrays import Array, namespace
from relsub_jax._engine.draws import Design, Rarity, Subsample
from relsub_jax._engine.model import Model
from relsub_jax._engine.newton import Solution, Stopping
from relsub_jax._engine.population import Census, Population
from relsub_jax._engine.rows import Rows
from relsub_jax._engine.scores import Totals
from relsub_jax._errors import DataError


class _WithFirstFailure(NamedTuple):
    """A population whose every subsample holds its first failure."""

    data: Population
    first: Rows

    @property
    def census(self) -> Census:
        return self.data.census

    @property
    def rarity(self) -> Rarity:
        return self.data.rarity

    def draw(self, key: PRNGKeyArray, design: Design) -> Subsample:
        drawn = self.data.draw(key, design)
        xp = namespace(drawn.rows, self.first)
        missed = drawn.rows.failure_ends().min() > self.first.failure_ends() + 1e-14
        first = self.first._replace(weight=xp.ones(1)).only(missed)
        return drawn._replace(rows=jax.tree.map(lambda a, b: xp.concatenate([a, b]), drawn.rows, first))

    def first_failure(self) -> Rows:
        return self.first

    def totals(self, model: Model, theta: Float[Array, " p"]) -> Totals:
        return self.data.totals(model, theta)

    def solve(self, model: Model, start: Float[Array, " p"], stopping: Stopping) -> Solution:
        return self.data.solve(model, start, stopping)


def below_first_failure(model: Model, data: Population) -> tuple[Model, Population]:
    """The model and the population as they are, unless a threshold is estimated."""
    if not model.form.has_ceiling:
        return model, data
    first = data.first_failure()
    return replace(model, ceiling=namespace(first).asarray(first.failure_ends()[0])), _WithFirstFailure(data, first)


def check_subsampling(model: Model) -> None:
    if model.form.has_moving_threshold:
        raise DataError(
            "Under AFT, which failure bounds the threshold depends on the coefficients, so no subsample can be sure "
            "to hold it. Use Auto or Full."
        )
