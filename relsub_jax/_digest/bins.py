"""Ages in bins, each with a count and three moments.

An age's bin is the leading bits of its float, so bins are even in the logarithm, and need no range to be known first.
Dropping one more bit merges neighbours. So bins made apart, at different widths, can always be added up.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

WIDEST = 52
"""The shift at which a bin is a whole octave."""


class Widths(NamedTuple):
    """For failures between inspections, moments of the logarithm of the interval's width. The age is its lower end."""

    mean: Float[np.ndarray, " bins"]
    variance: Float[np.ndarray, " bins"]
    covariance: Float[np.ndarray, " bins"]
    """With the age over its mean."""


class Bins(NamedTuple):
    """The bins that hold any units, in order of cell and then of age."""

    shift: int
    """How many trailing bits of an age are dropped. At 0, every age is kept as it is."""
    cell: Int[np.ndarray, " bins"]
    """Which combination of the covariates' values."""
    units: Float[np.ndarray, " bins"]
    mean: Float[np.ndarray, " bins"]
    variance: Float[np.ndarray, " bins"]
    """Of the age over its mean, which no unit of time can make overflow."""
    third: Float[np.ndarray, " bins"]
    """The third central moment, likewise."""
    widths: Widths | None = None

    @property
    def size(self) -> int:
        return len(self.units)

    def take(self, index: np.ndarray) -> "Bins":
        return Bins(self.shift, *jax.tree.map(lambda column: column[index], self[1:]))

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest age that each bin may hold."""
        least = self.mean.view(np.int64) >> self.shift << self.shift
        return least.view(float), (least + ((1 << self.shift) - 1)).view(float)


def single_ages(ages: np.ndarray, units: np.ndarray, cell: np.ndarray, widths: np.ndarray | None = None) -> Bins:
    """A bin for each age, in no order."""
    none = np.zeros(len(ages))
    # The absolute value makes the bits of -0.0 those of 0.
    return Bins(
        0, cell, units, np.abs(ages), none, none, None if widths is None else Widths(np.log(widths), none, none)
    )


def merged(parts: Sequence[Bins], limit: int) -> Bins:
    """All the parts' units, in the narrowest bins of which there are at most `limit`."""
    columns = jax.tree.map(lambda *pieces: np.concatenate(pieces), *(part[1:] for part in parts))
    bins = Bins(max(part.shift for part in parts), *columns)
    if bins.size < 2:
        return bins
    if bins.widths is not None:
        return _merged_intervals(bins, limit)
    order = np.argsort(bins.mean)
    if bins.cell.any():
        order = order[np.argsort(bins.cell[order].astype(np.uint16), kind="stable")]
    return coarsened(bins.take(order), limit)


def coarsened(bins: Bins, limit: int) -> Bins:
    """As `merged`, for one part that is in order already."""
    if bins.size < 2:
        return bins
    if bins.widths is not None:
        return _merged_intervals(bins, limit)
    # Two neighbours share a bin once the shift passes the highest bit in which they differ.
    bits, shift = bins.mean.view(np.int64), bins.shift
    differing = np.where(bins.cell[1:] == bins.cell[:-1], bits[1:] ^ bits[:-1], 1 << 62)
    if bins.size > limit:
        shift = max(shift, min(int(np.partition(differing, -limit)[-limit]).bit_length(), WIDEST))
    return pooled(bins._replace(shift=shift), differing >> shift != 0)


def _merged_intervals(bins: Bins, limit: int) -> Bins:
    """Intervals are binned by their lower end and by their width, as finely in the one as in the other."""
    assert bins.widths is not None
    ages, widths = bins.mean.view(np.int64), np.floor(bins.widths.mean * 2.0**52).astype(np.int64)

    def count(shift: int) -> int:
        # A collision of these hashes could only make the bins one too many.
        hashes = np.sort(((ages >> shift) * 0x3C6EF372FE94F82B + (widths >> shift)) * 0x2545F4914F6CDD1D + bins.cell)
        return 1 + int(np.count_nonzero(hashes[1:] != hashes[:-1]))

    shift, enough = bins.shift, bins.shift if count(bins.shift) <= limit else WIDEST
    while shift < enough:
        middle = (shift + enough) // 2
        shift, enough = (shift, middle) if count(middle) <= limit else (middle + 1, enough)
    keys = np.stack([widths >> shift, ages >> shift, bins.cell])
    order = np.lexsort(keys)
    return pooled(bins._replace(shift=shift).take(order), np.count_nonzero(np.diff(keys[:, order]), axis=0) > 0)


def pooled(bins: Bins, apart: np.ndarray) -> Bins:
    """Pool each bin with the next, unless they are to stay `apart`."""
    if apart.all():
        return bins
    first, group = np.flatnonzero(np.append(True, apart)), np.append(0, np.cumsum(apart))
    units = np.add.reduceat(bins.units, first)
    share = bins.units / units[group]

    def average(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(share * values, first)

    def middle(values: np.ndarray) -> np.ndarray:
        """The average, which rounding must not carry out of the bin."""
        return np.clip(average(values), np.minimum.reduceat(values, first), np.maximum.reduceat(values, first))

    mean = middle(bins.mean)
    gap = (bins.mean - mean[group]) / np.where(mean > 0, mean, 1.0)[group]
    ratio = 1 + gap
    spread = ratio * ratio * bins.variance
    variance, third = (
        average(spread + gap * gap),
        average(ratio**2 * ratio * bins.third + gap * (3 * spread + gap * gap)),
    )
    widths = bins.widths
    if widths is not None:
        width = middle(widths.mean)
        wider = widths.mean - width[group]
        widths = Widths(width, average(widths.variance + wider**2), average(ratio * widths.covariance + gap * wider))
    return Bins(bins.shift, bins.cell[first], units, mean, variance, third, widths)
