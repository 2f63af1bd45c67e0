"""A goodness-of-fit test, which compares the observed and expected failures in bands of age.

`bands_of` chooses the bands, sums over the data with `_engine/bands.py`, and makes the test. `check` reports the
result. A fit also remembers it, as a `DeferredMisfit`, so that a forecast can warn of a poor fit or allow for it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relsub_jax._data.table import Table
from relsub_jax._digest.bins import Bins
from relsub_jax._digest.digest import Digest
from relsub_jax._engine.bands import BandSums, band_sums
from relsub_jax._model.coordinates import Form
from relsub_jax._model.predictor import Predictor
from relsub_jax._model.problem import conditioned
from relsub_jax._model.regression import Distribution, at_law
from relsub_jax._sources.chunk_population import ChunkPopulation
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import derived
from relsub_jax._sources.weighted_rows import digest_if_large, weighted_rows

SIGNIFICANT = 0.05
"""A p-value below this rejects a fit."""

_MOST_BANDS = 20
"""The kernel always takes this many bands, so that it is compiled only once."""
_USUAL_FEWEST_IN_A_BAND = 5
_FEWEST_IN_A_BAND = 3
"""A band has about 5 failures or more. It may have as few as 3 if the test would otherwise have too few bands."""
_ROUNDING = 1e-12
"""This relative margin keeps rounding from moving a failure that lies on an edge into the next band."""
_RANK_TOLERANCE = 1e-7
"""Vectors of length 1 are taken not to span a direction whose singular value is below this."""
_LEAST_VARIANCE = 0.05
"""A contrast of the bands has a variance of about 1. Below this, the fit has used it up, and it is not tested."""


class Misfit(NamedTuple):
    """The result of the goodness-of-fit test. Every field is NaN if the failures are too few for a test."""

    p_value: float
    size: float
    """This is the standard deviation, over the bands, of the true failure rate divided by the fitted one."""
    dispersion: float
    """This is the bands' variance as a multiple of what chance gives. It is a median estimate, and at least 1."""
    allowance: float
    """This is the `size` that goes with that dispersion. It is above 0 even for a fit that passes the test."""


class DeferredMisfit:
    """A fit's misfit, which is worked out only when it is first needed.

    It is made from the misfit, from a function that gives it, or from None if it is unknown. A pickle holds only the
    result, and so none of the data that the function refers to.
    """

    def __init__(self, misfit: Misfit | Callable[[], Misfit] | None) -> None:
        self._misfit = misfit

    def misfit(self) -> Misfit | None:
        """Give the misfit, or None if it is unknown."""
        found = self._misfit
        if callable(found):
            found = found()
            self._misfit = found
        return found

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DeferredMisfit) and self._comparable() == other._comparable()

    def __hash__(self) -> int:
        return hash(self._comparable())

    def _comparable(self) -> tuple[float | None, ...] | None:
        """Give the misfit with None for each NaN, which would not equal itself."""
        misfit = self.misfit()
        if misfit is None:
            return None
        return tuple(None if np.isnan(value) else value for value in misfit)

    def __reduce__(self) -> tuple[Any, ...]:
        return DeferredMisfit, (self.misfit(),)


UNKNOWN = DeferredMisfit(None)
"""This is what a fit holds if it remembers no misfit."""


def in_words(p_value: float, size: float) -> str:
    """Describe a misfit, as a clause about the fit."""
    return f"its failure rate is typically off by {size:.0%} (p = {p_value:.2g})"


class Bands(NamedTuple):
    """The observed and expected numbers of failures in each band of age, and the test that compares them."""

    edges: np.ndarray
    """These are the ages between the bands. A band includes its upper edge, and the first and the last are open."""
    observed: np.ndarray
    expected: np.ndarray
    misfit: Misfit


