"""The table that has a row for each group: its counts, its estimates with their bounds, and how its fit ended.

Every group gets its counts and a constant failure rate, which need no fit. So a group without failures has a row too.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from relsub_jax._analysis.compare import Row, outcome
from relsub_jax._data.columns import LARGEST_EXACT
from relsub_jax._model.regression import AbstractRegression
from relsub_jax._results.predictions import Estimate
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._sources.opening import Data
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import Label

if TYPE_CHECKING:
    import pandas as pd

_COUNT_COLUMNS = ["n_units", "n_failed", "exposure", "failure_rate", "failure_rate_upper"]
_OUTCOME_COLUMNS = ["loglik", "status", "note", "fit"]
"""The table begins with the counts and ends with the outcome. The estimates go between them."""


def group_table(rows: Mapping[Label, Row], by: str) -> "pd.DataFrame":
    """Put the groups' rows in one table, in the order given. A cell that a row lacks is NaN."""
    import pandas as pd

    all_columns = dict.fromkeys(name for row in rows.values() for name in row)
    estimate_columns = [name for name in all_columns if name not in (*_COUNT_COLUMNS, *_OUTCOME_COLUMNS)]
    columns = [*_COUNT_COLUMNS, *estimate_columns, *_OUTCOME_COLUMNS]
    return pd.DataFrame(list(rows.values()), index=_index_of_labels(list(rows), by), columns=columns)


def _index_of_labels(labels: list[Label], name: str) -> "pd.Index":
    """Make the table's index, in which integers beyond 2**53 keep their exact values.

    Such integers can come with floats, as when one file or digest has long ids and another has short ones. Left to
    itself, pandas would then make floats of them all, and give different groups the same label.
    """
    import pandas as pd

    has_large_integer = any(isinstance(label, int) and abs(label) > LARGEST_EXACT for label in labels)
    if not has_large_integer:
        return pd.Index(labels, name=name)
    exact = [int(label) if isinstance(label, float) and label.is_integer() else label for label in labels]
    index = pd.Index(exact, name=name)
    return index if index.dtype.kind in "iu" else pd.Index(exact, dtype=object, name=name)


def count_cells(group: Source, level: float) -> Row:
    """Give a group's counts and exposure, and its failure rate if the hazard is constant."""
    from scipy.special import gammaincinv

    exposure = _exposure(group)
    n_units, n_failed = group.sampled
    # After r failures, the exact upper limit of a Poisson mean is the quantile at `level` of a gamma with shape r + 1.
    # A count with sampling weights is not Poisson.
    most_failures = np.nan if group.is_weighted else gammaincinv(n_failed + 1, level)
    with np.errstate(divide="ignore", invalid="ignore"):
        rate, upper_rate = np.array([group.census.failed_units, most_failures]) / exposure
    return {
        "n_units": n_units,
        "n_failed": n_failed,
        "exposure": exposure,
        "failure_rate": rate,
        "failure_rate_upper": upper_rate,
    }


def _exposure(group: Source) -> float:
    """Give the total time for which a group's units were watched.

    It is NaN if any unit failed between inspections, or if right truncation has left out the running units.
    """
    if group.is_truncated:
        return np.nan

    table = group.table
    if table is not None:
        has_intervals = table.upper is not None and (table.upper > table.time)[table.failed].any()
        if has_intervals:
            return np.nan
        watched = table.time if table.entry is None else table.time - table.entry
        return float(watched.sum() if table.counts is None else watched @ table.counts)

    digest = group.digest()
    assert digest is not None  # Only covariates can rule out a digest.
    total_age = {kind: float(bins.units @ bins.mean) for kind, bins in digest._bins.items()}
    if "intervals" in total_age:
        return np.nan
    return total_age.get("failures", 0) + total_age.get("running", 0) - total_age.get("entries", 0)


def cells_without_failures(upper_rate: float, level: float) -> Row:
    """Give the last cells of the row of a group that has no failures, and so no fit."""
    note = "No failures."
    # There is no such bound with sampling weights, or if no unit was watched for any time.
    if np.isfinite(upper_rate):
        note += f" A constant failure rate is below {upper_rate:.3g}, with {100 * level:g}% confidence."
    return {"status": "no failures", "note": note, "fit": None}


def fit_cells(fit: Fit, level: float, small_sample: Source | None = None) -> Row:
    """Give the cells of a group that has a fit. With its data as `small_sample`, the bounds are of that kind."""
    ending = outcome(fit)
    if small_sample is None:
        return ending | _estimates(fit, _wald_bounds(fit, level))
    bounds, note = _small_sample_bounds(fit, small_sample, level)
    ending["note"] = f"{ending['note']} {note}".strip()
    return ending | _estimates(fit, bounds)


class _Bounds(NamedTuple):
    """The confidence bounds in one group's row."""

    b10: Estimate | None
    """It is None for a regression, which has no single B10 life."""
    parameters: Mapping[str, tuple[float, float]]


def _wald_bounds(fit: Fit, level: float) -> _Bounds:
    """Give the default bounds. The parameters have their standard errors instead."""
    is_regression = isinstance(fit.distribution, AbstractRegression)
    return _Bounds(None if is_regression else fit.quantile(0.1, level=level), {})


def _small_sample_bounds(fit: Fit, group: Source, level: float) -> tuple[_Bounds, str]:
    """Give a group's small-sample bounds. If it has none, give NaN for them, and the reason."""
    b10 = _wald_bounds(fit, level).b10
    # A source serves wherever the data do, though users never hold one.
    data = cast(Data, group)
    try:
        parameters = fit.confint(level, small_sample=data)
        return _Bounds(b10 and fit.quantile(0.1, level=level, small_sample=data), parameters), ""
    except (FitError, DataError) as error:
        unknown = (np.nan, np.nan)
        return _Bounds(b10 and Estimate(b10.value, *unknown), dict.fromkeys(fit.params, unknown)), str(error)


def _estimates(fit: Fit, bounds: _Bounds) -> Row:
    """Give each parameter with its standard error and any bounds, and then any B10 life with its bounds."""
    stderr = fit.stderr
    cells = []
    for name, value in fit.params.items():
        cells.append((name, value))
        cells.append((f"{name}_stderr", stderr[name]))
        if name in bounds.parameters:
            lower, upper = bounds.parameters[name]
            cells += [(f"{name}_lower", lower), (f"{name}_upper", upper)]
    if bounds.b10 is not None:
        cells += [("b10", bounds.b10.value), ("b10_lower", bounds.b10.lower), ("b10_upper", bounds.b10.upper)]

    # The user names the covariates, and the parameters of a family of their own.
    columns = [*_COUNT_COLUMNS, *(name for name, _ in cells), *_OUTCOME_COLUMNS]
    if len(set(columns)) < len(columns):
        raise DataError(f"One of {list(fit.params)} has the name of another column of the table. Rename it.")
    return dict(cells)
