"""Cox-Snell residuals, which put units with different covariates on one scale."""

import numpy as np

from relsub_jax._data.table import Table
from relsub_jax._distributions import coding
from relsub_jax._distributions.regression import AbstractRegression

_KNOTS = 4096
_ROWS_AT_ONCE = 2**16
_TINY = 1e-300


def cox_snell(law: AbstractRegression, table: Table) -> Table:
    """The rows with every age, entries too, replaced by the unit's own cumulative hazard at that age.

    If the law is right, these are censored and truncated lifetimes from the exponential law of rate 1.
    """
    eta = _predictor(law, table)

    def log_baseline_age(ages: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(ages) - eta if law._link == "AFT" else np.log(ages)

    logs = {
        name: log_baseline_age(ages)
        for name in ("time", "entry", "upper")
        if (ages := getattr(table, name)) is not None
    }
    low = min(column.min(where=np.isfinite(column), initial=np.inf) for column in logs.values())
    high = max(column.max(where=np.isfinite(column), initial=-np.inf) for column in logs.values())
    # Interpolating the baseline keeps the order of the ages, is exact for a Weibull, and costs far less than its
    # kernel, which also forms gradients, would on every row.
    knots = np.linspace(low, high, _KNOTS)
    heights = np.log(np.maximum(law.baseline._curve().cumulative(np.exp(knots)).value, _TINY))
    shift = eta if law._link == "PH" else 0.0
    columns = {
        name: np.exp(np.where(np.isfinite(column), np.interp(column, knots, heights) + shift, column))
        for name, column in logs.items()
    }
    return table._replace(covariates={}, **columns)


def _predictor(law: AbstractRegression, table: Table) -> np.ndarray:
    scheme = law._coding
    terms, codes = coding.terms(scheme), coding.encode(scheme, table.covariates)
    coefficients = np.array([law.coefficients[term] for term in terms], float)
    origin = np.array([[law.origin.get(term, 0.0)] for term in terms])
    pieces = ([column[at : at + _ROWS_AT_ONCE] for column in codes] for at in range(0, table.n_rows, _ROWS_AT_ONCE))
    return np.concatenate([coefficients @ (coding.design(coding.widths(scheme), piece) - origin) for piece in pieces])
