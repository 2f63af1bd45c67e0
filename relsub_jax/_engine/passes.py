"""Passes over rows: the likelihood with its derivatives, the rows' scores, and the scores' second moments.

Autodiff runs over the family's parameters and each row's linear predictor. The coefficients then follow by the chain
rule as matrix products, so that a covariate costs no further evaluation of the likelihood.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from relsub_jax._distributions.elementary import expm1
from relsub_jax._engine.draws import Tally, tally
from relsub_jax._engine.model import Model
from relsub_jax._engine.rows import Rows, Tiling, over_tiles, put
from relsub_jax._flow import Array


class Sums(NamedTuple):
    value: Array
    gradient: Array
    information: Array


class Scoring(NamedTuple):
    """A row's score counts as ``|metric @ score|``, and a failure's as 0 if `survivors_only`."""

    model: Model
    theta: Array
    metric: Array
    survivors_only: Array
    diagonal: Array | None = None
    """If given, the coefficients' scores are scaled by this instead, at a cost that is linear in their number."""


def value(model: Model, theta: Array, rows: Rows) -> Array:
    """The log-likelihood of all the rows, in one piece that can be differentiated in any mode."""
    return (rows.weight * model.unit_loglik(rows, model.baseline(theta, jnp), model.predictor(theta, rows)[0])).sum()


@functools.partial(jax.jit, static_argnames="tiles")
def tiled_value(model: Model, theta: Array, rows: Rows, n: Array, tiles: Tiling) -> Array:
    return over_tiles(lambda total, tile, _: total + value(model, theta, tile), jnp.zeros(()), rows, n, tiles.score)


def derivatives(model: Model, theta: Array, rows: Rows, n: Array, tiles: Tiling) -> Sums:
    size, k = model.form.size, model.form.n_free_base

    def add(sums: Sums, tile: Rows, _: Array) -> Sums:
        eta, matrix = model.predictor(theta, tile)

        def loglik(base: Array, eta: Array) -> Array:
            return (tile.weight * model.unit_loglik(tile, model.baseline(base, jnp), eta)).sum()

        def along(direction: Array) -> Array:
            by_eta = None if eta is None else jnp.broadcast_to(direction[k], eta.shape)
            return jax.jvp(jax.value_and_grad(loglik, argnums=(0, 1)), (theta[:k], eta), (direction[:k], by_eta))

        directions = np.eye(k + (eta is not None))
        (total, (gradient, by_eta)), (_, (hessian, by_eta_twice)) = jax.vmap(along, out_axes=(None, 0))(directions)
        if matrix is not None:
            mixed, own = by_eta_twice[:k] @ matrix.T, (by_eta_twice[k:] * matrix) @ matrix.T
            gradient = jnp.concatenate([gradient, matrix @ by_eta])
            hessian = jnp.block([[hessian[:k], mixed], [mixed.T, own]])
        return Sums(sums.value + total, sums.gradient + gradient, sums.information - hessian)

    blank = Sums(jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size)))
    return over_tiles(add, blank, rows, n, tiles.middling if rows.covariates else tiles.newton)


def _unit_scores(model: Model, theta: Array, tile: Rows) -> tuple[Array, list[Array], Array | None]:
    """One unit's log-likelihood; its score for each free working parameter and any linear predictor; and the design.

    One forward pass a parameter, with the others held, leaves no products with zero in the compiled loop.
    """
    eta, matrix = model.predictor(theta, tile)
    point: list[Array] = [*model.baseline(theta, jnp), eta]

    def along(i: int) -> tuple[Array, Array]:
        def loglik(x: Array) -> Array:
            moved = [*point[:i], x, *point[i + 1 :]]
            return model.unit_loglik(tile, moved[:-1], moved[-1])

        return jax.jvp(loglik, (point[i],), (jnp.ones_like(point[i]),))

    free = [*model.form.positions[: model.form.n_free_base], *([] if eta is None else [model.form.n_base])]
    values, scores = zip(*map(along, free), strict=True)
    return values[0], list(scores), matrix


def _times(left: Array, scores: list[Array], matrix: Array | None) -> Array:
    """A matrix times each row's whole score, which is never put together."""
    terms = [left[:, i, None] * score[None] for i, score in enumerate(scores if matrix is None else scores[:-1])]
    if matrix is not None:
        terms.append((left[:, len(terms) :] @ matrix) * scores[-1][None])
    return sum(terms)


def _chain(model: Model, theta: Array) -> Array:
    """The matrix that takes the scores of `_unit_scores` to the solver's coordinates."""
    k = model.form.n_free_base

    def moved(point: Array) -> Array:
        return jnp.concatenate([jnp.stack(model.baseline(point, jnp))[model.form.positions[:k]], point[k:]])

    return jax.jacfwd(moved)(theta).T


