"""All of a fit's plots in one file, for the command line."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from relsub_jax._distributions.regression import Covariates
from relsub_jax._errors import DataError
from relsub_jax._files import replacing
from relsub_jax._plots.curves import draw_hazard, draw_survival
from relsub_jax._plots.drawing import literal
from relsub_jax._plots.probability import draw_probability
from relsub_jax._plots.view import View
from relsub_jax._plots.weights import plot_weights
from relsub_jax._progress import doing
from relsub_jax._results import summary
from relsub_jax._results.fit import Fit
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


@doing("drawing the plots")
def write_sheet(
    fit: Fit,
    data: Data | None,
    path: str | os.PathLike[str],
    level: float = 0.95,
    covariates: Covariates | None = None,
) -> None:
    """Write the plots that apply on one figure, whole or not at all. It needs no display, and leaves pyplot alone."""
    check_plot_path(path)
    from matplotlib.figure import Figure

    view = View(fit, data, level, covariates)
    panels: list[Callable[..., object]] = [partial(draw_survival, view), partial(draw_hazard, view)]
    if data is not None:
        panels.insert(0, partial(draw_probability, view))
    if fit._subsample is not None:
        panels.append(partial(plot_weights, fit))
    n_rows, n_columns = (2, 2) if len(panels) == 4 else (1, len(panels))
    figure = Figure(figsize=(n_columns * _PANEL_INCHES[0], n_rows * _PANEL_INCHES[1]), layout="constrained")
    for panel, ax in zip(panels, figure.subplots(n_rows, n_columns, squeeze=False).flat, strict=True):
        panel(ax=ax)
    method = type(fit.method).__name__
    figure.suptitle(literal(f"{summary.title(fit)} fit by {method} to {fit.n_units:,} units, {fit.n_failed:,} failed"))
    with replacing(path) as scratch:
        figure.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=100)
