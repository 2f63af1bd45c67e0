"""Logarithmic axes that can be read over any range. Matplotlib's labels collide or vanish within a decade or two."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullFormatter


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
