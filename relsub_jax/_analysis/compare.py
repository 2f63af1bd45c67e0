"""Rank families by how well they fit."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from relsub_jax._distributions.catalogue import FAMILIES
from relsub_jax._distributions.regression import Distribution
from relsub_jax._errors import DataError, FitError
from relsub_jax._fitting.fit import fit_quietly
from relsub_jax._fitting.problem import Data, check_data
from relsub_jax._methods.choices import Full
from relsub_jax._results.fit import Fit

if TYPE_CHECKING:
    import pandas as pd


def outcome(fit: Fit | Exception) -> dict[str, Any]:
    if isinstance(fit, Exception):
        return {"status": "no estimate", "note": str(fit), "fit": None}
    return {"loglik": fit.loglik, "status": fit.status, "note": " ".join(fit.warnings), "fit": fit}


def compare(data: Data, distributions: Iterable[Distribution] | None = None) -> "pd.DataFrame":
    """Fit several families exactly, and rank them by AIC.

    Parameters
    ----------
    data : Lifetimes or Scan
    distributions : list, optional
        The default is every built-in family, with no parameter fixed.

    Returns
    -------
    pandas.DataFrame
        A row for each, the best first: `n_params`, `loglik`, `aic`, `bic` (with the number of units as the sample
        size), `delta_aic`, `delta_bic`, `status`, `note` and the `fit`. One without an estimate comes last, and its
        note says why.

    Examples
    --------
    >>> from relsub_jax import Exponential, Weibull
    >>> data = Lifetimes([8, 9, 10, 11, 13], failed=[1, 1, 1, 1, 0])
    >>> compare(data, [Exponential(), Weibull()]).index.tolist()
    ['Weibull()', 'Exponential()']
    """
    import pandas as pd

    check_data(data)
    if distributions is not None and not isinstance(distributions, Iterable):
        raise TypeError("Give a list of distributions, such as [Weibull(), LogNormal()].")
    rows, refusals = {}, []
    for distribution in [family() for family in FAMILIES] if distributions is None else distributions:
        try:
            fit = fit_quietly(data, distribution, Full())
        except (FitError, DataError) as error:
            refusals.append(error)
            rows[repr(distribution)] = outcome(error)
            continue
        k = len(fit.params)
        criteria = {"aic": 2 * k - 2 * fit.loglik, "bic": k * np.log(fit.n_units) - 2 * fit.loglik}
        rows[repr(distribution)] = {"n_params": k} | criteria | outcome(fit)
    if rows and len(refusals) == len(rows) and all(isinstance(error, DataError) for error in refusals):
        raise refusals[0]
    if not rows:
        raise DataError("There are no distributions to compare. Give some, or leave the list out for all.")
    columns = ["n_params", "loglik", "aic", "bic", "delta_aic", "delta_bic", "status", "note", "fit"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="distribution"), columns)
    for criterion in ("aic", "bic"):
        table[f"delta_{criterion}"] = table[criterion] - table[criterion].min()
    return table.astype({"n_params": "Int64"}).sort_values("aic", kind="stable")
