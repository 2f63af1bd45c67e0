"""The forecast of a whole fleet whose groups have separate fits: the distribution of the sum of their counts.

The groups' bounds cannot be added, because their errors partly cancel. Nor are those errors normal: a group with few
failures has a long upper tail. So the groups' distributions are convolved. Two kinds of error do not cancel, and are
allowed for apart: that of the population from which pooled groups are drawn, and the bias of fits to few failures.
"""

from collections.abc import Sequence

import numpy as np

from relsub_jax._analysis.count_mixture import COARSE_DEVIATES, DEVIATES, CountMixture, normal_weights
from relsub_jax._analysis.prediction_interval import Outlook
from relsub_jax._engine.risks import Risks


def total_of(outlooks: Sequence[Outlook], n_horizons: int, level: float) -> Outlook:
    """Add up the forecasts of groups, of which there may be none."""
    n_running = float(sum(outlook.n_running for outlook in outlooks))
    expected, lower, upper = np.zeros((3, n_horizons))
    for horizon in range(n_horizons):
        at_risk = [outlook for outlook in outlooks if outlook.mixtures[horizon].mean > 0]
        if not at_risk:
            continue
        counts = np.array([outlook.expected[horizon] for outlook in at_risk])
        mixtures = [outlook.mixtures[horizon] for outlook in at_risk]
        shared = [outlook.shared[horizon] for outlook in at_risk if outlook.shared is not None]
        expected[horizon] = counts.sum()
        if len(at_risk) == 1 and np.isfinite(at_risk[0].upper[horizon]):
            lower[horizon] = at_risk[0].lower[horizon]
            upper[horizon] = at_risk[0].upper[horizon]
        elif shared:
            lower[horizon], upper[horizon] = _pooled_sum(mixtures, np.array(shared)).bounds(n_running, level)
        else:
            lower[horizon], upper[horizon] = _bounds_of_separate_fits(counts, mixtures, n_running, level)
    return Outlook(n_running, expected, lower, upper, mixtures=[])


def _pooled_sum(mixtures: Sequence[CountMixture], shared: np.ndarray) -> CountMixture:
    """Add up the counts of pooled groups. `shared` has a row for each, as in `Outlook`.

    Groups with the rows a and b have the covariance ``a . b``. Over all pairs, that adds ``|sum(a)|**2 - sum(|a|**2)``
    to the variance of independent counts. One random factor on every hazard supplies it.
    """
    independent = _independent_sum(mixtures)
    between_groups = np.sum(shared.sum(axis=0) ** 2) - np.sum(shared**2)
    # A factor of mean 1 and standard deviation s adds s**2 times the mean square of the expected count to its variance.
    mean_square = independent.expected**2 @ independent.weights
    return independent.with_random_hazard_factor(np.sqrt(max(between_groups, 0.0) / mean_square))


def _bounds_of_separate_fits(
    counts: np.ndarray, mixtures: Sequence[CountMixture], n_units: float, level: float
) -> tuple[float, float]:
    """Bound the sum of groups that were each fitted alone, and whose expected counts are `counts`.

    A group's mixture is nearly lognormal about its count c, so its mean is ``c r``, with r above 1. That excess is
    small beside the group's own error, but over many groups it adds up while their errors cancel. The truth is on
    average c if c is unbiased, and ``c / r`` if its logarithm is. So each mixture is divided by r for the upper bound,
    and by ``r**2`` for the lower one. This is done only for the share of the excess that adds up, which is none if one
    group has it all.
    """
    means = np.array([mixture.mean for mixture in mixtures])
    excess = np.where(counts > 0, np.maximum(means - counts, 0.0), 0.0)
    share_adding_up = 1 - np.linalg.norm(excess) / excess.sum() if excess.any() else 0.0
    factors = (1 - excess / means) ** share_adding_up

    def bounds_after(factors: np.ndarray) -> tuple[float, float]:
        scaled = [
            mixture._replace(expected=factor * mixture.expected, risks=factor * mixture.risks)
            for mixture, factor in zip(mixtures, factors, strict=True)
        ]
        return _independent_sum(scaled).bounds(n_units, level)

    lower, _ = bounds_after(factors**2)
    _, upper = bounds_after(factors)
    return lower, upper


def _independent_sum(mixtures: Sequence[CountMixture]) -> CountMixture:
    """Give the distribution of the sum of independent counts.

    They are added in pairs, then pairs of pairs, and so on. Each sum is put back on a grid, which loses a twentieth of
    a percent of its variance. A group goes through that only about a dozen times, even among thousands.
    """
    parts = [mixture.on_grid(COARSE_DEVIATES) for mixture in mixtures]
    while len(parts) > 1:
        odd_one_out = parts[-1:] if len(parts) % 2 else []
        parts = [*map(_sum_of_two, parts[0::2], parts[1::2]), *odd_one_out]
    expected, squares = (np.interp(DEVIATES, COARSE_DEVIATES, values) for values in parts[0].sums)
    return CountMixture.of_sums(Risks(expected, squares), normal_weights(DEVIATES))


def _sum_of_two(first: CountMixture, second: CountMixture) -> CountMixture:
    """Add two independent counts. Given both groups' parameters, their sums of risks add."""
    expected, squares = (np.add.outer(*pair).ravel() for pair in zip(first.sums, second.sums, strict=True))
    weights = np.outer(first.weights, second.weights).ravel()
    return CountMixture.of_sums(Risks(expected, squares), weights).on_grid(COARSE_DEVIATES)