def bands_of(source: Source, law: Distribution, names: list[str], covariance: np.ndarray) -> Bands:
    """Compare a fitted law with data in bands of age.

    `names` are the parameters that were estimated, and `covariance` is theirs on the working scale.
    """
    model, theta, predictor = at_law(law, names)
    n_base = model.form.n_free_base
    needs_whole_rows = source.is_weighted or source.is_truncated
    rows = weighted_rows(source, predictor, needs_whole_rows=needs_whole_rows).rows

    # No band may cut through a bin of failures, so the edges come from the same digest as the sums, if those do.
    summed_digest = None if needs_whole_rows else digest_if_large(source, predictor.columns)
    digest = summed_digest or source.digest()
    assert digest is not None
    _, n_failed = source.sampled
    edges = _edges(digest, _n_bands(n_failed, n_base))

    sum_bands = functools.partial(band_sums, model, theta, _padded_log_edges(edges, model.anchor))
    sums = rows.total(sum_bands)
    if source.is_weighted:
        # The variance of a weighted sum has each weight squared.
        squared = ChunkPopulation(derived(source, _with_squared_weights), predictor)
        sums = sums._replace(information=squared.total(sum_bands).information)
    sums = _without_padding(sums, len(edges) + 1)

    # A band's score is its observed failures less its expected ones.
    expected = np.maximum(sums.observed - sums.score, 0.0)
    misfit = _score_test(sums, expected, _of_the_family(model.form, predictor), covariance)
    return Bands(edges, np.asarray(sums.observed), expected, misfit)


def _of_the_family(form: Form, predictor: Predictor) -> np.ndarray:
    """Say which free parameters choose the member of the family, and so are projected out of the test.

    Under `PH` with `shape_by`, the levels' coefficients are among them. A change in a level's shape also multiplies its
    hazard, by a factor that depends on the covariates' origin, and the test must not.
    """
    of_family = np.arange(form.size) < form.n_free_base
    centring = conditioned(form, predictor).centring
    for level in () if centring is None else centring.other_levels:
        of_family[form.coordinate(form.n_base + level.coefficient)] = True
    return of_family


