"""Quadrature rules: a few weighted ages for each bin, with the bin's count and its three moments.

Both rules are exact for a cubic. Where a function's fourth derivative keeps its sign within a bin, its true sum lies
between Gauss's and Lobatto's, so the gap between the two bounds the error of either.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from relsub_jax._digest.bins import WIDEST, Bins


class Points(NamedTuple):
    """Each array has a row for each node of the rule, and a column for each bin."""

    age: Float[np.ndarray, "nodes bins"]
    weight: Float[np.ndarray, "nodes bins"]
    width: Float[np.ndarray, "nodes bins"] | None
    """Of an inspection interval."""


def gauss(bins: Bins) -> Points:
    """Two points inside each bin, or one if all its ages are equal. A bin of two distinct ages gets just those."""
    varies = bins.variance > 0
    half = bins.third / np.where(varies, 2 * bins.variance, 1.0)
    reach = np.sqrt(bins.variance + half * half)
    low = np.where(varies, np.clip((reach + half) / np.where(varies, 2 * reach, 1.0), 0, 1), 1.0)
    offset = np.stack([half - reach, half + reach])
    return _points(bins, offset, np.stack([low, 1 - low]), skew=0.0)


def lobatto(bins: Bins) -> Points:
    """Each bin's two edges and one point between them, or one point if all its ages are equal."""
    varies = bins.variance > 0
    left, right = (
        np.where(varies, edge / np.where(varies, bins.mean, 1.0) - 1, side)
        for edge, side in zip(bins.edges(), (-1, 1), strict=True)
    )
    room, margin = np.maximum(-left * right - bins.variance, 1e-300), 1e-6 * (right - left)
    inner = np.where(
        varies, np.clip(((left + right) * bins.variance - bins.third) / room, left + margin, right - margin), 0
    )
    middle = room / ((inner - left) * (right - inner))
    last = (bins.variance + left * inner) / ((right - left) * (right - inner))
    return _points(bins, np.stack([left, inner, right]), np.stack([1 - middle - last, middle, last]), skew=1.0)


def _points(bins: Bins, offset: np.ndarray, share: np.ndarray, skew: float) -> Points:
    """From the nodes' offsets from the mean, as fractions of it, and their shares of the units."""
    age = np.minimum(bins.mean * (1 + offset), np.finfo(float).max)
    age, weight = np.maximum(age, 0.0), share * bins.units
    if bins.widths is None:
        return Points(age, weight, None)
    # The log width follows the age by regression, and what is left of its variance takes two points. A bin does not
    # know the skewness of that, so the two rules assume different ones, and the gap between them shows if it matters.
    slope = bins.widths.covariance / np.where(bins.variance > 0, bins.variance, np.inf)
    spread = np.sqrt(np.maximum(bins.widths.variance - slope * bins.widths.covariance, 0.0))
    below, above = skew / 2 + np.array([-1, 1]) * np.hypot(1, skew / 2)
    first = np.where(spread > 0, above / (above - below), 1.0)
    # A regression on a few units can be steep enough to lead far out of the bin.
    reach = 2.0 ** (bins.shift - WIDEST)
    middle = bins.widths.mean + np.clip(slope * offset, -4 * reach, 4 * reach)
    width = np.concatenate([np.exp(middle + z * spread) for z in (below, above)])
    return Points(np.concatenate([age, age]), np.concatenate([weight * first, weight * (1 - first)]), width)
