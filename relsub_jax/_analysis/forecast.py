"""Predict the failures to come among the surviving units."""

import contextlib
import functools
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._arrays import Array, stacked
from relsub_jax._data.columns import Categorical
from relsub_jax._digest.digest import EXITS
from relsub_jax._digest.quadrature import present_ages
from relsub_jax._distributions.coding import Coding, encode
from relsub_jax._distributions.curve import as_ages, plain
from relsub_jax._distributions.regression import Covariates, as_column
from relsub_jax._engine.blocks import sum_over
from relsub_jax._engine.model import Form, Model
from relsub_jax._engine.risks import Risks, risks
from relsub_jax._engine.rows import AnyRows
from relsub_jax._errors import DataError, FitWarning, warn
from relsub_jax._methods.problem import at_law
from relsub_jax._progress import doing
from relsub_jax._results.bounds import Estimate, critical
from relsub_jax._results.fit import Fit
from relsub_jax._results.misfit import SIGNIFICANT, Misfit, bands_of, in_words
from relsub_jax._sources.chunks import Chunk
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.source import Source

Columns = Mapping[str, np.ndarray | Categorical]
Point = tuple[Array, float]
"""Working parameters, and a horizon."""

_NONE = Misfit(p_value=1.0, size=0.0, dispersion=1.0, allowance=0.0)
_DEVIATES = np.linspace(-4, 4, 401)
_NODES = np.array([-4, -2.8, -2, -1, 0, 1, 2, 2.8, 4])
"""The standard errors from the estimate at which the fleet's risks are worked out. A sure fit needs every other one."""


