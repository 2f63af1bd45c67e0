"""Fit each group of units by itself."""

from typing import TYPE_CHECKING, Any

import numpy as np

from relsub_jax._analysis.compare import outcome
from relsub_jax._data.modes import advice
from relsub_jax._estimators.methods import Auto, Full, Method, check_method, whole_number
from relsub_jax._fitting.estimate import check_rows_for
from relsub_jax._fitting.fit import fit_source
from relsub_jax._model.regression import AbstractRegression, Distribution, baseline_of, with_baseline
from relsub_jax._results.predictions import critical_z
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.errors import DataError, FitError, FitWarning, warn
from relsub_jax._runtime.progress import doing
from relsub_jax._sources.chunks import labels_of
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import groups

if TYPE_CHECKING:
    import pandas as pd

_COUNTS = ["n_units", "n_failed", "exposure", "failure_rate", "failure_rate_upper"]
_OUTCOME = ["loglik", "status", "note", "fit"]


def _with_one_reference(distribution: Distribution, source: Source, by: str) -> Distribution:
    """A column of coefficients must mean the same in every group, whichever levels the group has."""
    if not isinstance(distribution, AbstractRegression):
        return distribution
    labels = labels_of(source.levels)
    reference = {name: min(found) for name, found in labels.items() if found and name != by} | distribution.reference
    return with_baseline(distribution, distribution.baseline, reference=reference)


def _exposure(group: Source) -> float:
    """The time for which the units were watched, which is unknown if any failed between inspections."""
    if group.is_truncated:
        return np.nan
    if (table := group.table) is not None:
        watched = table.time if table.entry is None else table.time - table.entry
        between = table.upper is not None and (table.upper > table.time)[table.failed].any()
        return np.nan if between else float(watched.sum() if table.counts is None else watched @ table.counts)
    digest = group.digest()
    assert digest is not None
    ages = {kind: float(bins.units @ bins.mean) for kind, bins in digest._bins.items()}
    return np.nan if "intervals" in ages else ages.get("failures", 0) + ages.get("running", 0) - ages.get("entries", 0)


def _counts(group: Source, level: float) -> dict[str, Any]:
    from scipy.special import gammaincinv

    exposure, (n_units, n_failed) = _exposure(group), group.sampled
    most = np.nan if group.is_weighted else gammaincinv(n_failed + 1, level)
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = np.array([group.census.failed_units, most]) / exposure
    return dict(zip(_COUNTS, (n_units, n_failed, exposure, *rates), strict=True))


def _estimates(fit: Fit, level: float) -> dict[str, Any]:
    stderr = fit.stderr
    values = [pair for name, v in fit.params.items() for pair in ((name, v), (f"{name}_stderr", stderr[name]))]
    if not isinstance(fit.distribution, AbstractRegression):
        values += zip(("b10", "b10_lower", "b10_upper"), fit.quantile(0.1, level=level), strict=True)
    if len({*dict(values), *_COUNTS, *_OUTCOME}) < len(values) + len(_COUNTS) + len(_OUTCOME):
        raise DataError(f"One of {list(fit.params)} has the name of another column of the table. Rename it.")
    return dict(values)


@doing("fitting each group")
def fit_groups(
    data: Data, distribution: Distribution, *, by: str, method: Method = Auto(), seed: int = 0, level: float = 0.95
) -> "pd.DataFrame":
    """Fit each group by itself.

    Parameters
    ----------
    data : Lifetimes, Scan or Digest
        A large scan is read once, into a digest for each group, on which `Auto` keeps to its tolerance. Any other
        method reads the files again for each group.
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
    >>> from relsub_jax import Exponential, Lifetimes
    >>> data = Lifetimes([10, 30, 50], failed=[1, 0, 0], covariates={"model": ["A", "A", "B"]})
    >>> fit_groups(data, Exponential(), by="model")["status"].to_dict()
    {'A': 'regular', 'B': 'no failures'}
    """
    import pandas as pd

    check_method(method)
    critical_z(level)
    seed, plain = whole_number("seed", seed, 0), baseline_of(distribution) is distribution
    source = open_source(data, f"{distribution!r} by {by} {method} {seed}")
    check_rows_for(source, method)
    needed = (() if plain else source.covariates) if isinstance(method, Auto | Full) else None
    rows, columns, refusals = {}, dict[str, Any](), []
    for label, group in groups(source, by, needed):
        rows[label] = row = _counts(group, level)
        if not row["n_failed"]:
            bound = row["failure_rate_upper"]
            note = f"No failures. A constant failure rate is below {bound:.3g}, with {100 * level:g}% confidence."
            row |= {"status": "no failures", "note": note, "fit": None}
            continue
        try:
            with doing(f"{by} = {label}"):
                fit = fit_source(group, _with_one_reference(distribution, source, by), method, seed)
        except (FitError, DataError) as error:
            refusals.append(error)
            row |= outcome(error)
            continue
        columns |= (estimates := _estimates(fit, level))
        row |= outcome(fit) | estimates
    kinds = [(row["n_failed"] > 0, row["n_failed"] < row["n_units"]) for row in rows.values()]
    if (True, True) not in kinds and {(True, False), (False, True)} <= {*kinds}:
        warn(f"The groups with failures have no running units. {advice(by)}", FitWarning)
    if refusals and not columns and all(isinstance(error, DataError) for error in refusals):
        raise refusals[0]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=by), [*_COUNTS, *columns, *_OUTCOME])
