"""Draw the curves that a plot is asked for on one set of axes: that of one fit, or those of a few groups."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from relsub_jax._analysis.fits_by_group import FitsByGroup, Fitted, as_fits
from relsub_jax._model.regression import Covariates, predictor_of
from relsub_jax._plots.drawing import literal
from relsub_jax._plots.ranking import shortened
from relsub_jax._plots.view import USUAL_LOOK, Look, View
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.errors import DataError
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import Label, groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 10
"""This many groups can each have a colour of their own."""
_CURVES_OF_MANY = 6
"""Of more groups than that, this many are drawn: those with the most failures."""


class Curves:
    """The views that a call of a plot asks for."""

    def __init__(
        self, fitted: Fitted, data: Data | None, level: float, covariates: Covariates | None, look: Look = USUAL_LOOK
    ) -> None:
        fits = as_fits(fitted, "A plot")
        self._legend_title: str | None = None
        if not isinstance(fits, FitsByGroup):
            self._views = [View(fits, data, level, covariates, look=look)]
            return

        chosen = _chosen(fits)
        own_data = {} if data is None else _data_of_each(fits, chosen, open_source(data, "rows"))
        self._views = []
        for group, fit in chosen.items():
            name = shortened(group) if look.label is None else f"{look.label}: {shortened(group)}"
            # A source serves wherever the data do, though users never hold one.
            own = cast(Data | None, own_data.get(group))
            self._views.append(View(fit, own, level, covariates, look=look._replace(label=name)))
        self._legend_title = _what_is_shown(fits, len(chosen))

    def draw(self, draw_one: Callable[..., "Axes"], ax: "Axes | None", **options: Any) -> "Axes":
        """Draw every view with a function such as `draw_survival`."""
        for view in self._views:
            ax = draw_one(view, ax, **options)
        assert ax is not None
        legend = ax.get_legend()
        if self._legend_title is not None and legend is not None:
            legend.set_title(literal(self._legend_title))
            legend.get_title().set_fontsize("small")
        return ax


def _chosen(fits: FitsByGroup) -> dict[Label, Fit]:
    """Choose the groups to draw."""
    usable = {group: fit for group, fit in fits.fits.items() if fit is not None}
    if not usable:
        raise DataError("No group has failures enough for a curve. Pool the groups with fit_pooled (--pool).")
    if len(usable) <= _MOST_CURVES:
        return usable
    most_failures_first = sorted(usable, key=lambda group: -usable[group].n_failed)
    return {group: usable[group] for group in most_failures_first[:_CURVES_OF_MANY]}


def _what_is_shown(fits: FitsByGroup, n_drawn: int) -> str:
    """Write the legend's title, which says if any groups are left out."""
    if n_drawn == len(fits.fits):
        return fits.by
    n_usable = sum(fit is not None for fit in fits.fits.values())
    reason = "an estimate" if n_drawn == n_usable else "the most failures"
    return f"{fits.by}: the {n_drawn} of {len(fits.fits):,} with {reason}"


def _data_of_each(fits: FitsByGroup, chosen: dict[Label, Fit], source: Source) -> dict[Label | None, Source]:
    """Find the chosen groups' own data. A group that the data lack is drawn without points."""
    columns = sorted({name for fit in chosen.values() for name in predictor_of(fit.distribution).columns})
    parts = ((fits.own_label(label), part) for label, part in groups(source, fits.by, columns))
    return {group: part for group, part in parts if group in chosen}
