"""The variance of the bands' scores in the goodness-of-fit test of `misfit.py`, with and without sampling weights.

The test cuts age into ranges, called *bands*, with about equally many failures in each.
A band's score is the sum of ``w u``, where w is a unit's weight and u its observed less its expected failures there.
The variance of the scores is estimated by the sum of ``w**2 u u'``. With c the least weight, that has two parts:

- ``c * sum(w u u')`` comes from the randomness of the failures themselves. It is replaced by c times the information,
  which is the model's less noisy estimate of it.
- ``sum(w (w - c) u u')`` is the noise of sampling. It includes that of the running units' exposure.

So equal weights give the test without weights, and multiplying every weight by one factor changes nothing.
"""

import functools
from typing import NamedTuple

import numpy as np

from relsub_jax._engine.bands import BandSums, band_products, band_terms
from relsub_jax._engine.newton import inverse
from relsub_jax._engine.passes import BLOCK, added_up, sum_over
from relsub_jax._model.bordered import Symmetric
from relsub_jax._model.regression import LawAsModel
from relsub_jax._model.rows import RawRows, take
from relsub_jax._runtime.arrays import Array
from relsub_jax._sources.by_unit import summed_by_unit
from relsub_jax._sources.chunk_population import ChunkPopulation
from relsub_jax._sources.chunks import Chunk, as_columns
from relsub_jax._sources.source import Source

_FEWEST_EFFECTIVE_FAILURES = 30
"""If a band's variance is all noise of sampling, the band must be as precise as a count of this many failures.

That noise is estimated from the band's own rows. In simulations, narrower bands gave false alarms far from one time in
20: too few with heavy failures, and too many with heavy running units.
"""


class BandVariance(NamedTuple):
    """The parts of the covariance of the bands' scores at the estimate.

    With S the scores' slopes by the parameters, it is ``of_bands - S of_estimates S' + shared S' + S shared'``.
    """

    of_bands: Array
    """The covariance that the bands' scores would have if the parameters were known."""
    of_estimates: Array
    """Without weights, the covariance of the estimates, ``inv(J)``, where J is the information.

    With weights it is ``c inv(J) - inv(J) N inv(J)``, where c is the least weight and N is the noise of sampling in the
    parameters' scores. That is not a covariance, and may be negative.
    """
    shared: Array
    """The part of the covariance between the bands' scores and the estimates that is due to the noise of sampling."""
    counting_share: np.ndarray
    """The share of each band's variance that is not the noise of sampling."""

    @property
    def errors(self) -> np.ndarray:
        """The standard deviation of each band's score, kept above 0."""
        return _errors(self.of_bands)


def _errors(covariance: Array) -> np.ndarray:
    return np.sqrt(np.maximum(np.diag(covariance), 1e-300))


class SamplingNoise(NamedTuple):
    """The sums over weighted rows that give the noise of sampling."""

    least_weight: float
    products: np.ndarray
    """The sum over the units of ``w (w - least_weight) t t'``, from `band_products`.

    A unit's vector t has its observed failures in each band, its expected failures in each, and its parameters' scores.
    """
    inverse_information: Array
    """The inverse of the weighted information about the model's parameters."""

    def joined(self, join: np.ndarray) -> "SamplingNoise":
        """Add bands together. `join` has a row for each new band, with 1 for each old band in it."""
        from scipy.linalg import block_diag

        of_terms = block_diag(join, join, np.eye(len(self.inverse_information)))
        return self._replace(products=of_terms @ self.products @ of_terms.T)

    def of_differences(self, factors: np.ndarray) -> np.ndarray:
        """Give the noise of sampling as the covariance matrix of one vector.

        That vector has ``observed - factors * expected`` for each band, followed by the score of each parameter.
        """
        from scipy.linalg import block_diag

        differences = np.hstack([np.eye(len(factors)), -np.diag(factors)])
        of_terms = block_diag(differences, np.eye(len(self.inverse_information)))
        return of_terms @ self.products @ of_terms.T


def joined(sums: BandSums, join: np.ndarray) -> BandSums:
    """Add bands together. `join` has a row for each new band, with 1 for each old band in it."""
    return BandSums(
        observed=join @ sums.observed,
        score=join @ sums.score,
        slopes=join @ sums.slopes,
        information=join @ sums.information @ join.T,
    )


