"""Probability paper: a vertical scale on which a family's distribution function is straight in log age."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullFormatter, NullLocator
from scipy.special import ndtr, ndtri

# Logarithmic axes that can be read over any range. Matplotlib's labels collide or vanish within a decade or two.


def logarithmic(ax: Axes, which: str) -> None:
    """Make the axes named in `which`, of "x" and "y", logarithmic."""
    for name in which:
        ax.set(**{f"{name}scale": "log"})
        axis = ax.xaxis if name == "x" else ax.yaxis
        axis.set_major_locator(_RoundNumbers())
        axis.set_major_formatter(FuncFormatter(_number))
        axis.set_minor_formatter(NullFormatter())


def _number(value: float, _: int | None) -> str:
    if 1e-3 <= value < 1e6:
        return f"{value:,.8g}"
    return np.format_float_scientific(value, precision=6, trim="-", exp_digits=1).replace("+", "").replace(".e", "e")


class _RoundNumbers(LogLocator):
    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted([vmin, vmax])
        if low <= 0 or high > 500 * low:
            return super().tick_values(vmin, vmax)
        locator: Locator = LogLocator(subs=(1, 2, 5), numticks=9) if high > 8 * low else MaxNLocator(5)
        return [tick for tick in locator.tick_values(low, high) if tick > 0]


_MAX_TICKS = 13
_ROUND_FRACTIONS = (
    [0.5, 0.9, 0.99, 0.999, 0.9999, *(10.0**-k for k in range(1, 17))],
    [0.2, 0.7, *(m * 10.0**-k for m in (5, 2) for k in range(2, 17))],
    [0.3, 0.4, 0.6, 0.8, 0.95, *(m * 10.0**-k for m in (3, 7, 1.5, 4) for k in range(2, 17))],
)
"""Ticks, the roundest first."""


class Paper(NamedTuple):
    title: str
    quantile: Callable[[np.ndarray], np.ndarray]
    fraction: Callable[[np.ndarray], np.ndarray]

    def height(self, fraction: np.ndarray) -> np.ndarray:
        # 0 and 1 are infinitely far off, and Matplotlib asks for both.
        return self.quantile(np.clip(fraction, 1e-30, 1 - 1e-16))

    def rule(self, ax: Axes) -> None:
        logarithmic(ax, "x")
        ax.set_yscale("function", functions=(self.height, self.fraction))
        ax.yaxis.set_major_locator(_Percentages(self))
        ax.yaxis.set_minor_locator(NullLocator())
        ax.yaxis.set_major_formatter(FuncFormatter(_percent))


PAPERS = {
    "weibull": Paper("Weibull", lambda p: np.log(-np.log1p(-p)), lambda y: -np.expm1(-np.exp(np.minimum(y, 10)))),
    "lognormal": Paper("Lognormal", ndtri, ndtr),
}


def _percent(fraction: float, _: int | None) -> str:
    return np.format_float_positional(100 * fraction, precision=6, fractional=False, trim="-") + "%"


class _Percentages(Locator):
    """Round percentages that do not crowd each other, chosen again on each zoom."""

    def __init__(self, paper: Paper) -> None:
        self._paper = paper

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = np.sort(self._paper.height(np.array([vmin, vmax])))
        room, chosen = (high - low) / (1.5 * _MAX_TICKS), dict[float, float]()
        for fractions in _ROUND_FRACTIONS:
            for fraction, height in zip(fractions, self._paper.height(np.array(fractions)), strict=True):
                if low <= height <= high and all(abs(height - other) > room for other in chosen.values()):
                    chosen[fraction] = height
            if len(chosen) > _MAX_TICKS // 2:
                break
        return sorted(chosen) if len(chosen) > 1 else [float(f"{p:.4g}") for p in np.linspace(vmin, vmax, 5)[1:-1]]
