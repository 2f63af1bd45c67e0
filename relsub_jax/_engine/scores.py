"""Each unit's score, which is the gradient of its log-likelihood.

The subsampling methods draw rows in proportion to the norms of their scores, and the sums of the scores' outer
products give the variance of a weighted estimate.
"""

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
    """The definition of the norm ``|metric @ score|`` of a unit's score at `theta`."""

    model: Model
    theta: Float[Array, " p"]
    metric: Float[Array, "p p"]


class Totals(NamedTuple):
    """A log-likelihood and its gradient, which is the sum of the units' scores."""

    value: Float[Array, ""]
    gradient: Float[Array, " p"]


class Moments(NamedTuple):
    """Two sums over the rows, each of which has a weight w and a score s."""

    first: Float[Array, " p"]
    """The sum of ``w s``."""
    second: Float[Array, "p p"]
    """The sum of ``w**2 s s'``."""


class UnitScores:
    """The score of one unit of each row, in factors that are multiplied out only if they must be.

    By the chain rule, a unit's score in the solver's coordinates is ``T @ [dl/da, x dl/deta]``. Here l is its
    log-likelihood, a the working values of the family's free parameters, x its column of the design matrix and eta its
    linear predictor. The matrix T is the same for every unit, so it is applied to sums and small matrices, not to each
    data row.
    """

    def __init__(self, model: Model, theta: Float[Array, " p"], rows: Rows) -> None:
        form = model.form
        n_family = form.n_free_base
        free_positions = form.positions[:n_family]
        eta, self._design = model.linear_predictor(theta, rows.covariates)
        # The likelihood's inputs are the working values of all the family's parameters, and then the linear predictor.
        inputs: list[Any] = [*model.baseline(theta), eta]

        def values_and_derivatives(position: int) -> tuple[Array, Array]:
            # One forward pass per input, with the others constant, leaves no products with zero in the compiled loop.
            def logliks(varied: Array) -> Array:
                moved = inputs.copy()
                moved[position] = varied
                *baseline, moved_eta = moved
                return unit_loglik(model, model.laws_at(baseline, moved_eta, rows.covariates), rows)

            return jax.jvp(logliks, (inputs[position],), (jnp.ones_like(inputs[position]),))

        def working(point: jax.Array) -> jax.Array:
            of_family = jnp.stack(model.baseline(point))[free_positions]
            return jnp.concatenate([of_family, point[n_family:]])

        varied_positions = list(free_positions)
        if eta is not None:
            varied_positions.append(form.n_base)
        passes = [values_and_derivatives(position) for position in varied_positions]
        slopes = [slope for _, slope in passes]

        self._values, _ = passes[0]
        self._by_family = slopes[:n_family]
        # This is read only if there are covariates.
        self._by_eta = slopes[-1]
        self._to_solver = jax.jacfwd(working)(theta).T

    def times(self, left: Float[Array, "m p"]) -> Float[Array, "m n"]:
        """Multiply each unit's score, in the solver's coordinates, by a matrix on its left."""
        left = left @ self._to_solver
        terms = [left[:, i, None] * slope[None] for i, slope in enumerate(self._by_family)]
        if self._design is not None:
            coefficient_columns = left[:, len(self._by_family) :]
            terms.append((coefficient_columns @ self._design) * self._by_eta[None])
        return sum(terms[1:], terms[0])

    def norms(self, scoring: Scoring) -> Float[Array, " n"]:
        """Give ``|metric @ score|`` for each unit."""
        if self._design is not None:
            squares = self.times(scoring.metric) ** 2
            return jnp.sqrt(jnp.ones(len(scoring.metric)) @ squares)

        # Written out term by term, the product fuses with the likelihood into one loop.
        metric = scoring.metric @ self._to_solver

        def component(i: int) -> Array | int:
            return sum(metric[i, j] * slope for j, slope in enumerate(self._by_family))

        return jnp.sqrt(sum(component(i) ** 2 for i in range(len(self._by_family))))

    def totals(self, weight: Float[Array, " n"]) -> Totals:
        """Add up the units' log-likelihoods and scores, with a weight for each row."""
        parts = [(weight @ slope)[None] for slope in self._by_family]
        if self._design is not None:
            parts.append(self._design @ (weight * self._by_eta))
        return Totals(weight @ self._values, self._to_solver @ jnp.concatenate(parts))


@kernel
def totals(model: Model, theta: Float[Array, " p"], rows: AnyRows) -> Totals:
    """Give the log-likelihood of the rows and its gradient, in one pass that needs no second derivatives."""
    return total(lambda tile: UnitScores(model, theta, tile).totals(tile.weight), rows, model.form.tile)


@kernel
def unit_scores(model: Model, theta: Float[Array, " p"], rows: AnyRows) -> Float[Array, "n p"]:
    """Give the score of one unit of each row, in the solver's coordinates."""
    scores = UnitScores(model, theta, rows.logged())
    return scores.times(jnp.eye(len(theta))).T


@kernel
def moments(model: Model, theta: Float[Array, " p"], control: Float[Array, " p"] | None, rows: AnyRows) -> Moments:
    """Add up the rows' weighted scores at `theta`, and their outer products.

    For a control variate, `control` is a second point, and each unit's score there is subtracted first.
    """

    def of_tile(tile: Rows) -> Moments:
        identity = jnp.eye(len(theta))
        scores = UnitScores(model, theta, tile).times(identity)
        if control is not None:
            scores -= UnitScores(model, control, tile).times(identity)
        weighted = scores * tile.weight[None]
        return Moments(first=weighted @ jnp.ones_like(tile.weight), second=weighted @ weighted.T)

    return total(of_tile, rows, model.form.tile)
