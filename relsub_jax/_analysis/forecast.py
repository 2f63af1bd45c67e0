"""Predict the failures to come among the surviving units."""

import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._compat import float64
from relsub_jax._data.columns import Categorical
from relsub_jax._distributions.curve import as_ages, plain
from relsub_jax._distributions.regression import Covariates, as_column
from relsub_jax._engine import passes
from relsub_jax._engine.model import Form
from relsub_jax._engine.rows import tiling
from relsub_jax._errors import DataError
from relsub_jax._fitting.problem import Data, at_law, open_source
from relsub_jax._results.bounds import Estimate, critical
from relsub_jax._results.fit import Fit
from relsub_jax._sources.chunks import Chunk

_DEVIATES = np.linspace(-4, 4, 401)
_NODES = np.array([-4, -2.8, -2, -1, 0, 1, 2, 2.8, 4])
"""The standard errors from the estimate at which the fleet's risks are worked out. A sure fit needs every other one."""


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
        The fleet, which need not be the one that was fitted. Every censored row counts as running, so leave out
        units that have been retired, and all but the last row of a unit that has several.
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
    overrides = _overrides([covariate.name for covariate in scheme], covariates)
    with float64():
        source = open_source(data, law, call=f"forecast {spans.tolist()} {covariates}")

    def sums_at(points: list[tuple[np.ndarray, float]]) -> np.ndarray:
        def one(chunk: Chunk) -> np.ndarray:
            columns = chunk.table.covariates | {name: _repeated(column, chunk.n) for name, column in overrides.items()}
            # Only a unit's present age matters here, even if it has not been watched at all.
            rows = Chunk(chunk.table._replace(entry=None, upper=None, covariates=columns), chunk.key).rows(scheme)
            return np.array([passes.expectations(model, at, span, rows, chunk.n, tiling()) for at, span in points])

        with float64():
            return source.total(one) if points else np.zeros((0, 2 * len(theta) + 2))

    flat, covariance = spans.ravel().tolist(), fit._covariance
    live, value = np.flatnonzero(spans.ravel()), np.zeros(spans.size)
    central = sums_at([(theta, flat[i]) for i in live])
    value[live] = central[:, 0]
    lower, upper = np.where(value > 0, np.nan, np.zeros((2, spans.size)))
    # The parameters vary along the line on which the count changes fastest. Units that are nearly sure to fail add
    # nothing to that slope, so where there are some a second line is tried, and the wider bounds are kept.
    lines = [
        (i, gradient)
        for i, sums in zip(live, central, strict=True)
        for gradient in sums[2:].reshape(2, -1)[: 1 + (sums[1] > 0.2 * sums[0])]
        if fit.status == "regular" and gradient.any()
    ]
    nodes = _NODES[:: 2 if np.diag(covariance).max() < 0.01 else 1]
    points = [(_moved(model.form, theta, covariance, gradient, z), flat[i]) for i, gradient in lines for z in nodes]
    moved = sums_at(points)[:, :2].reshape(len(lines), len(nodes), 2)
    for (i, _), sums in zip(lines, moved, strict=True):
        ends = _interval(source.census.units[1], nodes, sums, level)
        lower[i], upper[i] = np.fmin(lower[i], ends[0]), np.fmax(upper[i], ends[1])
    return Estimate(*(plain(part.reshape(spans.shape)) for part in (value, lower, upper)))


def _overrides(known: list[str], covariates: Covariates | None) -> dict[str, np.ndarray | Categorical]:
    given = {} if covariates is None else dict(covariates)
    for name, value in given.items():
        if name not in known or np.ndim(value):
            raise DataError(f"`covariates` takes one value for any of {known}, not {name!r}: {value!r:.40}.")
    return {name: as_column(name, value) for name, value in given.items()}


def _moved(form: Form, theta: np.ndarray, covariance: np.ndarray, gradient: np.ndarray, z: float) -> np.ndarray:
    """The parameters at which a quantity with this gradient is `z` standard errors higher.

    With few failures a scale and its shape lie along a curved ridge. The path follows it: it is straight in the log
    cumulative hazard at the age where that is known best.
    """
    gradient = gradient / np.abs(gradient).max()
    step = z * covariance @ gradient / np.sqrt(gradient @ covariance @ gradient)
    moved, place = theta + step, {position: index for index, position in enumerate(form.positions)}
    for location, (shape, power) in form.family.cls._steepness.items():
        if location in place and shape in place:
            j, i = place[location], place[shape]
            lever = -power * covariance[i, j] / covariance[i, i]
            moved[j] = theta[j] - lever + (lever + step[j] + power * lever * step[i]) * np.exp(-power * step[i])
    return moved


def _repeated(column: np.ndarray | Categorical, n: int) -> np.ndarray | Categorical:
    return (
        column._replace(codes=np.repeat(column.codes, n)) if isinstance(column, Categorical) else np.repeat(column, n)
    )


def _interval(n: float, nodes: np.ndarray, sums: np.ndarray, level: float) -> tuple[float, float]:
    """Quantiles of the count: a binomial with the right mean and variance, mixed over the parameters' error."""
    from scipy.interpolate import PchipInterpolator
    from scipy.special import betainc

    # An overflow means a hazard under which every unit fails.
    mean, squares = np.where(np.isfinite(sums), sums, n).T
    shares = np.clip([mean / n, squares / np.maximum(mean, 1e-300)], 1e-100, 1 - 1e-15)
    share, risks = -np.expm1(-np.exp(PchipInterpolator(nodes, np.log(-np.log1p(-shares)), axis=1)(_DEVIATES)))
    trials, weights = n * share / risks, np.exp(-(_DEVIATES**2) / 2)

    def quantile(probability: float) -> float:
        below, above = -1, int(n)
        while above - below > 1:
            k = (below + above) // 2
            at_most = np.where(trials > k + 1e-9 * n, 1 - betainc(k + 1, np.maximum(trials - k, 1e-300), risks), 1.0)
            below, above = (below, k) if at_most @ weights >= probability * weights.sum() else (k, above)
        return float(above)

    return quantile((1 - level) / 2), quantile((1 + level) / 2)