def _n_bands(n_failed: int, n_parameters: int) -> int:
    """Choose the number of bands. As is usual for a chi-squared test, it grows as the sample to the power 2/5."""
    usual = min(n_failed // _USUAL_FEWEST_IN_A_BAND, round(1.5 * n_failed**0.4))
    # The test has a degree of freedom only if there are more bands than parameters.
    needed = min(n_parameters + 1, n_failed // _FEWEST_IN_A_BAND)
    return min(max(usual, needed, 1), _MOST_BANDS)


def _edges(digest: Digest, n_bands: int) -> np.ndarray:
    """Find ages that divide the failures about equally, and cut through no bin. Ties may leave fewer bands."""
    failures = [bins for kind, bins in digest._bins.items() if kind in ("failures", "intervals")]
    ends = np.concatenate([_upper_ends(bins) for bins in failures])
    units = np.concatenate([bins.units for bins in failures])
    ages, age_of_bin = np.unique(ends, return_inverse=True)
    failed_by_age = np.cumsum(np.bincount(age_of_bin, units))

    targets = np.linspace(0, failed_by_age[-1], n_bands + 1)[1:-1]
    edges = np.unique(ages[np.searchsorted(failed_by_age, targets * (1 - _ROUNDING))])
    # An edge at the last failure would leave the last band with none.
    return edges[edges < ages[-1] * (1 - _ROUNDING)]


def _upper_ends(bins: Bins) -> np.ndarray:
    """Give the age by which each bin's units had failed: its upper edge, or the end of its typical interval."""
    if bins.widths is None:
        return bins.edges()[1]
    return bins.mean + np.exp(bins.widths.mean)


def _padded_log_edges(edges: np.ndarray, any_log_age: Any) -> np.ndarray:
    """Give the log edges of `_MOST_BANDS` bands, by repeating the first edge, or `any_log_age` if there is none."""
    log_edges = np.log(edges) + _ROUNDING
    n_spare = _MOST_BANDS - 1 - len(edges)
    repeated = log_edges[0] if len(edges) else any_log_age
    return np.append(np.full(n_spare, repeated), log_edges)


def _without_padding(sums: BandSums, n_bands: int) -> BandSums:
    """Undo `_padded_log_edges`, by adding the kernel's leading bands together into the first real band."""
    n_spare = _MOST_BANDS - n_bands
    real_band = np.maximum(np.arange(_MOST_BANDS) - n_spare, 0)
    join = np.eye(n_bands)[:, real_band]
    return BandSums(
        observed=join @ sums.observed,
        score=join @ sums.score,
        slopes=join @ sums.slopes,
        information=join @ sums.information @ join.T,
    )


def _with_squared_weights(table: Table) -> Table:
    """Multiply the counts, which already include the sampling weights, by those weights once more."""
    assert table.counts is not None
    assert table.weights is not None
    return table._replace(counts=table.counts * table.weights)


@np.errstate(all="ignore")
def _score_test(sums: BandSums, expected: np.ndarray, of_family: np.ndarray, covariance: np.ndarray) -> Misfit:
    """Test the part of the differences between observed and expected failures that no member of the family removes.

    This is Dzhaparidze and Nikulin's form of the score test. Let d be the standardised differences, and let the
    columns of C span the contrasts of the bands that the parameters `of_family` cannot change. With V the
    covariance of ``C' d``, the statistic ``d' C inv(V) C' d`` is chi-squared on the rank of V.
    """
    from scipy.special import chdtrc

    if not np.isfinite(sums.score).all():
        return Misfit(p_value=0.0, size=np.inf, dispersion=np.inf, allowance=np.inf)

    # With O observed and E expected, 3 O (1 - (E / O)**(1/3)) equals O - E to first order. This is Wilson and
    # Hilferty's cube root, which makes the differences nearly normal even for a few failures.
    observed = sums.observed
    error = np.sqrt(np.maximum(np.diag(sums.information), 1e-300))
    differences = np.nan_to_num(3 * observed * (1 - np.cbrt(expected / observed)) / error)
    correlation = sums.information / np.outer(error, error)

    # The score's slopes are those of -E. The factor O / E gives their size if the law expected what was observed.
    slopes = np.nan_to_num(sums.slopes * (observed / expected / error)[:, None], posinf=0, neginf=0)
    contrasts = _orthogonal_complement(slopes[:, of_family])

    # Regression coefficients may outnumber the bands, so they are not projected out. Estimating them lowers the
    # covariance by S cov S' instead, where S holds the contrasts' slopes by those coefficients.
    by_coefficient = (contrasts.T @ slopes)[:, ~of_family]
    explained = by_coefficient @ np.nan_to_num(covariance[np.ix_(~of_family, ~of_family)]) @ by_coefficient.T
    variances, axes = np.linalg.eigh(contrasts.T @ correlation @ contrasts - explained)

    informative = variances > _LEAST_VARIANCE
    freedom = int(np.count_nonzero(informative))
    if freedom == 0:
        return Misfit(p_value=np.nan, size=np.nan, dispersion=np.nan, allowance=np.nan)
    components = differences @ contrasts @ axes
    statistic = (components**2 / variances)[informative].sum()
    p_value = chdtrc(freedom, statistic)

    dispersion = _median_dispersion(statistic, freedom, p_value)
    # For plain counts the error is sqrt(O), so this is the mean of O. Weights and inspections make it an effective one.
    failures_in_a_band = np.mean((observed / error) ** 2)
    return Misfit(
        p_value=float(p_value),
        size=_relative_size(statistic / freedom, failures_in_a_band),
        dispersion=float(dispersion),
        allowance=_relative_size(dispersion, failures_in_a_band),
    )


def _orthogonal_complement(columns: np.ndarray) -> np.ndarray:
    """Give orthonormal columns that span all that is orthogonal to these columns, whatever their lengths."""
    unit_columns = np.nan_to_num(columns / np.linalg.norm(columns, axis=0))
    axes, singular_values, _ = np.linalg.svd(unit_columns)
    rank = np.count_nonzero(singular_values > _RANK_TOLERANCE)
    return axes[:, rank:]


def _median_dispersion(statistic: float, freedom: int, p_value: float) -> float:
    """Estimate the dispersion, given that it is at least 1.

    The statistic over the dispersion is chi-squared. So the confidence that the dispersion is below x is
    ``P(chi-squared > statistic / x)``, which rises from the p-value at x = 1 towards 1. The median is halfway up.
    """
    from scipy.special import chdtri

    return max(1.0, statistic / chdtri(freedom, (1 + p_value) / 2))


def _relative_size(dispersion: float, failures_in_a_band: float) -> float:
    """Give the relative standard deviation of the bands' failure rates that would cause a dispersion.

    A Poisson count whose mean m is off by a factor of standard deviation s has the variance ``m * (1 + m * s**2)``.
    So the dispersion is ``1 + m * s**2``.
    """
    return float(np.sqrt(max(dispersion - 1, 0.0) / failures_in_a_band))
