"""The steps of drawing that all plots share: making the axes, drawing a fitted curve, and adding the labels."""

from typing import TYPE_CHECKING, Any

import numpy as np

from relsub_jax._plots.view import View
from relsub_jax._results.predictions import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

N_AGES = 300
"""The number of ages at which a fitted curve is evaluated."""
DATA_STYLE: dict[str, Any] = {"color": "0.15", "markersize": 3.5, "linewidth": 1}
"""Data are drawn small and nearly black, which leaves the colours to the fits."""


def axes(ax: "Axes | None", figsize: tuple[float, float] | None = None) -> "Axes":
    """Return the user's axes, or those of a new figure if none were given."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    _, new_axes = plt.subplots(figsize=figsize, layout="constrained")
    return new_axes


def literal(text: str) -> str:
    """Escape a label so that Matplotlib shows it as it is, and does not read dollar signs as mathematics.

    A setting on the legend could do that too, but it would be lost if the user made a new legend.
    """
    from matplotlib import rcParams

    if not text.isprintable():
        # This is Python's escaped form of the text, without the quotes.
        text = repr(text)[1:-1]
    return text.replace("$", r"\$") if rcParams["text.parse_math"] else text


def draw_fit(ax: "Axes", view: View, ages: np.ndarray, curve: Estimate) -> dict[str, Any]:
    """Draw a fitted curve, with its confidence band if the fit is regular and has one.

    Returns what to change in the style of its data. A curve with a name or a colour of its own is likely to be one of
    several, so its data take its colour. With a name, it is also their only entry in the legend.
    """
    is_named = view.look.label is not None
    # Matplotlib leaves a name that begins with an underscore out of the legend.
    name = f" {view.label}" if view.label.startswith("_") else view.label
    (line,) = ax.plot(ages, curve.value, label=literal(name), color=view.look.color, zorder=3)
    has_band = np.isfinite(curve.lower).any() and view.fit.status == "regular"
    if has_band:
        label = None if is_named else f"{100 * view.level:g}% pointwise band"
        ax.fill_between(ages, curve.lower, curve.upper, color=line.get_color(), alpha=0.22, linewidth=0, label=label)

    if is_named:
        return {"color": line.get_color(), "label": None}
    return {} if view.look.color is None else {"color": line.get_color()}


def show_heights(ax: "Axes", low: float, high: float, shared: bool) -> None:
    """Set the vertical range. If the axes are `shared` with an earlier plot, keep what they already show in view."""
    if shared:
        bottom, top = ax.get_ylim()
        high = max(high, top)
        # An earlier linear scale may have reached 0, which neither a logarithmic scale nor probability paper can show.
        if bottom > 0:
            low = min(low, bottom)
    ax.set_ylim(low, high)


def finish(ax: "Axes", title: str, x: str, y: str, legend: Any = "best") -> "Axes":
    """Add the title, the labels `x` and `y` of the axes, a grid, and a legend at the location `legend`."""
    ax.set(title=title, xlabel=x, ylabel=y)
    ax.grid(True, color="0.9")
    ax.set_axisbelow(True)
    ax.legend(loc=legend, fontsize="small")
    return ax
