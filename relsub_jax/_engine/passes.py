"""Passes over rows: the likelihood with its derivatives, the rows' scores, and the scores' second moments.

Autodiff runs over the family's parameters and each row's linear predictor. The coefficients then follow by the chain
rule as matrix products, so that a covariate costs no further evaluation of the likelihood.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from relsub_jax._engine.draws import GROUP, group_totals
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


class Scores(NamedTuple):
    norms: Array
    cumulative: Array
    """The running total of weight times norm, at the end of each group of rows."""
    totals: Array | None
    """The log-likelihood and then its gradient, if they were asked for."""


def value(model: Model, theta: Array, rows: Rows) -> Array:
    """The log-likelihood of all the rows, in one piece that can be differentiated in any mode."""
    return (rows.weight * model.unit_loglik(rows)(theta, model.predictor(theta, rows)[0])).sum()


@functools.partial(jax.jit, static_argnames="tiles")
def tiled_value(model: Model, theta: Array, rows: Rows, n: Array, tiles: Tiling) -> Array:
    return over_tiles(lambda total, tile, _: total + value(model, theta, tile), jnp.zeros(()), rows, n, tiles.score)


def derivatives(model: Model, theta: Array, rows: Rows, n: Array, tiles: Tiling) -> Sums:
    size, k = model.form.size, model.form.n_free_base

    def add(sums: Sums, tile: Rows, _: Array) -> Sums:
        loglik = model.unit_loglik(tile)
        eta, matrix = model.predictor(theta, tile)
        slopes = jax.value_and_grad(lambda base, eta: (tile.weight * loglik(base, eta)).sum(), argnums=(0, 1))

        def along(direction: Array) -> Array:
            by_eta = None if eta is None else jnp.broadcast_to(direction[k], eta.shape)
            return jax.jvp(slopes, (theta[:k], eta), (direction[:k], by_eta))

        directions = np.eye(k + (eta is not None))
        (total, (gradient, by_eta)), (_, (hessian, by_eta_twice)) = jax.vmap(along, out_axes=(None, 0))(directions)
        if matrix is not None:
            products = jnp.concatenate([by_eta[None], by_eta_twice[:k], by_eta_twice[k:] * matrix]) @ matrix.T
            gradient = jnp.concatenate([gradient, products[0]])
            hessian = jnp.block([[hessian[:k], products[1 : k + 1]], [products[1 : k + 1].T, products[k + 1 :]]])
        return Sums(sums.value + total, sums.gradient + gradient, sums.information - hessian)

    return over_tiles(add, Sums(jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size))), rows, n, tiles.newton)


def _unit_scores(model: Model, theta: Array, tile: Rows) -> tuple[Array, list[Array], Array | None]:
    """One unit's log-likelihood, its score for each of the family's coordinates, and the coefficients' scores."""
    k = model.form.n_free_base
    eta, matrix = model.predictor(theta, tile)
    loglik, linear = jax.linearize(model.unit_loglik(tile), theta[:k], eta)
    scores = [linear(direction, None if eta is None else jnp.zeros_like(eta)) for direction in np.eye(k)]
    return loglik, scores, None if matrix is None else linear(np.zeros(k), jnp.ones_like(eta)) * matrix  # type: ignore[arg-type]


def _stack(scores: list[Array], by_coefficients: Array | None) -> Array:
    return jnp.concatenate(
        [*(score[None] for score in scores), *([] if by_coefficients is None else [by_coefficients])]
    )


@functools.partial(jax.jit, static_argnames=("with_totals", "tiles"))
def score(scoring: Scoring, rows: Rows, n: Array, with_totals: bool, tiles: Tiling) -> Scores:
    model, theta, metric, survivors_only = scoring

    def add(state: Scores, tile: Rows, at: Array) -> Scores:
        loglik, scores, by_coefficients = _unit_scores(model, theta, tile)
        if by_coefficients is None:
            # Written out, the product fuses with the likelihood into one loop.
            squares = sum(sum(m * s for m, s in zip(row, scores, strict=True)) ** 2 for row in metric)
        else:
            squares = ((metric @ _stack(scores, by_coefficients)) ** 2).sum(axis=0)
        norms = jnp.where(survivors_only & tile.failed, 0.0, jnp.sqrt(squares))
        totals = state.totals
        if totals is not None:
            sums = jnp.stack([jnp.sum(tile.weight * column) for column in (loglik, *scores)])
            totals += sums if by_coefficients is None else jnp.concatenate([sums, by_coefficients @ tile.weight])
        return Scores(
            put(state.norms, norms, at), put(state.cumulative, group_totals(tile.weight * norms), at // GROUP), totals
        )

    capacity = len(rows.weight)
    blank = Scores(
        jnp.zeros(capacity), jnp.zeros(capacity // GROUP), jnp.zeros(len(theta) + 1) if with_totals else None
    )
    scores = over_tiles(add, blank, rows, n, tiles.score)
    return scores._replace(cumulative=jnp.cumsum(scores.cumulative))


@functools.partial(jax.jit, static_argnames="tiles")
def moments(
    model: Model, theta: Array, control: Array | None, rows: Rows, kept: Array, n: Array, tiles: Tiling
) -> Array:
    """Over the drawn rows, the sum of the weighted scores (the first row) and of their outer products (the rest).

    With a `control`, each score is less the score there. `kept` says whether the failures, and whether the survivors,
    were kept rather than drawn.
    """

    def add(total: Array, tile: Rows, _: Array) -> Array:
        if control is None:
            scores = _stack(*_unit_scores(model, theta, tile)[1:])
        else:
            both = jax.vmap(lambda point: _stack(*_unit_scores(model, point, tile)[1:]))(jnp.stack([theta, control]))
            scores = both[0] - both[1]
        scores *= jnp.where(jnp.where(tile.failed, kept[0], kept[1]), 0.0, tile.weight)[None]
        return total + jnp.concatenate([jnp.ones_like(scores[:1]), scores]) @ scores.T

    return over_tiles(add, jnp.zeros((len(theta) + 1, len(theta))), rows, n, tiles.newton)


@functools.partial(jax.jit, static_argnames="tiles")
def expectations(model: Model, theta: Array, horizon: Array, rows: Rows, n: Array, tiles: Tiling) -> Array:
    """Over the survivors, the sums of p, of p squared and of p's gradient, where p is a unit's risk in the horizon."""

    def add(total: Array, tile: Rows, _: Array) -> Array:
        weight = jnp.where(tile.failed, 0.0, tile.weight)
        aged = (weight > 0) & (tile.log_time > -jnp.inf)
        now = jnp.where(aged, tile.log_time, model.anchor)
        then = jnp.log(jnp.where(aged, jnp.exp(now), 0.0) + horizon)

        def expected(point: Array) -> tuple[Array, Array]:
            working, eta = model.baseline(point, jnp), model.predictor(point, tile)[0]
            rise = model.cumulative(working, eta, then) - jnp.where(aged, model.cumulative(working, eta, now), 0.0)
            risk = -jnp.expm1(-rise)
            return (weight * risk).sum(), (weight * risk**2).sum()

        sums, gradient = jax.value_and_grad(expected, has_aux=True)(theta)
        return total + jnp.concatenate([jnp.stack(sums), gradient])

    return over_tiles(add, jnp.zeros(len(theta) + 2), rows, n, tiles.newton)
