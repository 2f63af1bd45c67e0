"""Rank families by how well they fit."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, cast

import jax

from relsub_jax._estimators.methods import Auto, Full
from relsub_jax._families.catalogue import COMPARED
from relsub_jax._families.weibull import Weibull
from relsub_jax._fitting.fit import fit_source
from relsub_jax._model.regression import Distribution, baseline_of, with_baseline
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._runtime.progress import doing
from relsub_jax._runtime.threads import side_by_side
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.source import Source
from relsub_jax._sources.weighted_rows import digest_if_large

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ["n_params", "loglik", "aic", "bic", "delta_aic", "delta_bic", "status", "note", "fit"]


def outcome(fit: Fit | Exception) -> dict[str, Any]:
    if isinstance(fit, Exception):
        return {"status": "no estimate", "note": str(fit), "fit": None}
    return {"loglik": fit.loglik, "status": fit.status, "note": " ".join(fit.warnings), "fit": fit}


def _method(source: Source, distribution: Distribution) -> Auto | Full:
    """A subsample's log-likelihood is too rough to rank by, so without a digest the fit is exact."""
    digest = digest_if_large(source, () if baseline_of(distribution) is distribution else source.covariates)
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
    source = open_source(data, f"compare {distributions}")
    listed = _distinct(distributions)
    # A mixture is judged against its one-mode family, which is fitted even if it is not to be listed.
    simpler = {name: one for name, given in listed.items() if (one := _with_one_mode(given)) is not None}
    everything = list(_distinct([*simpler.values(), *listed.values()]).values())
    outcomes = _fits(source, everything)

    def fit_of(distribution: Distribution) -> Fit | FitError | DataError:
        return next(fit for other, fit in zip(everything, outcomes, strict=True) if _is_same(other, distribution))

    fits = [fit_of(given) for given in listed.values()]
    if all(isinstance(fit, DataError) for fit in fits):
        raise cast(DataError, fits[0])
    rows = {name: _criteria(fit) | outcome(fit) for name, fit in zip(listed, fits, strict=True)}
    fitted = [row for row in rows.values() if row["fit"] is not None]
    for row, criterion in itertools.product(fitted, ("aic", "bic")):
        row[f"delta_{criterion}"] = row[criterion] - min(other[criterion] for other in fitted)
    places = {name: (row.get("aic", math.inf), 0.0) for name, row in rows.items()}
    for name, one in simpler.items():
        row, rival = rows[name], fit_of(one)
        if isinstance(rival, Fit) and (reason := _passed_over(row["fit"], rival)):
            aic = _criteria(rival)["aic"]
            places[name] = max(places[name], (aic, 1 / (1 + abs(aic - row["aic"]))))
            row["note"] = (f"Passed over for {one!r}: {reason}. " * (row["aic"] <= aic) + row["note"]).strip()
    return {name: rows[name] for name in sorted(rows, key=places.__getitem__)}


def _is_same(first: Distribution, second: Distribution) -> bool:
    """Say whether two distributions are of one class, with exactly the same arguments."""
    first_values, first_structure = jax.tree.flatten(first)
    second_values, second_structure = jax.tree.flatten(second)
    return type(first) is type(second) and first_structure == second_structure and first_values == second_values  # type: ignore[operator]


def _distinct(distributions: Sequence[Distribution]) -> dict[str, Distribution]:
    """Leave out repeats, and give each distribution its own name. Different ones that print alike are numbered."""
    named: dict[str, Distribution] = {}
    for distribution in distributions:
        if any(_is_same(distribution, earlier) for earlier in named.values()):
            continue
        names = itertools.chain([repr(distribution)], (f"{distribution!r} #{n}" for n in itertools.count(2)))
        named[next(name for name in names if name not in named)] = distribution
    return named


def _with_one_mode(distribution: Distribution) -> Distribution | None:
    return None if baseline_of(distribution)._family.traits.mixture is None else with_baseline(distribution, Weibull())


def _passed_over(mixture: Fit | None, simpler: Fit) -> str | None:
    """Why a mixture is no better than its one-mode family, whatever its AIC."""
    if mixture is None:
        return None
    if mixture.status == "spike":
        return "its gain comes from a spike"
    traits = baseline_of(mixture.distribution)._family.traits
    assert traits.mixture is not None
    gain = mixture.loglik - simpler.loglik
    chance = traits.mixture.gain_by_chance * (simpler._design_effect or 1.0)
    if gain < chance:
        return f"its gain of {gain:.2f} in log-likelihood is below the {chance:.2g} that chance can give a mixture"
    return None


def _criteria(fit: Fit | Exception) -> dict[str, Any]:
    if isinstance(fit, Exception):
        return {}
    k, deviance = len(fit.params) * (fit._design_effect or 1.0), -2 * fit.loglik
    return {"n_params": len(fit.params), "aic": 2 * k + deviance, "bic": k * math.log(fit.n_units) + deviance}


def compare(data: Data, distributions: Iterable[Distribution] | None = None) -> "pd.DataFrame":
    """Fit several families, and rank them by AIC.

    Large data are read once, into a digest, and each log-likelihood is then within 0.05 of the exact one. Data that are
    small, or have no digest, are fitted exactly.

    AIC's penalty is too small for a mixture. One whose gain over the Weibull is within chance is ranked after the
    Weibull, and its note says so. With sampling weights, the penalties are multiplied by each fit's design effect.

    Parameters
    ----------
    data : Lifetimes, Scan or Digest
    distributions : list, optional
        The default is `Exponential`, `Weibull`, `LogNormal`, `LogLogistic`, `Gamma`, `LFP` and `GLFP`.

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
    rows = ranking(data, [family() for family in COMPARED.values()] if distributions is None else list(distributions))
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="distribution"), COLUMNS)
    return table.astype({"n_params": "Int64"})
