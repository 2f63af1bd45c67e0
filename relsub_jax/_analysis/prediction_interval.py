"""The prediction interval of a forecast: bounds on the number of a fleet's units that fail within a horizon.

The count is uncertain for up to three reasons.

1. Chance. If the units have the risks p, the count has the mean ``sum(p)`` and the variance ``sum(p) - sum(p**2)``. It
   is taken as the binomial with that mean and variance, whose risk is ``q = sum(p**2) / sum(p)`` and whose number of
   trials is ``sum(p) / q``. This is exact if all units have the same risk.
2. The error of the parameters, which is taken as normal. To first order the expected count depends on only one
   combination of them, so the binomial is mixed along one line through the estimate: that on which the count changes
   fastest. The sums are worked out at a few points of the line, and interpolated between them.
3. A family that is not quite right, if the user asks to allow for that. The parameters' covariance is then larger, and
   all hazards are multiplied by one random factor.

The bounds are quantiles of the resulting mixture of binomials.

An uncertain threshold is not like the other parameters, since it decides whether a unit can fail at all. The interval
is then the widest of those in the slices of `threshold_slices.py`, each at the level that is left for it.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from relsub_jax._analysis.fleet import Fleet, Move
from relsub_jax._engine.risks import Risks, SlopedRisks
from relsub_jax._results.misfit import Misfit
from relsub_jax._results.predictions import critical_z
from relsub_jax._runtime.arrays import Array

_NODES = np.array([-4, -2.8, -2, -1, 0, 1, 2, 2.8, 4])
"""The fleet's risks are summed at these points of a line, in standard errors from the estimate."""
_PRECISE_VARIANCE = 0.01
"""If the variance of the log of each expected count is below this, every other one of the nodes is enough."""
_DEVIATES = np.linspace(-4, 4, 401)
"""A standard normal variable is integrated over this grid, which leaves out a probability of 6e-5."""
_EVERY_FOURTH = slice(None, None, 4)
"""This thins the grid when two normal variables are integrated, which then needs 101 by 101 points."""

_HIGH_RISK = 0.2
"""A second line is tried if the binomial's risk is above this, because some units may then be nearly sure to fail."""
_LARGEST_DISPERSION = 1e4
_LARGEST_ALLOWANCE = 1e3
"""A fit under which the data are impossible has an infinite dispersion and allowance. The two caps keep them finite."""
_RISK_RANGE = (1e-100, 1 - 1e-15)
"""Risks are kept in this range, so that their log cumulative hazards are finite."""
_TINY = 1e-300
"""This stands in for 0 where a number must be positive."""
_TRIALS_ROUNDING = 1e-9
"""A number of trials may be too large by rounding, by up to this fraction of the fleet."""
_MOST_DOUBLINGS = 40
"""A horizon is doubled at most this many times in the search for one within which some unit can fail."""


class _Line(NamedTuple):
    """A line through the estimate, along which the parameters vary for one horizon's interval."""

    horizon: int
    """The position of the horizon among the fleet's."""
    gradient: np.ndarray
    """The gradient, by the free working parameters, of the quantity that changes fastest along the line."""


class _BinomialMixture(NamedTuple):
    """The distribution of a count, as a mixture of binomials. Each array has an element for each binomial."""

    trials: np.ndarray
    """The numbers of trials, which need not be whole."""
    risks: np.ndarray
    weights: np.ndarray
    """The weights in the mixture, which need not add up to 1."""


def expected_with_bounds(fleet: Fleet, level: float, misfit: Misfit) -> np.ndarray:
    """Give the expected failures, their lower bounds and their upper bounds, as rows with a column for each horizon.

    The bounds are 0 where no failure is possible. Elsewhere they are NaN if the covariance is not finite, or if the
    parameters do not move the count.
    """
    if not (fleet.has_threshold and np.isfinite(fleet.covariance).all()):
        return _along_lines(fleet, level, misfit)

    expected = fleet.at_estimate().risks.expected
    lower = upper = np.full(len(expected), np.nan)
    for part, z in fleet.slices(critical_z(level), min(misfit.dispersion, _LARGEST_DISPERSION)):
        # Chance and the other parameters share the standard errors that the threshold leaves.
        level_left = 2 * NormalDist().cdf(z) - 1
        own_expected, own_lower, own_upper = _along_lines(part, level_left, misfit)
        if fleet.has_per_unit_threshold:
            for horizon in np.flatnonzero(own_expected == 0):
                own_upper[horizon] = _count_if_lives_are_shorter(part, fleet.horizons[horizon], z, misfit)
        lower = np.fmin(lower, own_lower)
        upper = np.fmax(upper, own_upper)
    return np.stack([expected, lower, upper])


