"""Observed and expected failures in bands of age.

Let the hazard in each band be multiplied by a factor of its own. The score of that factor, at 1, is the observed
failures less the expected ones, whatever the censoring, the entries and the covariates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from relsub_jax._engine.passes import total
from relsub_jax._families.elementary import expm1
from relsub_jax._model.coordinates import Model
from relsub_jax._model.likelihood import cumulative_where
from relsub_jax._model.rows import AnyRows, Rows
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.kernels import kernel

_TILE = 512


class BandSums(NamedTuple):
    observed: Float[Array, " bands"]
    """A failure between inspections is shared among the bands that its interval reaches."""
    score: Float[Array, " bands"]
    slopes: Float[Array, "bands p"]
    """Of the score, by the free parameters."""
    information: Float[Array, "bands bands"]


class _Terms(NamedTuple):
    """For one unit of each row."""

    score: Float[Array, "bands n"]
    observed: Float[Array, "bands n"]
    root: Float[Array, "bands n"]
    """Its outer product estimates the unit's information."""


def _terms(model: Model, theta: Array, eta: Array | None, log_edges: Array, rows: Rows) -> _Terms:
    laws = model.laws_at(model.baseline(theta), eta, rows.covariates)
    edges = log_edges[:, None]
    n_laws = 1 if eta is None else len(eta)
    at_edges = jax.vmap(lambda edge: laws.cumulative(jnp.full(n_laws, edge)))(log_edges)

    def gathered(log_t: Array) -> Array:
        """The cumulative hazard up to an age, by band."""
        known = jnp.isfinite(log_t)
        own = cumulative_where(known, model, laws, log_t)[None]
        return jnp.diff(jnp.concatenate([0 * own, jnp.where(log_t[None] <= edges, own, at_edges), own]), axis=0)

    def spread(rise: Array, applies: Array) -> _Terms:
        """The terms of a failure that came within a rise of the cumulative hazard."""
        rise, whole = jnp.where(applies[None], rise, 0.0), jnp.clip(jnp.where(applies, rise.sum(axis=0), 1.0), 1e-150)
        odds = 1 / expm1(jnp.minimum(whole, 300.0))[None]
        return _Terms(rise * odds, rise / whole[None], rise * jnp.sqrt(odds * (1 + odds)))

    reached = gathered(rows.log_time)
    between = rows.failed & (False if rows.log_upper is None else rows.log_upper > rows.log_time)
    band = (rows.log_time[None] > edges).sum(axis=0)
    exact = 1.0 * (rows.failed & ~between)[None] * (band[None] == jnp.arange(len(edges) + 1)[:, None])
    terms = _Terms(exact - reached, exact, exact)
    if rows.log_upper is not None:
        terms = jax.tree.map(jnp.add, terms, spread(gathered(rows.log_upper) - reached, between))
    entered = 0.0 if rows.log_entry is None else gathered(rows.log_entry)
    if rows.log_limit is None:
        return terms._replace(score=terms.score + entered)
    limited = rows.log_limit > -jnp.inf
    score = terms.score + entered - spread(gathered(rows.log_limit) - entered, limited).score
    return _Terms(score, terms.observed, jnp.where(limited[None], score, terms.root))


@kernel
def band_sums(model: Model, theta: Float[Array, " p"], log_edges: Float[Array, " edges"], rows: AnyRows) -> BandSums:
    """A band reaches from one edge up to and including the next. The first and the last are open."""
    k = model.form.n_free_base

    def of(tile: Rows) -> BandSums:
        eta, matrix = model.linear_predictor(theta, tile.covariates)

        def moved(shift: jax.Array) -> tuple[Array, _Terms]:
            terms = _terms(model, theta[:k] + shift[:k], None if eta is None else eta + shift[k], log_edges, tile)
            return terms.score * tile.weight[None], terms

        slopes, (score, observed, root) = jax.jacfwd(moved, has_aux=True)(jnp.zeros(k + (eta is not None)))
        by_coefficient = [] if matrix is None else [slopes[..., k] @ matrix.T]
        slopes = jnp.concatenate([slopes[..., :k].sum(axis=1), *by_coefficient], axis=1)
        return BandSums(observed @ tile.weight, score @ tile.weight, slopes, (root * tile.weight[None]) @ root.T)

    return total(of, rows, _TILE if model.form.tiled else None)