def without_weights(sums: BandSums, covariance: np.ndarray) -> BandVariance:
    """Give the variance that the model implies. `covariance` is that of the estimates."""
    return BandVariance(sums.information, covariance, np.zeros(sums.slopes.shape), np.ones(len(sums.score)))


def with_weights(sums: BandSums, noise: SamplingNoise) -> BandVariance:
    """Add the noise of sampling to the variance that the model implies.

    With J the information and s the parameters' scores, the estimates are off by ``inv(J) sum(w s)``. So the bands'
    scores at the estimate are the sum of ``w (u + S inv(J) s)``, whose square gives the terms of `BandVariance`.
    """
    n_bands = len(sums.score)
    bread = noise.inverse_information
    of_noise = noise.of_differences(np.ones(n_bands))
    of_counting = noise.least_weight * sums.information
    of_bands = of_counting + of_noise[:n_bands, :n_bands]
    return BandVariance(
        of_bands=of_bands,
        of_estimates=noise.least_weight * bread - bread @ of_noise[n_bands:, n_bands:] @ bread,
        shared=of_noise[:n_bands, n_bands:] @ bread,
        counting_share=(_errors(of_counting) / _errors(of_bands)) ** 2,
    )


def sampling_noise(source: Source, law: LawAsModel, log_edges: np.ndarray) -> SamplingNoise:
    """Pass over weighted rows for the sums that give the noise of sampling."""
    model, theta, predictor = law
    least_weight = source.total(_least_weight, min)

    def of_chunk(chunk: Chunk) -> Symmetric:
        table = chunk.table
        assert table.counts is not None and table.weights is not None
        # The counts include the weights once already.
        excess = table.counts * np.maximum(table.weights - least_weight, 0.0)
        if table.id is not None:
            # It is units that were sampled, and not their rows.
            by_row = chunk.by_row(functools.partial(band_terms, model, theta, log_edges), predictor)
            return added_up([(terms.T * excess[rows]) @ terms for rows, terms in summed_by_unit(table, by_row)])
        blocks = _whole_rows_in_blocks(as_columns(table._replace(counts=excess), predictor))
        return sum_over(functools.partial(band_products, model, theta, log_edges), blocks)

    products = source.total(of_chunk)
    information = ChunkPopulation(source, predictor).derivatives(model, theta).information
    return SamplingNoise(least_weight, np.nan_to_num(np.asarray(products)), inverse(information))


def _whole_rows_in_blocks(rows: RawRows) -> list[RawRows]:
    """Cut rows into padded blocks. A chunk's own blocks would not do, since they part a unit's entry from its exit."""
    return [take(rows, slice(first, first + BLOCK)).padded(BLOCK) for first in range(0, rows.length, BLOCK)]


def _least_weight(chunk: Chunk) -> float:
    """Give the least sampling weight among the rows that have any units."""
    table = chunk.table
    assert table.counts is not None and table.weights is not None
    return float(table.weights.min(where=table.counts > 0, initial=np.inf))


@np.errstate(all="ignore")
def most_bands(sums: BandSums, noise: SamplingNoise) -> float:
    """Give the greatest number of bands whose variances the rows can estimate well. It is infinite for equal weights.

    The bands may hold many failures and yet only a few heavy rows. Only their average precision is used, since merging
    just the noisiest ones would leave those whose variance is too low by chance.
    """
    n_bands = len(sums.score)
    # The expected failures are first scaled to the observed ones, so that a misfit does not count as noise.
    ratios = np.nan_to_num(np.asarray(sums.observed / (sums.observed - sums.score)), posinf=0.0, neginf=0.0)
    of_noise = np.diag(noise.of_differences(ratios))[:n_bands]
    variances = noise.least_weight * np.diag(sums.information) + of_noise

    # A plain count of m failures has the relative variance 1 / m.
    effective_failures = n_bands / np.mean(variances / sums.observed**2)
    noise_share = np.mean(of_noise / variances)
    if not noise_share > 0:
        return np.inf
    return float(effective_failures / (_FEWEST_EFFECTIVE_FAILURES * noise_share))
