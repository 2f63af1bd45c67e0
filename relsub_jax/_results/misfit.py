"""How far the failures in bands of age are from those that a fitted law expects."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relsub_jax._digest.digest import Digest
from relsub_jax._engine.bands import BandSums, band_sums
from relsub_jax._model.regression import Distribution, at_law
from relsub_jax._sources.chunk_population import ChunkPopulation
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import derived
from relsub_jax._sources.weighted_rows import digest_if_large, weighted_rows

_MOST_BANDS = 20
_FEWEST_IN_A_BAND = 3
_ROUNDING = 1e-12
SIGNIFICANT = 0.05


class Misfit(NamedTuple):
    """All are NaN if the failures are too few to tell."""

    p_value: float
    size: float
    """The standard deviation, over the bands, of the true failure rate over the fitted one."""
    dispersion: float
    """How many times the variance that chance gives the bands have. It is the median of what the test leaves open."""
    allowance: float
    """The `size` that goes with that dispersion. A few failures cannot show it to be 0."""


class DeferredMisfit:
    """A fit's misfit, if it is known. It is worked out only when it is needed, and pickles without the data's ages."""

    def __init__(self, misfit: Misfit | Callable[[], Misfit] | None) -> None:
        self._misfit = misfit

    def misfit(self) -> Misfit | None:
        if callable(found := self._misfit):
            self._misfit = found = found()
        return found

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DeferredMisfit) and self._comparable() == other._comparable()

    def __hash__(self) -> int:
        return hash(self._comparable())

    def _comparable(self) -> tuple[float | None, ...] | None:
        """Give the misfit with None for each NaN, which would not equal itself."""
        misfit = self.misfit()
        return None if misfit is None else tuple(None if np.isnan(value) else value for value in misfit)

    def __reduce__(self) -> tuple[Any, ...]:
        return DeferredMisfit, (self.misfit(),)


UNKNOWN = DeferredMisfit(None)


def in_words(p_value: float, size: float) -> str:
    return f"its failure rate is typically off by {size:.0%} (p = {p_value:.2g})"


class Bands(NamedTuple):
    edges: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    misfit: Misfit


def _edges(digest: Digest, n_failed: int, n_parameters: int) -> np.ndarray:
    """Ages that part the failures about equally. None cuts through a bin of them."""
    parts = [bins for kind, bins in digest._bins.items() if kind in ("failures", "intervals")]
    ends = [b.edges()[1] if b.widths is None else b.mean + np.exp(b.widths.mean) for b in parts]
    ages, place = np.unique(np.concatenate(ends), return_inverse=True)
    share = np.cumsum(np.bincount(place, np.concatenate([bins.units for bins in parts])))
    wanted = max(
        min(n_failed // 5, round(1.5 * n_failed**0.4)), min(n_parameters + 1, n_failed // _FEWEST_IN_A_BAND), 1
    )
    levels = np.linspace(0, share[-1], min(wanted, _MOST_BANDS) + 1)[1:-1]
    edges = np.unique(ages[np.searchsorted(share, levels * (1 - _ROUNDING))])
    return edges[edges < ages[-1] * (1 - _ROUNDING)]


def bands_of(source: Source, law: Distribution, names: list[str], covariance: np.ndarray) -> Bands:
    """`names` are the parameters that were estimated, and `covariance` is theirs on the working scale."""
    model, theta, predictor = at_law(law, names)
    needs_whole_rows = source.is_weighted or source.is_truncated
    rows = weighted_rows(source, predictor, needs_whole_rows=needs_whole_rows).rows
    # No band may cut through a bin of failures, so the edges come from the same digest as the sums, if those do.
    digest = (None if needs_whole_rows else digest_if_large(source, predictor.columns)) or source.digest()
    assert digest is not None
    edges = _edges(digest, source.sampled[1], model.form.n_free_base)
    # The kernel has one number of bands. The spare ones come first, and are empty.
    spare, log_edges = _MOST_BANDS - 1 - len(edges), np.log(edges) + _ROUNDING
    log_edges = np.append(np.full(spare, log_edges[0] if len(edges) else model.anchor), log_edges)
    function = functools.partial(band_sums, model, theta, log_edges)
    sums = rows.total(function)
    if source.is_weighted:
        squared = derived(source, lambda table: table._replace(counts=table.counts * table.weights))  # type: ignore[operator]
        sums = sums._replace(information=ChunkPopulation(squared, predictor).total(function).information)
    join = np.eye(len(edges) + 1)[:, np.maximum(np.arange(_MOST_BANDS) - spare, 0)]
    sums = BandSums(join @ sums.observed, join @ sums.score, join @ sums.slopes, join @ sums.information @ join.T)
    expected = np.maximum(sums.observed - sums.score, 0.0)
    return Bands(
        edges, np.asarray(sums.observed), expected, _misfit(sums, expected, model.form.n_free_base, covariance)
    )


@np.errstate(all="ignore")
def _misfit(sums: BandSums, expected: np.ndarray, n_base: int, covariance: np.ndarray) -> Misfit:
    """A score test, of the part of the differences that no member of the family could take up."""
    from scipy.special import chdtrc, chdtri

    if not np.isfinite(sums.score).all():
        return Misfit(0.0, np.inf, np.inf, np.inf)
    error = np.sqrt(np.maximum(np.diag(sums.information), 1e-300))
    # Wilson and Hilferty's cube root makes the differences nearly normal, even for a few failures.
    differences = np.nan_to_num(3 * sums.observed * (1 - np.cbrt(expected / sums.observed)) / error)
    slopes = np.nan_to_num(sums.slopes * (sums.observed / expected / error)[:, None], posinf=0, neginf=0)
    axes, lengths, _ = np.linalg.svd(np.nan_to_num(slopes[:, :n_base] / np.linalg.norm(slopes[:, :n_base], axis=0)))
    rest = axes[:, np.count_nonzero(lengths > 1e-7) :]
    taken = (rest.T @ slopes)[:, n_base:]
    variance = rest.T @ (sums.information / np.outer(error, error)) @ rest
    variances, axes = np.linalg.eigh(variance - taken @ np.nan_to_num(covariance[n_base:, n_base:]) @ taken.T)
    if not (freedom := int(np.count_nonzero(informative := variances > 0.05))):
        return Misfit(np.nan, np.nan, np.nan, np.nan)
    statistic = ((differences @ rest @ axes) ** 2 / variances)[informative].sum()
    p_value, in_a_band = chdtrc(freedom, statistic), np.mean((sums.observed / error) ** 2)
    # The statistic over the dispersion is chi-squared, and the dispersion is at least 1.
    dispersion = max(1.0, statistic / chdtri(freedom, (1 + p_value) / 2))
    size, allowance = (np.sqrt(max(times - 1, 0.0) / in_a_band) for times in (statistic / freedom, dispersion))
    return Misfit(*map(float, (p_value, size, dispersion, allowance)))
