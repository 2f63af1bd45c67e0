"""The plots of survival and of the hazard against age."""

from typing import TYPE_CHECKING

import numpy as np

from relsub_jax._estimators.methods import Auto
from relsub_jax._model.regression import Covariates
from relsub_jax._plots import drawing
from relsub_jax._plots.empirical import RateBins, spaced
from relsub_jax._plots.view import View, check_fit
from relsub_jax._results.single_fit import Fit
from relsub_jax._results.system_fit import SystemFit
from relsub_jax._runtime.errors import DataError
from relsub_jax._sources.opening import Data

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_STEPS = 1000


def plot_survival(
    fit: Fit | SystemFit,
    data: Data | None = None,
    *,
    level: float = 0.95,
    covariates: Covariates | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the fitted survival function with its band, and the data's Kaplan-Meier or Turnbull estimate.

    The arguments, and the handling of late entry and covariates, are those of `plot_probability`. With neither data
    nor covariates, an `AFT` or `PH` fit shows its baseline.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from relsub_jax import Exponential, Lifetimes, fit
    >>> data = Lifetimes([20, 50, 100], failed=[1, 1, 0], count=[2, 2, 98])
    >>> plot_survival(fit(data, Exponential()), data).get_ylabel()
    'Fraction surviving'
    """
    return draw_survival(View(fit, data, level, covariates), ax)


def plot_hazard(
    fit: Fit | SystemFit,
    data: Data | None = None,
    *,
    level: float = 0.95,
    covariates: Covariates | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the fitted failure rate with its band, and the data's failures over running time in up to 20 bins of age.

    The bins hold about equally many failures, and their error bars are Poisson intervals. For inspection data the
    rates come from Turnbull's estimate, and the bars are rough. The arguments are those of `plot_survival`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from relsub_jax import Exponential, Lifetimes, fit
    >>> data = Lifetimes([20, 50, 100], failed=[1, 1, 0], count=[2, 2, 98])
    >>> plot_hazard(fit(data, Exponential()), data).get_yscale()
    'log'
    """
    return draw_hazard(View(fit, data, level, covariates), ax)


def draw_survival(view: View, ax: "Axes | None") -> "Axes":
    # Squares put more ages near 0, where early failures bend the curve.
    ages = view.span[1] * np.linspace(0, 1, drawing.N_AGES) ** 2
    curve, ax = view.survival(ages), drawing.axes(ax)
    drawing.draw_fit(ax, view, ages, curve)
    if view.evidence is not None:
        time, survival, label = view.empirical()
        rows = spaced(time, survival, _MAX_STEPS)
        if view.evidence.inspected:
            # Between inspections the estimate is not defined, so no line joins the points.
            ax.plot(time[rows], survival[rows], "o", label=label, **drawing.DATA_STYLE)
        else:
            time, survival = np.append(time[rows], view.evidence.stretch.last), np.append(survival[rows], survival[-1])
            ax.step(time, survival, where="post", label=label, **drawing.DATA_STYLE)
    return drawing.finish(ax, "Survival", view.age_label, "Fraction surviving")


def draw_hazard(view: View, ax: "Axes | None") -> "Axes":
    from relsub_jax._plots.scales import logarithmic

    first, last = view.span
    bins = RateBins(*np.empty((5, 0))) if view.evidence is None else view.evidence.bins()
    first = bins.centre.min(initial=first)
    # Early failures can put most bins within the first hundredths of the range.
    crowded = len(bins.centre) > 2 and np.median(bins.centre) < last / 30
    ages = np.geomspace(first, last, drawing.N_AGES)
    curve, ax = view.hazard(ages), drawing.axes(ax)
    shared = ax.has_data()
    logarithmic(ax, "xy" if crowded else "y")
    drawing.draw_fit(ax, view, ages, curve)
    # The hazard can run to 0 or to infinity at either end, so the range follows its middle and the data.
    middle = curve.value[(ages >= min(last / 50, bins.centre.min(initial=last))) & (curve.value > 0)]
    heights = middle[np.isfinite(middle)]
    if len(bins.centre):
        bars = _draw_rates(ax, view, bins)
        heights = np.append(np.clip(heights, bars.min() / 10, bars.max() * 10), bars)
    if len(heights):
        drawing.show_heights(ax, max(heights.min(), heights.max() * 1e-9) / 2, heights.max() * 2, shared)
    unit = "residual" if view.residual else "age"
    return drawing.finish(ax, "Hazard", view.age_label, f"Failure rate, per unit of {unit}")


def _draw_rates(ax: "Axes", view: View, bins: RateBins) -> np.ndarray:
    """Draw each bin's rate at the mean age of its running time, and return the ends of the error bars."""
    from scipy.special import gammaincinv

    assert view.evidence is not None
    tail, rate = (1 - view.level) / 2, bins.failed / bins.exposure
    ends = np.stack([gammaincinv(bins.failed, tail), gammaincinv(bins.failed + 1, 1 - tail)]) / bins.exposure
    source = "From Turnbull, rough" if view.evidence.inspected else "Failures over exposure,"
    label = f"{source} {100 * view.level:g}% bars"
    if view.evidence.table.weights is not None:
        ends, label = np.stack([rate, rate]), "Weighted failures over exposure"
    ax.errorbar(
        bins.centre,
        rate,
        xerr=np.abs([bins.left, bins.right] - bins.centre),
        yerr=np.abs(ends - rate),
        fmt="o",
        ecolor="0.5",
        label=label,
        **drawing.DATA_STYLE,
    )
    return np.maximum(ends, rate / 50)


# The plot of a subsample's weights.

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_weights(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the weight of each row of a fit's subsample against its age: the number of units that it stands for.

    A few weights far above the rest make an estimate noisy; a larger `xi` or `r` evens them out. Of a large subsample,
    an even selection of at most 2,000 rows is shown. A fit on a digest shows the digest's weighted ages.

    Parameters
    ----------
    fit : Fit
        One that was made from a subsample or a digest.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from relsub_jax import RDS, Exponential, Scenario, fit
    >>> data = Scenario(Exponential(rate=0.1), n=20_000, censoring_rate=0.9).sample(seed=0)
    >>> plot_weights(fit(data, Exponential(), method=RDS(r=500))).get_title()
    'Subsample weights'
    """
    from relsub_jax._plots.scales import logarithmic

    check_fit(fit)
    if not isinstance(fit, Fit):
        raise TypeError("Each mode has weights of its own. Plot one of its `modes`.")
    if fit._subsample is None:
        raise DataError(
            "This fit is exact: it used every row, so it has no subsample to plot. "
            "Fit with method=RDS(r=...), RDCS(r=...) or Uniform(r=...) to draw one."
        )
    time, failed, weight = fit._subsample
    ax = drawing.axes(ax)
    for label, marker, rows in (("Still running", "o", failed == 0), ("Failed", "x", failed != 0)):
        if (rows := rows & (weight > 0)).any():
            ax.plot(time[rows], weight[rows], marker, markersize=3, alpha=0.5, label=label)
    logarithmic(ax, "y")
    title = "Digest weights" if isinstance(fit.method, Auto) and not fit._scoring_passes else "Subsample weights"
    return drawing.finish(ax, title, "Age", "Weight, in units represented")
