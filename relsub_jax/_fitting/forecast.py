"""Predict the failures to come among the surviving units."""

import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._compat import float64
from relsub_jax._data.columns import Categorical
from relsub_jax._distributions.curve import as_ages, plain
from relsub_jax._distributions.regression import AbstractRegression, Covariates, as_column
from relsub_jax._engine import passes
from relsub_jax._engine.rows import tiling
from relsub_jax._errors import DataError
from relsub_jax._fitting.bounds import Estimate, critical
from relsub_jax._fitting.problem import Data, at_law, open_source
from relsub_jax._fitting.result import Fit
from relsub_jax._sources.chunks import Chunk

_DEVIATES = np.linspace(-5, 5, 501)


def forecast(
    fit: Fit, data: Data, horizons: ArrayLike, *, level: float = 0.95, covariates: Covariates | None = None
) -> Estimate:
    """The failures expected among the surviving units within each horizon, with a prediction interval.

    Each unit runs on from its own age, and is not replaced. The interval allows for chance and for the uncertainty of
    the parameters.

    Parameters
    ----------
    fit : Fit
    data : Lifetimes or Scan
        The fleet, which need not be the one that was fitted. Its failed units are left out.
    horizons : array_like
        Further running time, in the data's unit.
    level : float
        The probability that the interval holds the count.
    covariates : mapping, optional
        One value for every unit, in place of the data's own column.

    Examples
    --------
    >>> from relsub_jax import Exponential, Lifetimes, fit
    >>> data = Lifetimes([500, 1000], failed=[1, 0], count=[40, 9980])
    >>> [round(count) for count in forecast(fit(data, Exponential()), data, 1000)]
    [40, 24, 60]
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"`forecast` takes a Fit and then the data, not a {type(fit).__name__} first.")
    spans, law = as_ages(horizons, "horizons"), fit.distribution
    critical(level)
    if not np.isfinite(spans).all():
        raise DataError("A horizon is infinite. Give a finite running time.")
    model, theta, scheme = at_law(law, list(fit._names))
    known = [covariate.name for covariate in scheme] if isinstance(law, AbstractRegression) else []
    for name, value in (covariates or {}).items():
        if name not in known or np.ndim(value):
            raise DataError(f"`covariates` takes one value for any of {known}, not {name!r}: {value!r:.40}.")
    overrides = {name: as_column(name, value) for name, value in (covariates or {}).items()}

    def one(chunk: Chunk) -> np.ndarray:
        columns = chunk.table.covariates | {name: _repeated(column, chunk.n) for name, column in overrides.items()}
        # Only a unit's present age matters here, even if it has not been watched at all.
        rows = Chunk(chunk.table._replace(entry=None, upper=None, covariates=columns), chunk.key).rows(scheme)
        sums = [
            passes.expectations(model, theta, span or 1.0, rows, chunk.n, tiling()) for span in spans.ravel().tolist()
        ]
        return np.reshape(sums, (spans.size, len(theta) + 2)) * (spans.reshape(-1, 1) > 0)

    with float64():
        source = open_source(data, law, call=f"forecast {spans.tolist()} {covariates}")
        sums = source.total(one)
    n = source.census.units[1]
    ends = [
        _interval(n, mean, squares, np.sqrt(g @ fit._covariance @ g), level)
        for (mean, squares), g in zip(sums[:, :2], sums[:, 2:], strict=True)
    ]
    return Estimate(*(plain(part.reshape(spans.shape)) for part in (sums[:, 0], *np.reshape(ends, (-1, 2)).T)))


def _repeated(column: np.ndarray | Categorical, n: int) -> np.ndarray | Categorical:
    return (
        column._replace(codes=np.repeat(column.codes, n)) if isinstance(column, Categorical) else np.repeat(column, n)
    )


def _interval(n: float, mean: float, squares: float, error: float, level: float) -> tuple[float, float]:
    """Quantiles of the count: a binomial with the right mean and variance, mixed over an uncertain common hazard."""
    from scipy.special import betainc

    if np.isnan(error):
        return np.nan, np.nan
    if not 1e-100 < mean < n * (1 - 1e-12):
        return round(mean), round(mean)
    hazard = -np.log1p(-mean / n)
    factors = np.exp(np.clip(_DEVIATES * error / ((n - mean) * hazard), -300, 300))
    means = -n * np.expm1(-hazard * factors)
    risks = np.clip(-np.expm1(np.log1p(-min(squares / mean, 1 - 1e-15)) * factors), 1e-300, 1.0)
    trials, weights = means / risks, np.exp(-(_DEVIATES**2) / 2)

    def quantile(probability: float) -> float:
        below, above = -1, int(n)
        while above - below > 1:
            k = (below + above) // 2
            at_most = np.where(trials > k, 1 - betainc(k + 1, np.maximum(trials - k, 1e-300), risks), 1.0)
            below, above = (below, k) if at_most @ weights >= probability * weights.sum() else (k, above)
        return float(above)

    return quantile((1 - level) / 2), quantile((1 + level) / 2)
