"""Rank families by how well they fit."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from relsub_jax._distributions.catalogue import FAMILIES
from relsub_jax._distributions.regression import Distribution, baseline_of
from relsub_jax._errors import DataError, FitError
from relsub_jax._fitting.fit import fit_source
from relsub_jax._methods.choices import Auto, Full
from relsub_jax._results.fit import Fit
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.source import Source

if TYPE_CHECKING:
    import pandas as pd


def outcome(fit: Fit | Exception) -> dict[str, Any]:
    if isinstance(fit, Exception):
        return {"status": "no estimate", "note": str(fit), "fit": None}
    return {"loglik": fit.loglik, "status": fit.status, "note": " ".join(fit.warnings), "fit": fit}


def _attempt(source: Source, distribution: Distribution) -> Fit | FitError | DataError:
    """A subsample's log-likelihood is too rough to rank by, so without a digest the fit is exact."""
    try:
        digest = source.digest_if_large(() if baseline_of(distribution) is distribution else source.covariates)
        return fit_source(source, distribution, Full() if digest is None else Auto())
    except (FitError, DataError) as error:
        return error


def compare(data: Data, distributions: Iterable[Distribution] | None = None) -> "pd.DataFrame":
    """Fit several families, and rank them by AIC.

    Large data are read once, into a digest, and each log-likelihood is then within 0.05 of the exact one. Data that are
    small, or have no digest, are fitted exactly.

    Parameters
    ----------
    data : Lifetimes, Scan or Digest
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
    >>> from relsub_jax import Exponential, Lifetimes, Weibull
    >>> data = Lifetimes([8, 9, 10, 11, 13], failed=[1, 1, 1, 1, 0])
    >>> compare(data, [Exponential(), Weibull()]).index.tolist()
    ['Weibull()', 'Exponential()']
    """
    import pandas as pd

    if distributions is not None and not isinstance(distributions, Iterable):
        raise TypeError("Give a list of distributions, such as [Weibull(), LogNormal()].")
    distributions = [family() for family in FAMILIES] if distributions is None else list(distributions)
    source, rows, refusals = open_source(data, f"compare {distributions}"), {}, []
    for distribution in distributions:
        if isinstance(fit := _attempt(source, distribution), Exception):
            refusals.append(fit)
            rows[repr(distribution)] = outcome(fit)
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
