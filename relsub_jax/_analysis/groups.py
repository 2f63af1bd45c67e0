"""Fit each group of units by itself, and put the results in one table.

Every group gets its counts and a constant failure rate, which need no fit. So a group without failures has a row too.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from relsub_jax._analysis.compare import Row, outcome
from relsub_jax._data.columns import LARGEST_EXACT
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
from relsub_jax._sources.subsets import Label, groups

if TYPE_CHECKING:
    import pandas as pd

_COUNT_COLUMNS = ["n_units", "n_failed", "exposure", "failure_rate", "failure_rate_upper"]
_OUTCOME_COLUMNS = ["loglik", "status", "note", "fit"]
"""The table begins with the counts and ends with the outcome. The estimates go between them."""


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
    source = open_source(data, f"{distribution!r} by {by} {method} {seed}")
    check_rows_for(source, method)

    # Only `Auto` and `Full` use a group's digest, and it needs the other covariates only for a regression.
    digest_covariates = None
    if isinstance(method, Auto | Full):
        digest_covariates = source.covariates if is_regression else ()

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
                fit = fit_source(group, _with_common_reference(distribution, source, by), method, seed)
        except (FitError, DataError) as error:
            errors.append(error)
            rows[label] = counts | outcome(error)
            continue
        estimates = _estimates(fit, level)
        estimate_columns += [name for name in estimates if name not in estimate_columns]
        rows[label] = counts | outcome(fit) | estimates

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


def _with_common_reference(distribution: Distribution, source: Source, by: str) -> Distribution:
    """Give a regression the reference levels of the whole data, unless the user chose others.

    A column of coefficients then means the same in every group, whichever levels the group has.
    """
    if not isinstance(distribution, AbstractRegression):
        return distribution
    labels = labels_of(source.levels)
    first_levels = {name: min(levels) for name, levels in labels.items() if levels and name != by}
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
    note = f"No failures. A constant failure rate is below {upper_rate:.3g}, with {100 * level:g}% confidence."
    return {"status": "no failures", "note": note, "fit": None}


def _estimates(fit: Fit, level: float) -> Row:
    """Give each parameter with its standard error and, if there are no covariates, the B10 life with its bounds."""
    stderr = fit.stderr
    cells = []
    for name, value in fit.params.items():
        cells.append((name, value))
        cells.append((f"{name}_stderr", stderr[name]))
    if not isinstance(fit.distribution, AbstractRegression):
        b10 = fit.quantile(0.1, level=level)
        cells += [("b10", b10.value), ("b10_lower", b10.lower), ("b10_upper", b10.upper)]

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
