"""Fit each group of units by itself, and put the results in one table.

Every group gets its counts and a constant failure rate, which need no fit. So a group without failures has a row too.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._analysis.compare import Row, outcome
from relsub_jax._data.columns import LARGEST_EXACT
from relsub_jax._data.modes import advice
from relsub_jax._estimators.methods import Auto, Full, Method, check_method, whole_number
from relsub_jax._fitting.fit import features_of_fit, fit_source
from relsub_jax._model.combinations import Feature, refuse_clashes
from relsub_jax._model.regression import AbstractRegression, Distribution, as_column, baseline_of, with_baseline
from relsub_jax._results.predictions import Estimate, critical_z
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.errors import DataError, FitError, FitWarning, warn
from relsub_jax._runtime.progress import doing
from relsub_jax._sources.chunks import labels_of
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import Label, check_covariate, groups

if TYPE_CHECKING:
    import pandas as pd

_COUNT_COLUMNS = ["n_units", "n_failed", "exposure", "failure_rate", "failure_rate_upper"]
_OUTCOME_COLUMNS = ["loglik", "status", "note", "fit"]
"""The table begins with the counts and ends with the outcome. The estimates go between them."""


@doing("fitting each group")
def fit_groups(
    data: Data,
    distribution: Distribution,
    *,
    by: str,
    method: Method = Auto(),
    seed: int = 0,
    level: float = 0.95,
    robust: bool = False,
    cluster: ArrayLike | str | None = None,
    small_sample: bool = False,
) -> "pd.DataFrame":
    """Fit each group by itself.

    Parameters
    ----------
    data : Lifetimes, Scan or Digest
        A large scan is read once, into a digest for each group, on which `Auto` keeps to its tolerance. Any other
        method reads the files again for each group.
    distribution, method, seed, robust, cluster
        As for `fit`.
    by : str
        The covariate whose values name the groups.
    level : float
        The confidence of the bounds.
    small_sample : bool
        Give the B10 life bounds that hold with few failures, and add such bounds for each parameter, as its `_lower`
        and `_upper`. A group with too few failures even for those has NaN, and a note.

    Returns
    -------
    pandas.DataFrame
        Each group has a row. It begins with `n_units`, `n_failed` and `exposure` (the time watched). For a constant
        hazard, `failure_rate` is failures over exposure, and `failure_rate_upper` is its one-sided upper bound. The
        exposure and both rates are NaN if failures lie between inspections. Then come each parameter and its
        `_stderr`; without covariates `b10`, `b10_lower` and `b10_upper`; and `loglik`, `status`, `note` and the `fit`.
        A group without an estimate has a note that says why.

    Examples
    --------
    >>> from relsub_jax import Exponential, Lifetimes
    >>> data = Lifetimes([10, 30, 50], failed=[1, 0, 0], covariates={"model": ["A", "A", "B"]})
    >>> fit_groups(data, Exponential(), by="model")["status"].to_dict()
    {'A': 'regular', 'B': 'no failures'}
    """
    import pandas as pd

    check_method(method)
    critical_z(level)  # This refuses a level that is not between 0 and 1.
    seed = whole_number("seed", seed, 0)
    is_regression = baseline_of(distribution) is not distribution
    source = open_source(data, f"{distribution!r} by {by} {method} {seed} {robust} {small_sample}")
    features = features_of_fit(source, method, robust, cluster)
    refuse_clashes(features | {Feature.SMALL_SAMPLE} if small_sample else features)
    if cluster is not None:
        source, cluster = _with_cluster_column(source, cluster, by)

    # Only `Auto` and `Full` use a group's digest, and it needs the other covariates only for a regression.
    digest_covariates = None
    if isinstance(method, Auto | Full):
        digest_covariates = [name for name in source.covariates if name != cluster] if is_regression else []

    rows: dict[Label, Row] = {}
    estimate_columns: list[str] = []
    errors = []
    for label, group in groups(source, by, digest_covariates):
        counts = _counts(group, level)
        if not counts["n_failed"]:
            rows[label] = counts | _outcome_without_failures(counts["failure_rate_upper"], level)
            continue
        try:
            with doing(f"{by} = {label}"):
                fit = fit_source(
                    group,
                    _with_common_reference(distribution, source, (by, cluster)),
                    method,
                    seed,
                    None,
                    robust,
                    cluster,
                )
        except (FitError, DataError) as error:
            errors.append(error)
            rows[label] = counts | outcome(error)
            continue
        ending = outcome(fit)
        if small_sample:
            bounds, note = _small_sample_bounds(fit, group, level)
            ending["note"] = f"{ending['note']} {note}".strip()
        else:
            bounds = _wald_bounds(fit, level)
        estimates = _estimates(fit, bounds)
        estimate_columns += [name for name in estimates if name not in estimate_columns]
        rows[label] = counts | ending | estimates

    # A column that parts the failures from the running units is a failure mode, not a grouping.
    if _separates_failures_from_running(rows.values()):
        warn(f"The groups with failures have no running units. {advice(by)}", FitWarning)
    # If every fit refused its data, the fault is in the data or the model, and a table would only hide it.
    if errors and not estimate_columns and all(isinstance(error, DataError) for error in errors):
        raise errors[0]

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


def _with_cluster_column(source: Source, cluster: ArrayLike | str, by: str) -> tuple[Source, str]:
    """Make the clusters a covariate, if they are not one, so that each group takes its rows' labels with it."""
    if isinstance(cluster, str):
        check_covariate(source, cluster)
        if cluster == by:
            raise DataError(
                f"Each group would be a single cluster of {by!r}. Cluster by another column, or not at all."
            )
        return source, cluster
    if source.table is None or np.shape(cluster) != (source.table.n_rows,):
        raise DataError("Give `cluster` the name of a covariate or, for data in memory, a label for each row.")
    name = "cluster"
    while name in source.covariates:
        name += "_"
    covariates = source.table.covariates | {name: as_column("cluster", cluster)}
    return Source(source.table._replace(covariates=covariates), source.reading), name


def _with_common_reference(distribution: Distribution, source: Source, left_out: Collection[object]) -> Distribution:
    """Give a regression the reference levels of the whole data, unless the user chose others.

    A column of coefficients then means the same in every group, whichever levels the group has.
    """
    if not isinstance(distribution, AbstractRegression):
        return distribution
    labels = labels_of(source.levels)
    first_levels = {name: min(levels) for name, levels in labels.items() if levels and name not in left_out}
    return with_baseline(distribution, distribution.baseline, reference=first_levels | distribution.reference)


def _counts(group: Source, level: float) -> Row:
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


def _outcome_without_failures(upper_rate: float, level: float) -> Row:
    """Give the last cells of the row of a group that has no failures, and so no fit."""
    note = "No failures."
    # There is no such bound with sampling weights, or if no unit was watched for any time.
    if np.isfinite(upper_rate):
        note += f" A constant failure rate is below {upper_rate:.3g}, with {100 * level:g}% confidence."
    return {"status": "no failures", "note": note, "fit": None}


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


def _separates_failures_from_running(rows: Iterable[Row]) -> bool:
    """Say whether there are both failed and running units, and yet no group has both."""
    any_only_failed = False
    any_only_running = False
    for row in rows:
        has_failed = row["n_failed"] > 0
        has_running = row["n_failed"] < row["n_units"]
        if has_failed and has_running:
            return False
        any_only_failed |= has_failed
        any_only_running |= has_running
    return any_only_failed and any_only_running
