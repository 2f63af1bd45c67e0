"""Check a fit against its data: where it misses, and which rows it hangs on."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, final

import numpy as np

from relsub_jax._engine.scores import unit_scores
from relsub_jax._estimators.methods import Auto
from relsub_jax._fitting.fit import fit_source
from relsub_jax._model.regression import with_free
from relsub_jax._results import summary
from relsub_jax._results.misfit import SIGNIFICANT, Bands, bands_of, in_words
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._runtime.progress import doing
from relsub_jax._sources.chunks import Chunk
from relsub_jax._sources.opening import Data
from relsub_jax._sources.picking import pick_rows, without_a_unit
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import with_covariates

if TYPE_CHECKING:
    import pandas as pd

_LISTED, _REFITTED = 10, 5
_NOTABLE = 0.25
"""The influence from which its first-order value may fall short, in standard errors."""
_INFLUENTIAL = ["time", "failed", "influence", "parameter", "without"]


@final
@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What `check` returns."""

    p_value: float
    misfit: float
    bands: "pd.DataFrame"
    influential: "pd.DataFrame"

    def _sections(self) -> summary.Sections:
        if np.isnan(self.p_value):
            verdict = "The failures are too few, or at too few ages, to test the family."
        elif self.p_value < SIGNIFICANT:
            verdict = f"The data reject this fit: {in_words(self.p_value, self.misfit)}."
        else:
            verdict = f"The data do not reject this fit (p = {self.p_value:.2g})."
        tables = [
            [[*frame.columns], *([*map(_cell, row)] for row in frame.itertuples(index=False))]
            for frame in (self.bands, self.influential.reset_index())
            if len(frame)
        ]
        note = (
            "Influence is how far a parameter moves without one unit of a row, in standard errors. Rows count from 0."
        )
        return summary.Sections([verdict], tables, [note] * (len(tables) > 1))

    def __repr__(self) -> str:
        return summary.as_text(self._sections())

    def _repr_html_(self) -> str:
        return summary.as_html(self._sections())


def _cell(value: object) -> str:
    return summary.number(value, 4) if isinstance(value, float) else str(value)


@doing("checking the fit")
def check(fit: Fit, data: Data) -> Check:
    """Set a fit's expected failures beside the observed ones, and find the rows that it hangs on.

    The test holds under censoring, late entry, inspections and covariates. On a large fleet it rejects every family,
    so judge by `misfit` too.

    Parameters
    ----------
    fit : Fit
    data : Lifetimes, Scan or Digest
        The data that were fitted.

    Returns
    -------
    p_value : float
        Of a chi-squared test of the bands; NaN if there are too few of them.
    misfit : float
        How far the true failure rate typically is from the fitted one, as a fraction of it, beyond what chance gives.
    bands : pandas.DataFrame
        For the ages above `lower` and up to `upper`: the `observed` and `expected` failures, and their `ratio`.
    influential : pandas.DataFrame
        Up to ten rows by their position from 0, the most influential first; none for a digest. It has each one's `time`
        and `failed`, and the `parameter` that moves most without one of its units: by `influence` standard errors, to
        the value `without`.

    Examples
    --------
    >>> from relsub_jax import Exponential, Scenario, Weibull, fit
    >>> data = Scenario(Weibull(shape=2, scale=4), n=2000, censoring_rate=0.8).sample()
    >>> check(fit(data, Exponential()), data).p_value < 0.001
    True
    """
    if not isinstance(fit, Fit):
        hint = " Check each of its `modes`." * hasattr(fit, "modes")
        raise TypeError(f"`check` takes a Fit and then the data, not a {type(fit).__name__} first.{hint}")
    source = fit._fitted_source(data, "data")
    bands = bands_of(source, fit.distribution, list(fit._names), fit._sampling)
    return Check(bands.misfit.p_value, bands.misfit.size, _table(bands), _influential(fit, source))


def _table(bands: Bands) -> "pd.DataFrame":
    import pandas as pd

    ages = {"lower": np.append(0.0, bands.edges), "upper": np.append(bands.edges, np.inf)}
    table = pd.DataFrame(ages | {"observed": bands.observed, "expected": bands.expected})
    return table.assign(ratio=table["observed"] / table["expected"])


def _influential(fit: Fit, source: Source) -> "pd.DataFrame":
    import pandas as pd

    if not source.has_rows or fit.status != "regular":
        return pd.DataFrame([], pd.Index([], int, name="row"), _INFLUENTIAL)
    model, theta, predictor = fit._as_model
    errors, scores = np.sqrt(np.diag(fit._sampling)), functools.partial(unit_scores, model, theta)
    moves = fit._sampling / (fit._design_effect or 1.0) / errors

    def shifts(chunk: Chunk) -> np.ndarray:
        """To first order, in standard errors. A row with no units has a score of 0."""
        found = np.concatenate([-u @ moves for _, u in chunk.by_row(scores, predictor)])
        return found if chunk.table.weights is None else found * chunk.table.weights[:, None]

    picked = pick_rows(source, lambda chunk: np.abs(shifts(chunk)).max(axis=1), _LISTED)
    found, own = shifts(Chunk(picked.table, (0, 0))), predictor.columns
    # A row that has dragged the fit to itself looks less influential than it is.
    for index in np.flatnonzero(picked.merit[:_REFITTED] > _NOTABLE).tolist():
        if (without := _refitted(fit, with_covariates(without_a_unit(source, picked, index), own))) is not None:
            found[index] = (without._working - theta) / errors
    most = np.abs(found).argmax(axis=1)
    moved = [fit._natural(theta + errors * shift)[fit._names[i]] for i, shift in zip(most, found, strict=True)]
    columns = (picked.table.time, picked.table.failed, np.abs(found).max(axis=1), np.take(fit._names, most), moved)
    table = pd.DataFrame(dict(zip(_INFLUENTIAL, columns, strict=True)), pd.Index(picked.positions, name="row"))
    return table.sort_values("influence", ascending=False, kind="stable")


def _refitted(fit: Fit, source: Source) -> Fit | None:
    start = fit.params if fit.other_maxima else None
    try:
        found = fit_source(source, with_free(fit.distribution, fit._names), Auto(), start=start)
    except (FitError, DataError):
        return None
    return found if found._names == fit._names else None
