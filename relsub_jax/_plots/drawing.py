"""The strokes that all plots share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from relsub_jax._plots.view import View
from relsub_jax._results.predictions import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

N_AGES = 300
DATA_STYLE: dict[str, Any] = {"color": "0.15", "markersize": 3.5, "linewidth": 1}


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def literal(text: str) -> str:
    """Text that Matplotlib shows as it is. Escapes, unlike a setting on the legend, outlast a new legend."""
    from matplotlib import rcParams

    text = text if text.isprintable() else repr(text)[1:-1]
    return text.replace("$", r"\$") if rcParams["text.parse_math"] else text


def draw_fit(ax: "Axes", view: View, ages: np.ndarray, curve: Estimate, label_band: bool = True) -> None:
    (line,) = ax.plot(ages, curve.value, label=literal(view.label), zorder=3)
    if np.isfinite(curve.lower).any() and view.fit.status == "regular":
        label = f"{100 * view.level:g}% pointwise band" if label_band else None
        ax.fill_between(ages, curve.lower, curve.upper, color=line.get_color(), alpha=0.22, linewidth=0, label=label)


def show_heights(ax: "Axes", low: float, high: float, shared: bool) -> None:
    """Set the vertical range, without cutting off what shared axes already show."""
    bottom, top = ax.get_ylim() if shared else (low, high)
    ax.set_ylim(min(low, bottom) if bottom > 0 else low, max(high, top))


def finish(ax: "Axes", title: str, x: str, y: str, legend: Any = "best") -> "Axes":
    ax.set(title=title, xlabel=x, ylabel=y)
    ax.grid(True, color="0.9")
    ax.set_axisbelow(True)
    ax.legend(loc=legend, fontsize="small")
    return ax
