"""The scales of the plots' axes: logarithmic ones with readable ticks, and probability paper.

This module imports Matplotlib, so the other modules import it only when they draw.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullFormatter, NullLocator
from scipy.special import ndtr, ndtri

_RATIO_FOR_POWERS_OF_TEN = 500
"""A logarithmic axis whose ends differ by more than this factor has ticks only at powers of ten."""
_RATIO_FOR_ONE_TWO_FIVE = 8
"""Above this factor it has ticks at 1, 2 and 5 times a power of ten. Below it, they are evenly spaced numbers."""

_MAX_TICKS = 13
"""Probability paper has room for about this many labels."""


def _small_fractions(*leading_digits: float) -> list[float]:
    """List each leading digit times 0.01, 0.001 and so on, down to the precision of a float."""
    return [digit * 10.0**-power for digit in leading_digits for power in range(2, 17)]


_ROUND_FRACTIONS = (
    [0.5, 0.9, 0.99, 0.999, 0.9999, 0.1, *_small_fractions(1)],
    [0.2, 0.7, *_small_fractions(5, 2)],
    [0.3, 0.4, 0.6, 0.8, 0.95, *_small_fractions(3, 7, 1.5, 4)],
)
"""The candidates for ticks on probability paper, in tiers, with the roundest first."""


def logarithmic(ax: Axes, which: str) -> None:
    """Make axes logarithmic, with labels that can be read over any range. `which` is "x", "y" or "xy".

    Matplotlib's own labels collide or vanish when the range is within a decade or two.
    """
    for name in which:
        ax.set(**{f"{name}scale": "log"})
        axis = ax.xaxis if name == "x" else ax.yaxis
        axis.set_major_locator(_RoundNumbers())
        axis.set_major_formatter(FuncFormatter(_number_label))
        axis.set_minor_formatter(NullFormatter())


def _number_label(value: float, _position: int | None) -> str:
    """Write a tick as a plain number, such as 20,000, or in the form 2e7 if that would be long."""
    if 1e-3 <= value < 1e6:
        return f"{value:,.8g}"
    scientific = np.format_float_scientific(value, precision=6, trim="-", exp_digits=1)
    return scientific.replace("+", "").replace(".e", "e")


class _RoundNumbers(LogLocator):
    """Places the ticks of a logarithmic axis at round numbers, which are finer the narrower its range."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted([vmin, vmax])
        if low <= 0 or high > _RATIO_FOR_POWERS_OF_TEN * low:
            return super().tick_values(vmin, vmax)
        is_narrow = high <= _RATIO_FOR_ONE_TWO_FIVE * low
        locator: Locator = MaxNLocator(5) if is_narrow else LogLocator(subs=(1, 2, 5), numticks=9)
        return [tick for tick in locator.tick_values(low, high) if tick > 0]


class Paper(NamedTuple):
    """Probability paper: a vertical scale on which a family's distribution function is straight in log age."""

    title: str
    quantile: Callable[[np.ndarray], np.ndarray]
    """Maps a fraction failed to its height on the paper."""
    fraction: Callable[[np.ndarray], np.ndarray]
    """Maps a height back to the fraction failed."""

    def height(self, fraction: np.ndarray) -> np.ndarray:
        """Map fractions failed to finite heights. Matplotlib asks for 0 and 1, which are infinitely far off."""
        return self.quantile(np.clip(fraction, 1e-30, 1 - 1e-16))

    def rule(self, ax: Axes) -> None:
        """Give the axes this paper's scales, ticks and labels."""
        logarithmic(ax, "x")
        ax.set_yscale("function", functions=(self.height, self.fraction))
        ax.yaxis.set_major_locator(_Percentages(self))
        ax.yaxis.set_minor_locator(NullLocator())
        ax.yaxis.set_major_formatter(FuncFormatter(_percent_label))


def _weibull_height(fraction: np.ndarray) -> np.ndarray:
    """Compute log(-log(1 - F)), which for a Weibull distribution is shape * log(age / scale)."""
    return np.log(-np.log1p(-fraction))


def _weibull_fraction(height: np.ndarray) -> np.ndarray:
    """Invert `_weibull_height`. The fraction is 1 well before a height of 10, so that cap only prevents overflow."""
    return -np.expm1(-np.exp(np.minimum(height, 10)))


PAPERS = {
    "weibull": Paper("Weibull", _weibull_height, _weibull_fraction),
    "lognormal": Paper("Lognormal", ndtri, ndtr),
}


def _percent_label(fraction: float, _position: int | None) -> str:
    """Write a fraction as a percentage, with no exponent and no trailing zeros."""
    return np.format_float_positional(100 * fraction, precision=6, fractional=False, trim="-") + "%"


class _Percentages(Locator):
    """Places ticks at round percentages that do not crowd each other, and chooses them again on each zoom."""

    def __init__(self, paper: Paper) -> None:
        self._paper = paper

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = np.sort(self._paper.height(np.array([vmin, vmax])))
        least_gap = (high - low) / (1.5 * _MAX_TICKS)
        tick_heights: dict[float, float] = {}
        for tier in _ROUND_FRACTIONS:
            heights = self._paper.height(np.array(tier))
            for fraction, height in zip(tier, heights, strict=True):
                is_in_view = low <= height <= high
                if is_in_view and all(abs(height - other) > least_gap for other in tick_heights.values()):
                    tick_heights[fraction] = height
            if len(tick_heights) > _MAX_TICKS // 2:
                break
        if len(tick_heights) > 1:
            return sorted(tick_heights)

        # The view is too narrow to hold two round percentages, so it is divided into quarters.
        quarters = np.linspace(vmin, vmax, 5)[1:-1]
        return [float(f"{fraction:.4g}") for fraction in quarters]
