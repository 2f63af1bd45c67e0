"""Sandwich errors, which hold if the family is wrong, if rows are clustered, or if they have sampling weights."""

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
from relsub_jax._fitting.attempts import Call, checked_fit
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
"""The cluster of each row of a chunk."""

_FEW_CLUSTERS = 20


class Sandwich(NamedTuple):
    covariance: Float[Array, "p p"]
    """In the solver's coordinates."""
    design_effect: float
    """How many times the variance from the information it is, on average over the directions."""
    warnings: list[str]


@exchanged
class _ClusterScores(NamedTuple):
    labels: np.ndarray
    scores: Float[np.ndarray, "clusters p"]


def robust_fit(source: Source, call: Call, cluster: ArrayLike | str | None) -> Fit:
    if not source.has_rows:
        raise DataError("Robust errors need the rows, and a digest has none. Give the data that it was made from.")
    clusters = None if cluster is None else _clusters_of(source, cluster)
    # The solver's tolerances are in standard errors, so the weights must not claim more failures than there are.
    factor = source.sampled[1] / float(source.census.failed_units) if source.is_weighted and source.sampled[1] else 1.0
    source = rescaled(source, factor) if source.is_weighted else source
    others = with_covariates(source, {*source.covariates} - {cluster}) if isinstance(cluster, str) else source
    found, outcome = checked_fit(others, call)
    maxima = tuple(maximum._replace(loglik=maximum.loglik / factor) for maximum in found.other_maxima)
    found = replace(found, loglik=found.loglik / factor, other_maxima=maxima, _design_effect=1 / factor)
    if found.status != "regular":
        return found
    model, theta = outcome.result.model, outcome.result.best.theta
    covariance, effect, messages = _sandwich(ChunkPopulation(source, outcome.problem.predictor), model, theta, clusters)
    jacobian = with_usable_origin(outcome.problem, theta)[0].model.jacobian(theta)
    sampling = np.asarray(jacobian @ covariance @ jacobian.T)
    return replace(found, _sampling=sampling, _design_effect=effect / factor, warnings=(*found.warnings, *messages))


def _clusters_of(source: Source, cluster: Any) -> Clusters:
    """From the name of a covariate, or a label for each row."""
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
    return lambda chunk: rows_of(column, slice(chunk.key[1] * CAPACITY, (chunk.key[1] + 1) * CAPACITY))


def _sandwich(data: ChunkPopulation, model: Model, theta: Array, clusters: Clusters | None) -> Sandwich:
    """``inv(J) K inv(J)``, where K adds up the outer products of the units' scores, or of the clusters' totals."""
    scores, messages = functools.partial(unit_scores, model, theta), []

    def of_units(chunk: Chunk) -> Array:
        table = chunk.table
        squares = np.ones(table.n_rows) if table.counts is None else table.counts
        squares = squares if table.weights is None else squares * table.weights
        return sum((u.T * squares[rows]) @ u for rows, u in chunk.by_row(scores, data.predictor))  # type: ignore[return-value]

    def of_clusters(chunk: Chunk) -> _ClusterScores:
        assert clusters is not None
        (labels, codes), counts = coded(clusters(chunk)), chunk.table.counts
        totals = np.zeros((len(labels), len(theta)))
        for rows, u in chunk.by_row(scores, data.predictor):
            np.add.at(totals, codes[rows], u if counts is None else u * counts[rows, None])
        return _ClusterScores(np.array(labels)[present := totals.any(axis=1)], totals[present])

    if clusters is None:
        meat = data.source.total(of_units)
    else:
        totals = data.source.total(of_clusters, _pooled).scores
        meat, messages = totals.T @ totals, _judge_clusters(len(totals), len(theta))
    bread = inverse(data.derivatives(model, theta).information)
    return Sandwich(bread @ meat @ bread, float(np.trace(bread @ meat)) / len(theta), messages)


def _pooled(*parts: _ClusterScores) -> _ClusterScores:
    labels, places = np.unique(np.concatenate([part.labels for part in parts]), return_inverse=True)
    totals = np.zeros((len(labels), parts[0].scores.shape[1]))
    np.add.at(totals, places, np.concatenate([part.scores for part in parts]))
    return _ClusterScores(labels, totals)


def _judge_clusters(n_clusters: int, n_parameters: int) -> list[str]:
    if n_clusters <= n_parameters:
        raise FitError(
            f"{n_clusters} clusters cannot give the errors of {n_parameters} parameters. Gather more clusters, or "
            "give each its own coefficient by making it a covariate."
        )
    return [f"With only {n_clusters} clusters, robust errors tend to be too small."] * (n_clusters < _FEW_CLUSTERS)
