"""All of a fit's plots in one file, for the command line."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from relsub_jax._model.regression import AbstractRegression, Covariates
from relsub_jax._plots.curves import draw_hazard, draw_survival, plot_weights
from relsub_jax._plots.drawing import literal
from relsub_jax._plots.life_stress import plot_life_stress
from relsub_jax._plots.probability import draw_probability, plot_probability
from relsub_jax._plots.view import View
from relsub_jax._results import summary
from relsub_jax._results.single_fit import Fit
from relsub_jax._results.system_fit import SystemFit
from relsub_jax._runtime.errors import DataError
from relsub_jax._runtime.output_files import replacing
from relsub_jax._runtime.progress import doing
from relsub_jax._sources.opening import Data

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_PANEL_INCHES = (5.5, 4.0)


def check_plot_path(path: str | os.PathLike[str]) -> None:
    """Refuse a path that no plot can be written to, so that no fit is run in vain."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in _SUFFIXES:
        raise DataError(f"Cannot tell a plot's format from the name {path}. End it in one of {', '.join(_SUFFIXES)}.")
    if not target.parent.is_dir():
        raise DataError(f"Cannot write the plot {path}: the folder {target.parent} does not exist. Create it first.")


def _panels(
    fit: Fit | SystemFit, data: Data | None, level: float, covariates: Covariates | None
) -> list[Callable[..., object]]:
    panels: list[Callable[..., object]] = []
    if isinstance(fit, SystemFit) and data is not None:
        panels.append(partial(plot_probability, fit, data, level=level, covariates=covariates))
        if covariates is None and fit._regressions:
            return panels
    view = View(fit, data, level, covariates)
    if isinstance(fit, SystemFit):
        return [*panels, partial(draw_survival, view), partial(draw_hazard, view)]
    law = fit.distribution
    if (
        data is not None
        and isinstance(law, AbstractRegression)
        and law.stress
        and (covariates or len(law._predictor.columns) == 1)
    ):
        panels.append(partial(plot_life_stress, fit, data, level=level, covariates=covariates))
    panels += [partial(draw, view) for draw in (draw_probability, draw_survival, draw_hazard)[data is None :]]
    return panels if fit._subsample is None else [*panels, partial(plot_weights, fit)]


@doing("drawing the plots")
def write_sheet(
    fit: Fit | SystemFit,
    data: Data | None,
    path: str | os.PathLike[str],
    level: float = 0.95,
    covariates: Covariates | None = None,
) -> None:
    """Write the plots that apply on one figure, whole or not at all. It needs no display, and leaves pyplot alone."""
    check_plot_path(path)
    from matplotlib.figure import Figure

    panels = _panels(fit, data, level, covariates)
    n_rows, n_columns = (2, (len(panels) + 1) // 2) if len(panels) > 3 else (1, len(panels))
    figure = Figure(figsize=(n_columns * _PANEL_INCHES[0], n_rows * _PANEL_INCHES[1]), layout="constrained")
    for index, panel in enumerate(panels, 1):
        panel(ax=figure.add_subplot(n_rows, n_columns, index))
    what = f"{summary.title(fit)} fit by {type(fit.method).__name__}" if isinstance(fit, Fit) else "Modes fitted"
    figure.suptitle(literal(f"{what} to {fit.n_units:,} units, {fit.n_failed:,} failed"))
    with replacing(path) as scratch:
        figure.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=100)