def _weigh(scoring: Scoring, with_totals: bool, tile: Rows) -> tuple[Array, list[Array]]:
    model, theta, metric, survivors_only, diagonal = scoring
    metric = metric @ _chain(model, theta)
    loglik, scores, matrix = _unit_scores(model, theta, tile)
    if matrix is None or diagonal is not None:
        # Written out, the product fuses with the likelihood into one loop.
        base = range(model.form.n_free_base)
        squares = sum(sum(metric[i, j] * scores[j] for j in base) ** 2 for i in base)
        if matrix is not None and diagonal is not None:
            squares += scores[-1] ** 2 * (diagonal**2 @ matrix**2)
    else:
        squares = jnp.ones(len(metric)) @ _times(metric, scores, matrix) ** 2
    mass = jnp.where(survivors_only & tile.failed, 0.0, tile.weight * jnp.sqrt(squares))
    totals = [(tile.weight @ column)[None] for column in (loglik, *scores)]
    if matrix is not None:
        totals[-1] = matrix @ (tile.weight * scores[-1])
    return mass, totals if with_totals else []


@functools.partial(jax.jit, static_argnames=("with_totals", "tiles"))
def score(scoring: Scoring, rows: Rows, n: Array, with_totals: bool, tiles: Tiling) -> tuple[Tally, Array]:
    """The tally of the rows' score norms; and its total, followed if asked by the log-likelihood and its gradient."""
    if with_totals or rows.covariates:
        tiles = tiles._replace(score=tiles.middling)
    found, totals = tally(functools.partial(_weigh, scoring, with_totals), rows, n, tiles)
    if totals:
        totals = [totals[0], _chain(scoring.model, scoring.theta) @ jnp.concatenate(totals[1:])]
    return found, jnp.concatenate([found.lanes[-1:], *totals])


@functools.partial(jax.jit, static_argnames="tiles")
def score_norms(scoring: Scoring, rows: Rows, n: Array, tiles: Tiling) -> Array:
    """Each row's weight times its norm, free of the rounding in a tally."""
    blank = jnp.zeros(len(rows.weight))
    return over_tiles(lambda out, tile, at: put(out, _weigh(scoring, False, tile)[0], at), blank, rows, n, tiles.score)


@functools.partial(jax.jit, static_argnames="tiles")
def moments(
    model: Model, theta: Array, control: Array | None, rows: Rows, kept: Array, n: Array, tiles: Tiling
) -> Array:
    """Over the drawn rows, the sum of the weighted scores (the first row) and of their outer products (the rest).

    With a `control`, each score is less the score there. `kept` says whether the failures, and whether the survivors,
    were kept rather than drawn.
    """

    def add(total: Array, tile: Rows, _: Array) -> Array:
        scores = _times(_chain(model, theta), *_unit_scores(model, theta, tile)[1:])
        if control is not None:
            scores -= _times(_chain(model, control), *_unit_scores(model, control, tile)[1:])
        scores *= jnp.where(jnp.where(tile.failed, kept[0], kept[1]), 0.0, tile.weight)[None]
        return total + jnp.concatenate([(scores @ jnp.ones_like(tile.weight))[None], scores @ scores.T])

    return over_tiles(
        add, jnp.zeros((len(theta) + 1, len(theta))), rows, n, tiles.middling if rows.covariates else tiles.newton
    )


@functools.partial(jax.jit, static_argnames="tiles")
def expectations(model: Model, theta: Array, horizon: Array, rows: Rows, n: Array, tiles: Tiling) -> Array:
    """Sums over the survivors, with p a unit's risk within the horizon and R its cumulative hazard there.

    They are p and p squared; then the gradient of p; then p times the gradient of log R, which does not vanish as the
    risk nears 1.
    """

    def add(total: Array, tile: Rows, _: Array) -> Array:
        weight = jnp.where(tile.failed, 0.0, tile.weight)
        aged = (weight > 0) & (tile.log_time > -jnp.inf)
        now = jnp.where(aged, tile.log_time, model.anchor)
        then = jnp.log(jnp.where(aged, jnp.exp(now), 0.0) + horizon)

        def rise(point: Array) -> Array:
            working, eta = model.baseline(point, jnp), model.predictor(point, tile)[0]
            return model.cumulative(working, eta, then) - jnp.where(aged, model.cumulative(working, eta, now), 0.0)

        hazard, pull_back = jax.vjp(rise, theta)
        risk = -expm1(-jnp.maximum(hazard, 0.0))
        (gradients,) = jax.vmap(pull_back)(weight[None] * jnp.stack([1 - risk, risk / jnp.maximum(hazard, 1e-300)]))
        return total + jnp.concatenate([jnp.stack([weight @ risk, weight @ risk**2]), gradients.ravel()])

    return over_tiles(add, jnp.zeros(2 * len(theta) + 2), rows, n, tiles.newton)
