"""Sandwich errors, which hold if the family is wrong, if rows are clustered, or if they have sampling weights.

The estimate is the usual one. `prepare_robust` readies the data before the fit, and `with_robust_errors` replaces the
fit's covariance afterwards by ``inv(J) K inv(J)``. J is the information, and its inverse is the bread. The meat K
adds up the outer products of the scores of the units, or of each cluster's total score.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from relsub_jax._data.table import Column, rows_of
from relsub_jax._engine.newton import inverse
from relsub_jax._engine.scores import unit_scores
from relsub_jax._fitting.estimate import Outcome
from relsub_jax._fitting.report import with_usable_origin
from relsub_jax._model.coordinates import Model
from relsub_jax._model.regression import as_column
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._sources.chunk_population import ChunkPopulation
from relsub_jax._sources.chunks import CAPACITY, Chunk
from relsub_jax._sources.peers import exchanged
from relsub_jax._sources.source import Source
from relsub_jax._sources.streaming import FileSource
from relsub_jax._sources.subsets import check_covariate, coded, rescaled, with_covariates

Clusters = Callable[[Chunk], Column]
"""A function that gives the cluster of each row of a chunk."""

_FEW_CLUSTERS = 20
"""With fewer clusters than this, the fit warns that its errors tend to be too small."""


class RobustData(NamedTuple):
    """The data, made ready for a fit with robust errors."""

    source: Source
    """The data with all their covariates, and with any sampling weights rescaled."""
    source_to_fit: Source
    """The same, without the covariate that names the clusters."""
    clusters: Clusters | None
    weight_factor: float
    """The factor by which the sampling weights were multiplied."""


@exchanged
class _ClusterScores(NamedTuple):
    """The total score of each cluster, over some of the rows."""

    labels: np.ndarray
    scores: Float[np.ndarray, "clusters p"]


def prepare_robust(source: Source, cluster: ArrayLike | str | None) -> RobustData:
    """Check the user's `cluster`, keep it out of the regression, and rescale any sampling weights."""
    clusters = None if cluster is None else _clusters_of(source, cluster)

    weight_factor = 1.0
    if source.is_weighted:
        # The solver's tolerances are in standard errors, so the weights must not claim more failures than there are.
        _, n_failed = source.sampled
        if n_failed:
            weight_factor = n_failed / float(source.census.failed_units)
        source = rescaled(source, weight_factor)

    source_to_fit = source
    if isinstance(cluster, str):
        source_to_fit = with_covariates(source, set(source.covariates) - {cluster})
    return RobustData(source, source_to_fit, clusters, weight_factor)


def _clusters_of(source: Source, cluster: Any) -> Clusters:
    """Read the user's `cluster`, which is the name of a covariate or a label for each row."""
    if isinstance(cluster, str):
        check_covariate(source, cluster)
        return lambda chunk: chunk.table.covariates[cluster]
    if isinstance(source, FileSource) or source.table is None:
        raise DataError("On a scan, give `cluster` the name of a column that is among the covariates.")
    if np.shape(cluster) != (source.table.n_rows,):
        raise DataError(
            f"`cluster` has shape {np.shape(cluster)}, and the data have {source.table.n_rows:,} rows. Give a label "
            "for each row, or the name of a covariate, which stays with its rows when some are left out."
        )
    column = as_column("cluster", cluster)

    def of_chunk(chunk: Chunk) -> Column:
        _, chunk_number = chunk.key
        first_row = chunk_number * CAPACITY
        return rows_of(column, slice(first_row, first_row + CAPACITY))

    return of_chunk


