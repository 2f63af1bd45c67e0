"""The life-stress plot of an accelerated test."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.table import Table, ends_of
from relsub_jax._model.regression import AbstractRegression, Covariates
from relsub_jax._model.regression_curve import RegressionCurve
from relsub_jax._model.stress_laws import STRESS_LAWS
from relsub_jax._plots import drawing
from relsub_jax._plots.view import check_fit
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.errors import DataError
from relsub_jax._sources.chunks import Chunk
from relsub_jax._sources.opening import Data
from relsub_jax._sources.picking import pick_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_POINTS = 600


def plot_life_stress(
    fit: Fit,
    data: Data,
    *,
    stress: str | None = None,
    p: Sequence[float] = (0.1, 0.5),
    level: float = 0.95,
    covariates: Covariates | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot life against one stress, on scales that make its life-stress law a straight line.

    Parameters
    ----------
    fit : Fit
        Of a regression that has a `stress`.
    data : Lifetimes or Scan
        The data that were fitted. Up to 600 rows are drawn, the failures first.
    stress : str, optional
        The covariate on the horizontal axis. The default is the first stress.
    p : sequence of float
        The fractions failed whose lives are drawn, each with its band.
    level : float
    covariates : mapping, optional
        The use condition, to which the lines are extended. It needs a value for each other covariate. Under `AFT`, the
        points' ages are converted to those values.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> from relsub_jax import AFT, Lifetimes, Weibull, fit
    >>> data = Lifetimes([900, 1400, 90, 170], failed=[1, 1, 1, 1], covariates={"volts": [10, 10, 20, 20]})
    >>> plot_life_stress(fit(data, AFT(Weibull(), stress={"volts": "power"})), data).get_xlabel()
    'volts (power law)'
    """
    from relsub_jax._plots.scales import logarithmic

    check_fit(fit)
    law = getattr(fit, "distribution", None)
    if not isinstance(law, AbstractRegression) or (name := stress or next(iter(law.stress), "")) not in law.stress:
        raise DataError("A life-stress plot needs one of a fit's stresses, as in AFT(Weibull(), stress={...}).")
    table, use = pick_rows(fit._fitted_source(data, "data"), _chance, _MAX_POINTS).table, dict(covariates or {})
    tested, scale = np.asarray(table.covariates[name]), STRESS_LAWS[law.stress[name]]
    stresses = np.unique([*tested, *([use[name]] if name in use else [])])
    # Shapes that go by the stress are known only where it was tested.
    stresses = np.unique(tested) if law.shape_by == name else np.linspace(stresses[0], stresses[-1], 60)
    ax = drawing.axes(ax)
    logarithmic(ax, "y")
    sign = 1 if law.stress[name] == "power" else -1
    ax.set_xscale(
        "function", functions=(lambda x: sign * scale.transformed(x), lambda x: scale.inverse(sign * x) + scale.least)
    )
    for fraction in np.atleast_1d(p):
        life = fit.quantile(fraction, level=level, covariates=use | {name: stresses})
        (line,) = ax.plot(stresses, life.value, label=f"B{100 * fraction:g} life, with its {100 * level:g}% band")
        ax.fill_between(stresses, life.lower, life.upper, color=line.get_color(), alpha=0.2, linewidth=0)
    ages = ends_of(table) * _conversion(law, table, use | {name: tested})
    for rows, marker, label in ((table.failed, "o", "Failed"), (~table.failed, "^", "Running")):
        style: dict[str, Any] = drawing.DATA_STYLE | {"fillstyle": "full" if marker == "o" else "none"}
        ax.plot(tested[rows], ages[rows], marker, label=label if rows.any() else None, **style)
    if name in use:
        ax.axvline(use[name], color="0.5", linestyle=":", label="Use condition")
    return drawing.finish(ax, "Life against stress", drawing.literal(f"{name} ({law.stress[name]} law)"), "Age")


def _chance(chunk: Chunk) -> np.ndarray:
    """A merit by which to pick rows at random, with every failure before any running unit."""
    table = chunk.table
    merit = 1 + table.failed + np.random.default_rng(chunk.key).random(table.n_rows)
    return merit if table.counts is None else merit * (table.counts > 0)


def _conversion(law: AbstractRegression, table: Table, shown: dict[str, Any]) -> np.ndarray | float:
    """The factor on each row's life from its own covariates to those that are shown."""
    own = {name: c.labels() if isinstance(c, Categorical) else c for name, c in table.covariates.items()}
    if not law._link.stretches_time:
        return 1.0
    at_shown, at_own = (cast(RegressionCurve, law._curve(covariates)) for covariates in (shown, own))
    return np.exp(at_shown.eta - at_own.eta)
