"""Rank families by how well they fit."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, cast

from relsub_jax._distributions.catalogue import FAMILIES
from relsub_jax._distributions.regression import Distribution, baseline_of
from relsub_jax._errors import DataError, FitError
from relsub_jax._fitting.fit import fit_source
from relsub_jax._methods.choices import Auto, Full
from relsub_jax._progress import doing
from relsub_jax._results.fit import Fit
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.source import Source
from relsub_jax._workers import side_by_side

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ["n_params", "loglik", "aic", "bic", "delta_aic", "delta_bic", "status", "note", "fit"]


def outcome(fit: Fit | Exception) -> dict[str, Any]:
    if isinstance(fit, Exception):
        return {"status": "no estimate", "note": str(fit), "fit": None}
    return {"loglik": fit.loglik, "status": fit.status, "note": " ".join(fit.warnings), "fit": fit}


def _method(source: Source, distribution: Distribution) -> Auto | Full:
    """A subsample's log-likelihood is too rough to rank by, so without a digest the fit is exact."""
    digest = source.digest_if_large(() if baseline_of(distribution) is distribution else source.covariates)
    return Full() if digest is None else Auto()


def _fits(source: Source, distributions: Sequence[Distribution]) -> list[Fit | FitError | DataError]:
    methods = [_method(source, distribution) for distribution in distributions]

    def attempt(index: int) -> Fit | FitError | DataError:
        try:
            with doing(f"fitting {distributions[index]!r}"):
                return fit_source(source, distributions[index], methods[index])
        except (FitError, DataError) as error:
            return error

    # Several families compile at once, the slowest first. But passes over files, and among processes, must take turns.
    if source.streamed or source.peers.size > 1:
        return [*map(attempt, range(len(distributions)))]
    return side_by_side(attempt, range(len(distributions))[::-1])[::-1]


@doing("comparing families")
def ranking(data: Data, distributions: Sequence[Distribution]) -> dict[str, dict[str, Any]]:
    """The rows of `compare`, under their names. The command line prints them without importing pandas."""
    if not distributions:
        raise DataError("There are no distributions to compare. Give some, or leave the list out for all.")
    fits = _fits(open_source(data, f"compare {distributions}"), distributions)
    if all(isinstance(fit, DataError) for fit in fits):
        raise cast(DataError, fits[0])
    rows = {repr(given): _criteria(fit) | outcome(fit) for given, fit in zip(distributions, fits, strict=True)}
    fitted = [row for row in rows.values() if row["fit"] is not None]
    for row, criterion in itertools.product(fitted, ("aic", "bic")):
        row[f"delta_{criterion}"] = row[criterion] - min(other[criterion] for other in fitted)
    return dict(sorted(rows.items(), key=lambda item: item[1].get("aic", math.inf)))


def _criteria(fit: Fit | Exception) -> dict[str, Any]:
    if isinstance(fit, Exception):
        return {}
    k = len(fit.params)
    return {"n_params": k, "aic": 2 * k - 2 * fit.loglik, "bic": k * math.log(fit.n_units) - 2 * fit.loglik}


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
    rows = ranking(data, [family() for family in FAMILIES] if distributions is None else list(distributions))
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="distribution"), COLUMNS)
    return table.astype({"n_params": "Int64"})
