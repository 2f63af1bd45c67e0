"""The probability plot."""

from typing import TYPE_CHECKING, Any

import numpy as np

from relsub_jax._families.classical import LogNormal
from relsub_jax._model.regression import AbstractRegression, Covariates, baseline_of
from relsub_jax._plots import drawing
from relsub_jax._plots.empirical import spaced
from relsub_jax._plots.view import View
from relsub_jax._results.predictions import Estimate
from relsub_jax._results.single_fit import Fit
from relsub_jax._results.system_fit import SystemFit
from relsub_jax._runtime.errors import DataError
from relsub_jax._sources.opening import Data

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_POINTS = 300


def plot_probability(
    fit: Fit | SystemFit,
    data: Data,
    *,
    paper: str | None = None,
    level: float = 0.95,
    covariates: Covariates | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the fraction failed on probability paper: the data as points, and the fit as a line with its band.

    A point is the middle of a step of the Kaplan-Meier estimate, or for inspection data the top of a step of
    Turnbull's. At most 300 are drawn. If every unit entered late, the data say nothing of earlier failures: the points
    then start from the fitted curve, at an age that the legend gives.

    Parameters
    ----------
    fit : Fit, or the result of `fit_modes`
        Each mode gets its own line and points, and all together a line.
    data : Lifetimes, Scan or Digest
        See `kaplan_meier` for the resolution on a large scan.
    paper : {"weibull", "lognormal"}, optional
        The family that is a straight line. The default is lognormal for a `LogNormal` fit, and otherwise Weibull.
    level : float
        The two-sided level of the pointwise band. A fit that is not regular has none.
    covariates : mapping, optional
        For an `AFT` or `PH` fit, one value of each. That curve is drawn without points, since the pooled data are not
        comparable with it. Without `covariates`, the plot is of the Cox-Snell residuals, by default on Weibull paper.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Its vertical coordinate is the fraction failed, from 0 to 1.

    Examples
    --------
    >>> from relsub_jax import Lifetimes, Weibull, fit
    >>> data = Lifetimes([1, 2, 3, 4, 5, 6], failed=[1, 1, 1, 1, 1, 0], count=[1, 1, 1, 1, 1, 100])
    >>> plot_probability(fit(data, Weibull()), data).get_title()
    'Weibull probability plot'
    """
    if not isinstance(fit, SystemFit):
        return draw_probability(View(fit, data, level, covariates), ax, paper)
    for one in fit.modes.values():
        own = covariates if isinstance(one.distribution, AbstractRegression) else None
        ax = draw_probability(View(one, data, level, own), ax, paper or "weibull", among_modes=True)
    assert ax is not None
    if covariates is None and fit._regressions:
        return ax
    # The modes' own points leave no room for those of all failures.
    whole = View(fit, data, level, covariates)
    ages = np.geomspace(*whole.span, drawing.N_AGES)
    failed = 1 - whole.survival(ages).value
    ax.plot(ages, failed, "k--", label=drawing.literal(whole.label))
    drawing.show_heights(ax, failed[0], min(failed[-1], 0.999), shared=True)
    ax.legend(loc="upper left", fontsize="small")
    return ax


def draw_probability(view: View, ax: "Axes | None", name: str | None = None, among_modes: bool = False) -> "Axes":
    from relsub_jax._plots.scales import PAPERS

    if name is None:
        lognormal = (
            isinstance(view.fit, Fit)
            and isinstance(baseline_of(view.fit.distribution), LogNormal)
            and not view.residual
        )
        name = "lognormal" if lognormal else "weibull"
    if (paper := PAPERS.get(str(name).lower())) is None:
        raise DataError(f"There is no paper {name!r}. Choose from {list(PAPERS)}.")
    first, last = view.span
    beyond = (last / first) ** 0.03
    ages = np.geomspace(first / beyond, last * beyond, drawing.N_AGES)
    value, lower, upper = view.survival(ages)

    ax = drawing.axes(ax)
    shared = ax.has_data()
    paper.rule(ax)
    drawing.draw_fit(ax, view, ages, Estimate(1 - value, 1 - upper, 1 - lower), label_band=not among_modes)
    style: dict[str, Any] = drawing.DATA_STYLE | ({"color": ax.lines[-1].get_color()} if among_modes else {})
    heights = paper.height(np.clip(1 - value[[0, -1]], 1e-6, 0.999))
    if view.evidence is not None:
        time, survival, label = view.empirical()
        failed = 1 - (survival[1:] if view.evidence.inspected else (survival[:-1] + survival[1:]) / 2)
        time, failed = time[1:][failed < 1], failed[failed < 1]
        rows = spaced(np.log(time), paper.height(failed), _MAX_POINTS)
        ax.plot(time[rows], failed[rows], "o", label=None if among_modes else label, **style)
        if len(rows):
            # A line that dives far below the first point must not squash the points.
            low, high = paper.height(failed[[0, -1]])
            heights = np.array([max(min(heights[0], low), low - 1), max(heights[1], high)])
    margin = 0.05 * np.ptp(heights) + 0.1
    low, high = paper.fraction(heights + np.array([-margin, margin]))
    drawing.show_heights(ax, low, min(high, 1 - 1e-12), shared)
    return drawing.finish(ax, f"{paper.title} probability plot", view.age_label, "Fraction failed", "upper left")