def _count_if_lives_are_shorter(fleet: Fleet, horizon: float, z: float, misfit: Misfit) -> float:
    """Give the count at `z` standard errors towards failure, for a fleet that is expected to stay below its thresholds.

    Under `AFT` the coefficients move those thresholds too. The count has no gradient to show the way, so the way is
    taken from a longer horizon.
    """
    covariance = fleet.covariance * min(misfit.dispersion, _LARGEST_DISPERSION)
    for doublings in range(1, _MOST_DOUBLINGS + 1):
        longer = fleet.with_horizons([horizon * 2.0**doublings])
        gradient = np.asarray(longer.at_estimate().gradients[0, 1])
        if gradient.any():
            sums = fleet.after([Move(_step(covariance, gradient, z), horizon)])
            return float(np.round(sums.expected[0]))
    return 0.0


def _along_lines(fleet: Fleet, level: float, misfit: Misfit) -> np.ndarray:
    """Give the result of `expected_with_bounds` for parameters whose error is normal."""
    # As in quasi-likelihood, the covariance of the parameters is multiplied by the dispersion.
    covariance = fleet.covariance * min(misfit.dispersion, _LARGEST_DISPERSION)
    at_estimate = fleet.at_estimate()
    expected = at_estimate.risks.expected
    lower = np.where(expected > 0, np.nan, 0.0)
    upper = lower.copy()

    lines = _lines(at_estimate) if np.isfinite(covariance).all() else []
    if lines:
        nodes = _NODES[::2] if _is_precise(covariance, lines, expected) else _NODES
        for line, sums in zip(lines, _sums_along(fleet, covariance, lines, nodes), strict=True):
            line_lower, line_upper = _interval(fleet.n_running, nodes, sums, level, misfit.allowance)
            # Of two lines for one horizon, the wider bounds are kept. `fmin` and `fmax` ignore the initial NaN.
            lower[line.horizon] = np.fmin(lower[line.horizon], line_lower)
            upper[line.horizon] = np.fmax(upper[line.horizon], line_upper)
    return np.stack([expected, lower, upper])


def _lines(at_estimate: SlopedRisks) -> list[_Line]:
    """Choose one or two lines for each horizon.

    The first follows the gradient of the expected count. Units that are nearly sure to fail add nothing to that
    gradient, though a large error in the parameters could spare them. The second line takes them into account.
    """
    sums = at_estimate.risks
    lines = []
    for horizon, (of_count, of_log_hazards) in enumerate(at_estimate.gradients):
        gradients = [of_count]
        has_high_risks = sums.squares[horizon] > _HIGH_RISK * sums.expected[horizon]
        if has_high_risks:
            gradients.append(of_log_hazards)
        lines += [_Line(horizon, gradient) for gradient in gradients if gradient.any()]
    return lines


def _is_precise(covariance: np.ndarray, lines: list[_Line], expected: Array) -> bool:
    """Say whether the parameters' error moves every expected count by so little that a few nodes describe it."""
    # By the delta method, the log of the count has the variance g' V g, where g is its gradient and V the covariance.
    log_gradients = [line.gradient / expected[line.horizon] for line in lines]
    return all(gradient @ covariance @ gradient < _PRECISE_VARIANCE for gradient in log_gradients)


def _sums_along(fleet: Fleet, covariance: np.ndarray, lines: list[_Line], nodes: np.ndarray) -> list[Risks]:
    """Sum the fleet's risks at each node of each line, in one pass. Each line's sums are arrays over the nodes."""
    moves = []
    for line in lines:
        horizon = fleet.horizons[line.horizon]
        moves += [Move(_step(covariance, line.gradient, z), horizon) for z in nodes]
    sums = fleet.after(moves)
    expected_by_line = sums.expected.reshape(len(lines), len(nodes))
    squares_by_line = sums.squares.reshape(len(lines), len(nodes))
    return [Risks(expected, squares) for expected, squares in zip(expected_by_line, squares_by_line, strict=True)]


