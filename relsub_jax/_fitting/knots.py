"""Suit a family's knots to the data, before anything is estimated: place them, or check those that were given.

The family has the rule and the refusals (`_families/knotted.py`). This file finds the failures' ages that they need.

Under `AFT` the knots are ages on the baseline's clock. So a Weibull is fitted first, and its coefficients carry each
failure to that clock. The baseline is put among the data, at the failures' mean covariates. At a distant origin, a
small change in a coefficient would move every failure across the knots.
"""

from collections.abc import Callable

import numpy as np

from relsub_jax._data.table import Table, rows_of
from relsub_jax._digest.digest import EXITS, FAILED, Digest
from relsub_jax._families.knotted import AbstractKnotted
from relsub_jax._families.observed_ages import ObservedAges, failures_between
from relsub_jax._families.weibull import Weibull
from relsub_jax._fitting.diagnosis import refusal
from relsub_jax._fitting.estimate import Outcome
from relsub_jax._fitting.refusals import check_any_failed
from relsub_jax._model.regression import AbstractRegression, Distribution, LawAsModel, baseline_of, with_baseline
from relsub_jax._runtime.errors import FitError
from relsub_jax._sources.cumulative_exposure import at_last_covariates
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import derived

DefaultFit = Callable[[Source, Distribution], Outcome]
"""A function that makes the default fit of a distribution to some data."""

_ORIGIN_DIGITS = 2
"""An origin that is chosen here is rounded to this many digits of its covariate's range, to be easy to read."""


def with_knots(source: Source, distribution: Distribution, digest: Digest | None, fit: DefaultFit) -> Distribution:
    """Give the distribution with any knots at their ages. `digest` is one of the source's, if the caller has one."""
    baseline = baseline_of(distribution)
    if not isinstance(baseline, AbstractKnotted):
        return distribution
    if isinstance(distribution, AbstractRegression) and distribution._link.stretches_time:
        return distribution if baseline._is_placed else _on_baselines_clock(source, distribution, baseline, fit)
    observed = _observed_ages(source, digest)
    placed = baseline._placed_among(observed)
    placed._check_against(observed)
    return with_baseline(distribution, placed)


def _observed_ages(source: Source, digest: Digest | None = None) -> ObservedAges:
    """Find the failures' ages: exactly if the data are small, and otherwise to within a bin of their digest."""
    if source.table is not None and source.is_small:
        table = source.table
    else:
        # The pass that makes a digest of files also counts them.
        digest = digest or source.digest()
        assert digest is not None
        table = _as_table(digest)
    check_any_failed(source)

    units = np.ones(table.n_rows) if table.counts is None else table.counts
    upper = table.time if table.upper is None else np.where(table.failed, table.upper, table.time)
    is_failure = table.failed & (units > 0)
    # Quantiles count the failures that were sampled, so that they do not depend on the scale of any sampling weights.
    _, n_failed = source.sampled
    failures = units[is_failure] * (n_failed / units[is_failure].sum())
    return failures_between(table.time[is_failure], upper[is_failure], failures, oldest=upper[units > 0].max())


def _as_table(digest: Digest) -> Table:
    """Give a row for each bin of a digest's failed and running units, as an interval that holds the bin's ages."""
    parts = []
    for kind, bins in digest._bins.items():
        if kind not in EXITS:
            continue
        lower, upper = np.where(bins.variance > 0, bins.edges(), bins.mean)
        if bins.widths is not None:
            upper = upper + np.exp(bins.widths.mean)
        parts.append((lower, upper, np.full(bins.size, kind in FAILED), bins.units, bins.cell))
    lower, upper, failed, units, cell = (np.concatenate(column) for column in zip(*parts, strict=True))
    covariates = {name: rows_of(column, cell) for name, column in digest._cells.columns().items()}
    return Table(lower, failed, entry=None, counts=units, upper=upper, covariates=covariates)


def _on_baselines_clock(
    source: Source, regression: AbstractRegression, baseline: AbstractKnotted, fit: DefaultFit
) -> Distribution:
    """Place the knots of an `AFT` model among the ages at which the failures would have come at its origin."""
    weibull = fit(source, with_baseline(regression, Weibull()))
    if not weibull.is_regular:
        raise FitError(f"Under AFT the knots are placed by a Weibull fit, and it failed. {refusal(source, weibull)}")
    predictor = weibull.problem.predictor
    model = weibull.result.model
    theta = weibull.result.best.theta

    def eta_of(codes: tuple[np.ndarray, ...]) -> np.ndarray:
        return np.asarray(model.linear_predictor(theta, codes).eta)

    failures = _failures_of(at_last_covariates(source, LawAsModel(model, theta, predictor)), weibull.digest)
    numeric = dict.fromkeys(term.column for term in predictor.numbers.values())
    origin = {column: _typical_value(failures, column) for column in numeric} | regression.origin
    eta_at_origin = eta_of(tuple(np.array([term.code_at(origin)]) for term in predictor.terms))

    def on_baselines_clock(table: Table) -> Table:
        factor = np.exp(eta_at_origin - eta_of(predictor.encode(table.covariates, table.counts)))
        upper = None if table.upper is None else table.upper * factor
        return Table(table.time * factor, table.failed, None, table.counts, upper, {}, table.weights)

    observed = _observed_ages(derived(failures, on_baselines_clock, without=failures.covariates))
    return with_baseline(regression, baseline._placed_among(observed), origin=origin)


def _failures_of(source: Source, digest: Digest | None) -> Source:
    """Give the failures with their covariates, from the digest if there is one and the data are not small."""
    if digest is not None and not source.is_small:
        source = Source(_as_table(digest))
    return derived(source, lambda table: table.take(table.failed))


def _typical_value(failures: Source, column: str) -> float:
    """Give a round number near the mean of a numeric covariate, and within its range."""

    def total_in(table: Table) -> np.ndarray:
        values = np.asarray(table.covariates[column], float)
        return values.sum() if table.counts is None else values @ table.counts

    mean = float(failures.total(lambda chunk: total_in(chunk.table)) / failures.census.units)
    ends = failures.levels[column].ends
    assert ends is not None
    least, greatest = ends
    if least == greatest:
        return float(least)
    decimals = _ORIGIN_DIGITS - 1 - int(np.floor(np.log10(greatest - least)))
    return float(np.clip(round(mean, decimals), least, greatest))
