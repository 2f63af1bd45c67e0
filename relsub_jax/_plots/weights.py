"""The plot of a subsample's weights."""

from typing import TYPE_CHECKING

from relsub_jax._errors import DataError
from relsub_jax._methods.choices import Auto
from relsub_jax._plots import drawing
from relsub_jax._plots.view import check_fit
from relsub_jax._results.fit import Fit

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
    from relsub_jax._plots.ticks import logarithmic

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
