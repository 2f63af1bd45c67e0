"""The log-likelihood of weighted rows, and its derivatives.

Autodiff runs over the family's parameters and each row's linear predictor. The coefficients then follow by the chain
rule as matrix products, so that a covariate costs no further evaluation of the likelihood.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from relsub_jax._engine.passes import total
from relsub_jax._model.coordinates import Model
from relsub_jax._model.likelihood import total_loglik, unit_loglik
from relsub_jax._model.rows import AnyRows, Rows
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.kernels import kernel


class Derivatives(NamedTuple):
    """A log-likelihood, with its gradient and its observed information in the solver's coordinates."""

    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    information: Float[Array, "p p"]


@kernel
def log_likelihood(model: Model, theta: Float[Array, " p"], rows: AnyRows) -> Float[Array, ""]:
    return total(lambda tile: total_loglik(model, theta, tile), rows, model.form.tile)


@kernel
def derivatives(model: Model, theta: Float[Array, " p"], rows: AnyRows) -> Derivatives:
    return total(lambda tile: _derivatives(model, theta, tile), rows, model.form.tile)


def _derivatives(model: Model, theta: Float[Array, " p"], rows: Rows) -> Derivatives:
    """Forward mode over forward mode, for each pair of directions: that compiles and runs fastest."""
    (eta, matrix), k = model.linear_predictor(theta, rows.covariates), model.form.n_free_base
    size = k + (eta is not None)

    def logliks(shift: jax.Array) -> Array:
        baseline = model.baseline(theta[:k] + shift[:k])
        laws = model.laws_at(baseline, None if eta is None else eta + shift[k], rows.covariates)
        return unit_loglik(model, laws, rows)

    def along(first: jax.Array, second: jax.Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        return jax.jvp(lambda shift: jax.jvp(logliks, (shift,), (first,)), (jnp.zeros(size),), (second,))

    pairs = np.array([*zip(range(size), range(size), strict=True), *itertools.combinations(range(size), 2)])
    place = np.zeros((size, size), int)
    place[*pairs.T] = place[*pairs.T[::-1]] = np.arange(len(pairs))
    (values, slopes), (_, bends) = jax.vmap(along, out_axes=((None, 0), 0))(*np.eye(size)[pairs.T])
    weight = rows.weight
    gradient, hessian = slopes[:k] @ weight, (bends @ weight)[place[:k, :k]]
    if matrix is not None:
        by_eta = bends[place[k]] * weight[None]
        mixed, own = by_eta[:k] @ matrix.T, (by_eta[k:] * matrix) @ matrix.T
        gradient = jnp.concatenate([gradient, matrix @ (slopes[k] * weight)])
        hessian = jnp.block([[hessian, mixed], [mixed.T, own]])
    return Derivatives(values @ weight, gradient, -hessian)