@doing("forecasting")
def forecast(
    fit: Fit,
    data: Data,
    horizons: ArrayLike,
    *,
    level: float = 0.95,
    covariates: Covariates | None = None,
    overdispersed: bool = False,
) -> Estimate:
    """The failures expected among the surviving units within each horizon, with a prediction interval.

    Each unit runs on from its own age, and is not replaced. The interval allows for chance and for the uncertainty of
    the parameters.

    Parameters
    ----------
    fit : Fit
    data : Lifetimes, Scan or Digest
        The fleet, which need not be the one that was fitted. Every censored row counts as running, so leave out
        units that have been retired, and all but the last row of a unit that has several.
    horizons : array_like
        Further running time, in the data's unit.
    level : float
        The probability that the interval holds the count.
    covariates : mapping, optional
        One value for every unit, in place of the data's own column.
    overdispersed : bool
        Allow also for a family that is not quite right: widen the interval by the misfit that `check` finds in the
        fitted data.

    Warns
    -----
    FitWarning
        If `check` would reject the fit, and the interval does not allow for that.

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
    source = open_source(data, f"forecast {law!r} {spans.tolist()} {covariates}")
    misfit = _misfit(fit, source, overdispersed)
    live, found = np.flatnonzero(spans.ravel()), np.zeros((3, spans.size))
    if len(live):
        horizons = spans.ravel()[live].tolist()
        fleet = _Fleet(source, model, scheme, overrides, [(theta, horizon) for horizon in horizons])
        found[:, live] = _with_bounds(fit, fleet, theta, horizons, level, misfit)
    return Estimate(*(plain(part.reshape(spans.shape)) for part in found))


def _misfit(fit: Fit, source: Source, overdispersed: bool) -> Misfit:
    """The misfit that the interval is to allow for."""
    misfit = fit._misfit
    if misfit is None and source.sampled == (fit.n_units, fit.n_failed):
        with contextlib.suppress(DataError):
            misfit = bands_of(source, fit.distribution, list(fit._names), fit._sampling).misfit
    if not overdispersed:
        if misfit is not None and misfit.p_value < SIGNIFICANT:
            warn(
                f"`check` rejects this fit: {in_words(misfit.p_value, misfit.size)}. So the forecast's interval is too "
                "narrow. Try another family, or widen it with overdispersed=True (--overdispersed).",
                FitWarning,
            )
        return _NONE
    if misfit is None:
        raise DataError("This fit has no record of its misfit. For overdispersed=True, give the data that were fitted.")
    return misfit if misfit.dispersion > 1 else _NONE


class _Fleet:
    """The surviving units: their digest, if that gives the expected failures at some points, and else their rows."""

    def __init__(self, source: Source, model: Model, scheme: Coding, overrides: Columns, points: list[Point]) -> None:
        self.source, self.model, self._scheme, self._overrides = source, model, scheme, overrides
        self._blocks: Sequence[AnyRows] | None = None
        if (digest := source.digest_if_large([name for name, _ in scheme if name not in overrides])) is None:
            return
        units = digest._units_by_cell(EXITS)
        ages = present_ages(digest, encode(scheme, self._overridden(digest._cells.columns(), len(units)), units))
        first, second = (self._over(blocks, points).expected for blocks in (ages.blocks, ages.check_blocks))
        accurate = (np.abs(second - first) <= np.minimum(1e-6 * first, 0.01 * np.sqrt(first))).all()
        if accurate or not source.has_rows:
            self._blocks = ages.blocks
        if not source.has_rows and not (np.abs(second - first) <= 0.01 * np.sqrt(first)).all():
            gap = np.abs(second - first).max()
            warn(
                f"The digest is too coarse for this law, and may be off by {gap:.2g} failures. Give the data.",
                FitWarning,
            )

    def _overridden(self, columns: Columns, n: int) -> dict[str, np.ndarray | Categorical]:
        return {**columns, **{name: _repeated(column, n) for name, column in self._overrides.items()}}

    def _over(self, blocks: Sequence[AnyRows], points: list[Point]) -> Risks:
        return stacked([sum_over(functools.partial(risks, self.model, *point), blocks) for point in points])

    def risks(self, points: list[Point]) -> Risks:
        """At each point, in one pass."""

        def of_chunk(chunk: Chunk) -> Risks:
            # Only a unit's present age matters here, even if it has not been watched at all.
            columns = self._overridden(chunk.table.covariates, chunk.table.n_rows)
            present = Chunk(chunk.table._replace(entry=None, upper=None, covariates=columns), chunk.key)
            return self._over(present.blocks(self._scheme), points)

        return self.source.total(of_chunk) if self._blocks is None else self._over(self._blocks, points)


def _with_bounds(
    fit: Fit, fleet: _Fleet, theta: Array, horizons: list[float], level: float, misfit: Misfit
) -> np.ndarray:
    """The expected failures, and their lower and upper bounds, for each horizon."""
    central, covariance = fleet.risks([(theta, horizon) for horizon in horizons]), fit._covariance
    # As in quasi-likelihood, the parameters are less sure by the dispersion. Robust errors allow for that already.
    covariance = covariance * (min(misfit.dispersion, 1e4) if fit._design_effect is None else 1.0)
    lower, upper = np.where(central.expected > 0, np.nan, np.zeros((2, len(horizons))))
    # The parameters vary along the line on which the count changes fastest. Units that are nearly sure to fail add
    # nothing to that slope, so where there are some a second line is tried, and the wider bounds are kept.
    lines = [
        (i, gradient)
        for i, (expected, squares, gradients) in enumerate(zip(*central, strict=True))
        for gradient in gradients[: 1 + (squares > 0.2 * expected)]
        if fit.status == "regular" and gradient.any()
    ]
    if lines:
        form, nodes = fleet.model.form, _NODES[:: 2 if np.diag(covariance).max() < 0.01 else 1]
        moved = fleet.risks([(_moved(form, theta, covariance, g, z), horizons[i]) for i, g in lines for z in nodes])
        by_line = np.stack([moved.expected, moved.squares], axis=1).reshape(len(lines), len(nodes), 2)
        for (i, _), sums in zip(lines, by_line, strict=True):
            ends = _interval(float(fleet.source.census.running_units), nodes, sums, level, misfit.allowance)
            lower[i], upper[i] = np.fmin(lower[i], ends[0]), np.fmax(upper[i], ends[1])
    return np.stack([central.expected, lower, upper])


def _overrides(known: list[str], covariates: Covariates | None) -> dict[str, np.ndarray | Categorical]:
    given = {} if covariates is None else dict(covariates)
    for name, value in given.items():
        if name not in known or np.ndim(value):
            raise DataError(f"`covariates` takes one value for any of {known}, not {name!r}: {value!r:.40}.")
    return {name: as_column(name, value) for name, value in given.items()}


def _moved(form: Form, theta: Array, covariance: np.ndarray, gradient: np.ndarray, z: float) -> np.ndarray:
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


def _interval(n: float, nodes: np.ndarray, sums: np.ndarray, level: float, misfit: float) -> tuple[float, float]:
    """Quantiles of the count: a binomial with the right mean and variance, mixed over the parameters' error."""
    from scipy.interpolate import PchipInterpolator
    from scipy.special import betainc

    # An overflow means a hazard under which every unit fails.
    mean, squares = np.where(np.isfinite(sums), sums, n).T
    shares = np.clip([mean / n, squares / np.maximum(mean, 1e-300)], 1e-100, 1 - 1e-15)
    share, risks = -np.expm1(-np.exp(PchipInterpolator(nodes, np.log(-np.log1p(-shares)), axis=1)(_DEVIATES)))
    trials, weights = n * share / risks, np.exp(-(_DEVIATES**2) / 2)
    if misfit:
        # The hazard is also multiplied by a lognormal factor, of mean 1.
        spread, thin = np.sqrt(np.log1p(min(misfit, 1e3) ** 2)), slice(None, None, 4)
        factors = np.exp(spread * _DEVIATES[thin] - spread**2 / 2)
        risks = -np.expm1(np.outer(factors, np.log1p(-risks[thin]))).ravel()
        trials, weights = np.tile(trials[thin], len(factors)), np.outer(weights[thin], weights[thin]).ravel()

    def quantile(probability: float) -> float:
        below, above = -1, int(n)
        while above - below > 1:
            k = (below + above) // 2
            at_most = np.where(trials > k + 1e-9 * n, 1 - betainc(k + 1, np.maximum(trials - k, 1e-300), risks), 1.0)
            below, above = (below, k) if at_most @ weights >= probability * weights.sum() else (k, above)
        return float(above)

    return quantile((1 - level) / 2), quantile((1 + level) / 2)