def _step(covariance: np.ndarray, gradient: np.ndarray, z: float) -> np.ndarray:
    """Give the likeliest step in the parameters that raises a quantity with this gradient by `z` standard errors.

    For a normal error e with covariance V, the mean of e given ``g' e = z sqrt(g' V g)`` is ``z V g / sqrt(g' V g)``.
    """
    # The gradient's length cancels. Scaling it keeps g' V g from underflowing when the risks are tiny.
    gradient = gradient / np.abs(gradient).max()
    variance = gradient @ covariance @ gradient
    # With the threshold held, there may be no uncertainty left.
    return z * covariance @ gradient / np.sqrt(variance) if variance > 0 else np.zeros(len(gradient))


def _interval(n_units: float, nodes: np.ndarray, sums: Risks, level: float, allowance: float) -> tuple[float, float]:
    """Give the bounds on the count from the sums at the nodes of one line, with equal probability in each tail."""
    mixture = _mixture_along_line(n_units, nodes, sums)
    if allowance:
        mixture = _with_random_hazard_factor(mixture, allowance)
    lower = _quantile(mixture, n_units, (1 - level) / 2)
    upper = _quantile(mixture, n_units, (1 + level) / 2)
    return lower, upper


def _mixture_along_line(n_units: float, nodes: np.ndarray, sums: Risks) -> _BinomialMixture:
    """Give a binomial for each point of the grid on a line, weighted by the normal density of that point."""
    from scipy.interpolate import PchipInterpolator

    # An overflow means a hazard under which every unit fails.
    expected = np.where(np.isfinite(sums.expected), sums.expected, n_units)
    squares = np.where(np.isfinite(sums.squares), sums.squares, n_units)
    share_failing = expected / n_units
    binomial_risk = squares / np.maximum(expected, _TINY)
    at_nodes = np.clip([share_failing, binomial_risk], *_RISK_RANGE)

    # Both probabilities are interpolated as log cumulative hazards, log(-log(1 - p)). On that scale they are nearly
    # straight in the parameters, and cannot leave (0, 1). PCHIP does not overshoot between the nodes.
    log_hazards = np.log(-np.log1p(-at_nodes))
    on_grid = PchipInterpolator(nodes, log_hazards, axis=1)(_DEVIATES)
    shares, risks = -np.expm1(-np.exp(on_grid))
    return _BinomialMixture(trials=n_units * shares / risks, risks=risks, weights=np.exp(-(_DEVIATES**2) / 2))


def _with_random_hazard_factor(mixture: _BinomialMixture, allowance: float) -> _BinomialMixture:
    """Multiply all hazards by one lognormal factor, whose mean is 1 and whose standard deviation is `allowance`.

    That factor is ``exp(s Z - s**2 / 2)`` for a standard normal Z, with ``s**2 = log(1 + allowance**2)``. A factor f on
    the hazard turns a risk q into ``1 - (1 - q)**f``. The result has a binomial for each pair of f and q.
    """
    log_stdev = np.sqrt(np.log1p(min(allowance, _LARGEST_ALLOWANCE) ** 2))
    factors = np.exp(log_stdev * _DEVIATES[_EVERY_FOURTH] - log_stdev**2 / 2)
    log_survival = np.log1p(-mixture.risks[_EVERY_FOURTH])
    # The factor and the parameters' error are on the same grid, so they have the same weights.
    weights = mixture.weights[_EVERY_FOURTH]
    return _BinomialMixture(
        trials=np.tile(mixture.trials[_EVERY_FOURTH], len(factors)),
        risks=-np.expm1(np.outer(factors, log_survival)).ravel(),
        weights=np.outer(weights, weights).ravel(),
    )


def _quantile(mixture: _BinomialMixture, n_units: float, probability: float) -> float:
    """Find, by bisection, the smallest count k for which ``P(count <= k)`` is at least `probability`."""
    from scipy.special import betainc

    wanted_weight = probability * mixture.weights.sum()
    too_few = -1
    enough = int(n_units)
    while enough - too_few > 1:
        k = (too_few + enough) // 2
        # With m trials of risk q, P(count > k) is the regularised incomplete beta function I_q(k + 1, m - k) for k < m.
        # That formula serves also where m is not whole.
        more_than_k = betainc(k + 1, np.maximum(mixture.trials - k, _TINY), mixture.risks)
        can_exceed_k = mixture.trials > k + _TRIALS_ROUNDING * n_units
        at_most_k = np.where(can_exceed_k, 1 - more_than_k, 1.0)
        if at_most_k @ mixture.weights >= wanted_weight:
            enough = k
        else:
            too_few = k
    return float(enough)