def with_robust_errors(found: Fit, outcome: Outcome, prepared: RobustData) -> Fit:
    """Give a fit the sandwich covariance, and put its log-likelihoods back on the scale of the user's weights."""
    factor = prepared.weight_factor
    other_maxima = tuple(maximum._replace(loglik=maximum.loglik / factor) for maximum in found.other_maxima)
    found = replace(found, loglik=found.loglik / factor, other_maxima=other_maxima, _design_effect=1 / factor)
    if found.status != "regular":
        return found

    model = outcome.result.model
    theta = outcome.result.best.theta
    data = ChunkPopulation(prepared.source, outcome.problem.predictor)
    warnings = found.warnings
    if prepared.clusters is None:
        meat = _meat_of_units(data, model, theta)
    else:
        totals = _scores_of_clusters(data, model, theta, prepared.clusters)
        warnings = (*warnings, *_judge_clusters(len(totals), len(theta)))
        meat = totals.T @ totals
    bread = inverse(data.derivatives(model, theta).information)
    covariance = bread @ meat @ bread
    # The design effect is the ratio of the robust variance to the usual one, on average over the directions.
    design_effect = float(np.trace(bread @ meat)) / len(theta)

    # That covariance is in the solver's coordinates, and a fit keeps the one of the working values.
    reported_problem, _ = with_usable_origin(outcome.problem, theta)
    jacobian = reported_problem.model.jacobian(theta)
    sampling = np.asarray(jacobian @ covariance @ jacobian.T)
    return replace(found, _sampling=sampling, _design_effect=design_effect / factor, warnings=warnings)


def _meat_of_units(data: ChunkPopulation, model: Model, theta: Array) -> Float[Array, "p p"]:
    """Add up the outer product of each unit's weighted score."""
    score_kernel = functools.partial(unit_scores, model, theta)

    def of_chunk(chunk: Chunk) -> Array:
        table = chunk.table
        # A row of n units of weight w adds n * w**2 outer products. Its count is already n * w.
        multiples = np.ones(table.n_rows) if table.counts is None else table.counts
        if table.weights is not None:
            multiples = multiples * table.weights
        meat = np.zeros((len(theta), len(theta)))
        for rows, scores in chunk.by_row(score_kernel, data.predictor):
            meat += (scores.T * multiples[rows]) @ scores
        return meat

    return data.source.total(of_chunk)


def _scores_of_clusters(
    data: ChunkPopulation, model: Model, theta: Array, clusters: Clusters
) -> Float[np.ndarray, "clusters p"]:
    """Add up the units' weighted scores within each cluster."""
    score_kernel = functools.partial(unit_scores, model, theta)

    def of_chunk(chunk: Chunk) -> _ClusterScores:
        labels, codes = coded(clusters(chunk))
        counts = chunk.table.counts
        totals = np.zeros((len(labels), len(theta)))
        for rows, scores in chunk.by_row(score_kernel, data.predictor):
            weighted = scores if counts is None else scores * counts[rows, None]
            np.add.at(totals, codes[rows], weighted)
        # A label without any units must not count as a cluster.
        is_present = totals.any(axis=1)
        return _ClusterScores(np.array(labels)[is_present], totals[is_present])

    return data.source.total(of_chunk, _pooled).scores


def _pooled(first: _ClusterScores, second: _ClusterScores) -> _ClusterScores:
    """Join the totals of two sets of rows, adding those of any cluster that is in both."""
    labels, places = np.unique(np.concatenate([first.labels, second.labels]), return_inverse=True)
    totals = np.zeros((len(labels), first.scores.shape[1]))
    np.add.at(totals, places, np.concatenate([first.scores, second.scores]))
    return _ClusterScores(labels, totals)


def _judge_clusters(n_clusters: int, n_parameters: int) -> list[str]:
    """Refuse too few clusters to give a covariance of full rank, and warn of too few to give a good one."""
    if n_clusters <= n_parameters:
        raise FitError(
            f"{n_clusters} clusters cannot give the errors of {n_parameters} parameters. Gather more clusters, or "
            "give each its own coefficient by making it a covariate."
        )
    if n_clusters < _FEW_CLUSTERS:
        return [f"With only {n_clusters} clusters, robust errors tend to be too small."]
    return []
