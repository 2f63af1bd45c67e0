"""Fit each group of units by itself."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from relsub_jax._analysis.compare import outcome
from relsub_jax._data.columns import Categorical
from relsub_jax._data.lifetimes import Lifetimes, Table
from relsub_jax._distributions.regression import AbstractRegression, Distribution, baseline_of
from relsub_jax._errors import DataError, FitError
from relsub_jax._fitting.fit import fit_quietly
from relsub_jax._methods.choices import Auto, Method, check_method, whole_number
from relsub_jax._results.bounds import critical
from relsub_jax._sources.levels import count_levels

if TYPE_CHECKING:
    import pandas as pd


def _groups(data: Lifetimes, by: str) -> Iterable[tuple[Any, Table]]:
    table = data._table
    if by not in table.covariates:
        raise DataError(f"The data have no covariate {by!r}, only {list(table.covariates)}. Read it with covariates=.")
    column = table.covariates[by]
    labels, codes = (
        (column.levels, column.codes) if isinstance(column, Categorical) else np.unique(column, return_inverse=True)
    )
    table = table._replace(covariates={name: other for name, other in table.covariates.items() if name != by})
    order = np.argsort(codes.astype(np.min_scalar_type(len(labels))), kind="stable")
    for label, rows in zip(
        labels, np.split(order, np.cumsum(np.bincount(codes, minlength=len(labels)))[:-1]), strict=True
    ):
        if len(rows) and (table.counts is None or table.counts[rows].any()):
            yield label, table.take(rows)


def _with_one_reference(distribution: Distribution, data: Lifetimes, by: str) -> Distribution:
    """A column of coefficients must mean the same in every group, whichever levels the group has."""
    if not isinstance(distribution, AbstractRegression):
        return distribution
    levels = count_levels(
        data._table, [name for name, c in data._table.covariates.items() if isinstance(c, Categorical)]
    )
    reference = {name: min(found) for name, found in levels.items() if name != by} | distribution.reference
    return type(distribution)(
        distribution.baseline, distribution.coefficients, reference=reference, origin=distribution.origin
    )


def fit_groups(
    data: Lifetimes, distribution: Distribution, *, by: str, method: Method = Auto(), seed: int = 0, level: float = 0.95
) -> "pd.DataFrame":
    """Fit each group by itself.

    Parameters
    ----------
    data : Lifetimes
    distribution, method, seed
        As for `fit`.
    by : str
        The covariate whose values name the groups.
    level : float
        The confidence of the bounds.

    Returns
    -------
    pandas.DataFrame
        A row for each group: `n_units`, `n_failed` and `exposure` (the time watched); `failure_rate`, which is
        failures over exposure, and its one-sided upper bound `failure_rate_upper`, both for a constant hazard (these
        three are NaN if failures lie between inspections); each
        parameter and its `_stderr`; without covariates `b10`, `b10_lower` and `b10_upper`; and `loglik`, `status`,
        `note` and the `fit`. A group without an estimate has a note that says why.

    Examples
    --------
    >>> from relsub_jax import Exponential
    >>> data = Lifetimes([10, 30, 50], failed=[1, 0, 0], covariates={"model": ["A", "A", "B"]})
    >>> fit_groups(data, Exponential(), by="model")["status"].to_dict()
    {'A': 'regular', 'B': 'no failures'}
    """
    import pandas as pd
    from scipy.special import gammaincinv

    if not isinstance(data, Lifetimes):
        raise TypeError("`fit_groups` takes Lifetimes, such as from read. To stream, fit scan(..., where=) for each.")
    check_method(method)
    critical(level)
    with_covariates, seed = baseline_of(distribution) is not distribution, whole_number("seed", seed, 0)
    rows, estimates, refusals = {}, dict[str, float](), []
    distribution = _with_one_reference(distribution, data, by)
    for label, table in _groups(data, by):
        group = Lifetimes._from_table(table)
        exposure, n_failed = float((group.time - group.entry) @ group.count), group.n_failed
        if table.upper is not None and (table.upper > table.time)[table.failed].any():
            exposure = np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            rate, bound = np.array([n_failed, gammaincinv(n_failed + 1, level)]) / exposure
        row: dict[str, Any] = {"n_units": group.n_units, "n_failed": n_failed, "exposure": exposure}
        rows[label] = row = row | {"failure_rate": rate, "failure_rate_upper": bound}
        if not n_failed:
            note = f"No failures. A constant failure rate is below {bound:.3g}, with {100 * level:g}% confidence."
            row |= {"status": "no failures", "note": note, "fit": None}
            continue
        try:
            fit = fit_quietly(group, distribution, method, seed)
        except (FitError, DataError) as error:
            refusals.append(error)
            row |= outcome(error)
            continue
        stderr = fit.stderr
        values = [pair for name, v in fit.params.items() for pair in ((name, v), (f"{name}_stderr", stderr[name]))]
        if not with_covariates:
            values += zip(("b10", "b10_lower", "b10_upper"), fit.quantile(0.1, level=level), strict=True)
        row |= outcome(fit)
        if len(row | dict(values)) < len(row) + len(values):
            raise DataError(f"One of {list(fit.params)} has the name of another column of the table. Rename it.")
        row |= dict(values)
        estimates |= dict(values)
    if refusals and not estimates and all(isinstance(error, DataError) for error in refusals):
        raise refusals[0]
    counts = ["n_units", "n_failed", "exposure", "failure_rate", "failure_rate_upper"]
    columns = [*counts, *estimates, "loglik", "status", "note", "fit"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=by), columns)
