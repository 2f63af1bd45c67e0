"""Each unit's score, the gradient of its log-likelihood: its norm, its total and its second moments."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from relsub_jax._engine.passes import total
from relsub_jax._model.coordinates import Model
from relsub_jax._model.likelihood import unit_loglik
from relsub_jax._model.rows import AnyRows, Rows
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.kernels import kernel


class Scoring(NamedTuple):
    """The norm ``|metric @ score|`` of a unit's score at `theta`."""

    model: Model
    theta: Float[Array, " p"]
    metric: Float[Array, "p p"]


class Totals(NamedTuple):
    """A log-likelihood and its gradient."""

    value: Float[Array, ""]
    gradient: Float[Array, " p"]


class Moments(NamedTuple):
    """The sums of weighted scores, and of their outer products."""

    first: Float[Array, " p"]
    second: Float[Array, "p p"]


class UnitScores:
    """The scores of one unit of each row. They are held in factors, and never put together unless needed."""

    def __init__(self, model: Model, theta: Float[Array, " p"], rows: Rows) -> None:
        form, k = model.form, model.form.n_free_base
        eta, self._matrix = model.linear_predictor(theta, rows.covariates)
        point: list[Any] = [*model.baseline(theta), eta]

        def along(i: int) -> tuple[Array, Array]:
            # One forward pass a parameter, with the others held, leaves no products with zero in the compiled loop.
            def logliks(x: Array) -> Array:
                moved = [*point[:i], x, *point[i + 1 :]]
                return unit_loglik(model, model.laws_at(moved[:-1], moved[-1], rows.covariates), rows)

            return jax.jvp(logliks, (point[i],), (jnp.ones_like(point[i]),))

        def working(at: jax.Array) -> jax.Array:
            return jnp.concatenate([jnp.stack(model.baseline(at))[form.positions[:k]], at[k:]])

        values, slopes = zip(*map(along, [*form.positions[:k], *([] if eta is None else [form.n_base])]), strict=True)
        self._values, self._by_family, self._by_eta = values[0], slopes[:k], slopes[-1]
        self._to_solver = jax.jacfwd(working)(theta).T

    def times(self, left: Float[Array, "m p"]) -> Float[Array, "m n"]:
        """A matrix times each unit's score, in the solver's coordinates."""
        left = left @ self._to_solver
        terms = [left[:, i, None] * slope[None] for i, slope in enumerate(self._by_family)]
        if self._matrix is not None:
            terms.append((left[:, len(terms) :] @ self._matrix) * self._by_eta[None])
        return sum(terms[1:], terms[0])

    def norms(self, scoring: Scoring) -> Float[Array, " n"]:
        if self._matrix is not None:
            return jnp.sqrt(jnp.ones(len(scoring.metric)) @ self.times(scoring.metric) ** 2)
        # Written out, the product fuses with the likelihood into one loop.
        metric, base = scoring.metric @ self._to_solver, range(len(self._by_family))
        squares = sum(sum(metric[i, j] * self._by_family[j] for j in base) ** 2 for i in base)
        return jnp.sqrt(squares)

    def totals(self, weight: Float[Array, " n"]) -> Totals:
        parts = [(weight @ slope)[None] for slope in self._by_family]
        if self._matrix is not None:
            parts.append(self._matrix @ (weight * self._by_eta))
        return Totals(weight @ self._values, self._to_solver @ jnp.concatenate(parts))


@kernel
def totals(model: Model, theta: Float[Array, " p"], rows: AnyRows) -> Totals:
    return total(lambda tile: UnitScores(model, theta, tile).totals(tile.weight), rows, model.form.tile)


@kernel
def unit_scores(model: Model, theta: Float[Array, " p"], rows: AnyRows) -> Float[Array, "n p"]:
    return UnitScores(model, theta, rows.logged()).times(jnp.eye(len(theta))).T


@kernel
def moments(model: Model, theta: Float[Array, " p"], control: Float[Array, " p"] | None, rows: AnyRows) -> Moments:
    """With a `control`, each score is less the score there."""

    def of(tile: Rows) -> Moments:
        identity = jnp.eye(len(theta))
        scores = UnitScores(model, theta, tile).times(identity)
        if control is not None:
            scores -= UnitScores(model, control, tile).times(identity)
        scores *= tile.weight[None]
        return Moments(scores @ jnp.ones_like(tile.weight), scores @ scores.T)

    return total(of, rows, model.form.tile)
