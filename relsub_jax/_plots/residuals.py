"""Cox-Snell residuals, which put units with different covariates on one scale."""

from dataclasses import replace

import numpy as np

from relsub_jax._data.table import Table
from relsub_jax._distributions import coding
from relsub_jax._distributions.curve import Curve
from relsub_jax._distributions.regression import AbstractRegression

_KNOTS = 4096
_ROWS_AT_ONCE = 2**16
_TINY = 1e-300


def cox_snell(law: AbstractRegression, table: Table) -> Table:
    """The rows with every age, entries too, replaced by the unit's own cumulative hazard at that age.

    If the law is right, these are censored and truncated lifetimes from the exponential law of rate 1.
    """
    scheme = law._coding
    codes = coding.encode(scheme, table.covariates, table.counts)
    eta, level = _predictor(law, codes), codes[-1] if law.shape_by else np.zeros(table.n_rows, int)

    def log_baseline_age(ages: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(ages) - eta if law._link == "AFT" else np.log(ages)

    ages = {name: getattr(table, name) for name in ("time", "entry", "upper", "limit")}
    logs = {name: log_baseline_age(column) for name, column in ages.items() if column is not None}
    low = min(column.min(where=np.isfinite(column), initial=np.inf) for column in logs.values())
    high = max(column.max(where=np.isfinite(column), initial=-np.inf) for column in logs.values())
    # Interpolating the baseline keeps the order of the ages, is exact for a Weibull, and costs far less than its
    # kernel, which also forms gradients, would on every row.
    knots, baseline = np.linspace(low, high, _KNOTS), Curve(law._family, np.array(law._working()))
    for own in range(level.max() + 1):
        curve = replace(baseline, level=np.array(own)) if law.shape_by else baseline
        heights = np.log(np.maximum(curve.cumulative(np.exp(knots)).value, _TINY))
        for column in logs.values():
            rows = (level == own) & np.isfinite(column)
            column[rows] = np.interp(column[rows], knots, heights)
    shift = eta if law._link == "PH" else 0.0
    return table._replace(covariates={}, **{name: np.exp(column + shift) for name, column in logs.items()})


def _predictor(law: AbstractRegression, codes: tuple[np.ndarray, ...]) -> np.ndarray:
    scheme = law._coding
    coefficients = np.array([law.coefficients[term] for term in coding.terms(scheme)], float)
    origin = coding.origins(scheme, law.origin)[:, None]
    pieces = ([column[at : at + _ROWS_AT_ONCE] for column in codes] for at in range(0, len(codes[0]), _ROWS_AT_ONCE))
    return np.concatenate([coefficients @ (coding.design(coding.widths(scheme), piece) - origin) for piece in pieces])
