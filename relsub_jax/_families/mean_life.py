"""The quadrature behind `Curve.log_mean`.

The mean life that remains at the age g is the integral of ``S(t) / S(g)`` from g on, where ``S = exp(-H)`` is the
survival function. In the log age u, that is the integral of ``exp(u - H(u) + H(g))``. Its gradient is the integral of
the same function times the gradient of ``H(g) - H(u)``, so the two are summed together.

The range is cut into panels at quantiles of the law. Each panel is halved until Gauss-Legendre quadrature has settled
on it. Beyond the last panel, survival is taken to fall as a power of age.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

PANEL_HAZARDS = np.concatenate([np.geomspace(1e-14, 1e-2, 13), np.geomspace(0.03, 700, 20)])
"""The panels end where the cumulative hazard has risen by these amounts. At the last, survival nearly underflows."""

_FIRST_PANEL_WIDTH = 40
"""From age 0, the first panel spans this much log age. What it leaves out is ``exp(-40)`` of it, less than rounding."""

_NODES_PER_PANEL = 12
_MOST_HALVINGS = 12
_TOLERANCE = 1e-12
"""A panel has settled when halving it changes the whole integral by no more than this fraction."""

Integrand = Callable[[np.ndarray], np.ndarray]
"""A function of log ages. The last axis of its result has the value, and then the gradient."""


class SingleLaw(Protocol):
    """What the quadrature needs of a `Curve`."""

    def at(self, log_t: np.ndarray) -> Any:
        """Evaluate the law at some log ages, as a `CurvePoint`."""


def integrate_survival(curve: SingleLaw, given: float, panel_ends: np.ndarray) -> np.ndarray:
    """Give the logarithm of the mean life that remains at the age `given`, followed by its gradient.

    `curve` is a single law with a finite mean. `panel_ends` are the log ages by which its cumulative hazard has risen
    by `PANEL_HAZARDS` more than at that age. The caller silences NumPy's floating-point warnings.
    """
    at_given = curve.at(np.log(np.array(given))).cumulative
    # Rounding in the search for the ends must not put them out of order.
    panel_ends = np.maximum.accumulate(panel_ends)
    first_edge = np.log(given) if given else panel_ends[0] - _FIRST_PANEL_WIDTH
    edges = np.concatenate([[first_edge], panel_ends])
    # The integrand is divided by its greatest value at an edge, so that it neither overflows nor underflows.
    log_peak = np.nanmax(edges - curve.at(edges).cumulative.value + at_given.value)

    def integrand(log_t: np.ndarray) -> np.ndarray:
        cumulative = curve.at(log_t).cumulative
        height = np.exp(log_t - cumulative.value + at_given.value - log_peak)[..., None]
        factors = np.concatenate([np.ones_like(height), at_given.gradient - cumulative.gradient], axis=-1)
        # Where no unit survives, the gradient of the cumulative hazard may be infinite.
        return np.where(height > 0, height * factors, 0.0)

    tail = _power_law_tail(curve, integrand, edges[-1])
    total = _add_panels(tail, integrand, edges)
    log_mean = np.log(total[0]) + log_peak
    gradient = total[1:] / total[0]
    return np.array([log_mean, *gradient])


def _power_law_tail(curve: SingleLaw, integrand: Integrand, log_t: np.ndarray) -> np.ndarray:
    """Integrate from a log age on, as if survival went on falling by the same power of age as it does there.

    That power is ``a = t * hazard(t)``, and the integral is ``t * S(t) / (a - 1)``.
    """
    point = curve.at(log_t)
    power = point.slope
    tail = integrand(log_t) / (power - 1)
    # The power depends on the parameters too: its gradient is the power times that of the log hazard.
    tail[1:] -= tail[0] * point.log_hazard.gradient * power / (power - 1)
    return tail


def _add_panels(total: np.ndarray, integrand: Integrand, edges: np.ndarray) -> np.ndarray:
    """Add the integrals between the edges to a total, halving each panel until its integral has settled."""
    left = edges[:-1]
    right = edges[1:]
    wholes = _panel_integrals(integrand, left, right)
    for halving in range(1, _MOST_HALVINGS + 1):
        # All the left halves come first, and then all the right halves.
        middle = (left + right) / 2
        left = np.concatenate([left, middle])
        right = np.concatenate([middle, right])
        halves = _panel_integrals(integrand, left, right)

        change = halves[:, 0].reshape(2, -1).sum(axis=0) - wholes[:, 0]
        is_rough = np.abs(change) > _TOLERANCE * (total[0] + halves[:, 0].sum())
        is_halved_again = np.tile(is_rough, 2) & (halving < _MOST_HALVINGS)
        total = total + halves[~is_halved_again].sum(axis=0)
        if not is_halved_again.any():
            break
        left = left[is_halved_again]
        right = right[is_halved_again]
        wholes = halves[is_halved_again]
    return total


def _panel_integrals(integrand: Integrand, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Apply the Gauss-Legendre rule to each panel. The result has a row for each."""
    nodes, weights = _gauss_legendre()
    half_width = (right - left)[:, None] / 2
    heights = integrand(left[:, None] + half_width * (1 + nodes))
    return half_width * np.einsum("j,ijk->ik", weights, heights)


@functools.cache
def _gauss_legendre() -> tuple[np.ndarray, np.ndarray]:
    """Give the nodes and weights of the rule on [-1, 1]. They are found at first use, to keep the import quick."""
    return np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
