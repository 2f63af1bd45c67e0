"""What RDCS gains over the exact fit where no digest can serve: a row for each unit and day, and ten covariates."""

import functools

import numpy as np

import relsub_jax as rs
from benchmarks.reporting import Page, seconds

_DAYS = 1000
_SHAPE = 1.5
_SCALE = 8000.0
_COEFFICIENTS = np.linspace(-0.3, 0.3, 10)
_UNITS_AT_ONCE = 1000
_SUBSAMPLES = (10_000, 100_000)
_SEEDS = 3


def _some_units(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Simulate units with proportional Weibull hazards, watched daily from new until they fail or the study ends."""
    shape = (len(_COEFFICIENTS), _UNITS_AT_ONCE, _DAYS)
    # Half of each covariate's variance is the unit's own, and half is the day's.
    own = rng.standard_normal((*shape[:2], 1), np.float32)
    readings = (own + rng.standard_normal(shape, np.float32)) * np.float32(np.sqrt(0.5))
    factor = np.exp(np.tensordot(_COEFFICIENTS, readings, 1))

    # A unit fails when its cumulative hazard reaches a standard exponential variable.
    baseline = (np.arange(_DAYS + 1) / _SCALE) ** _SHAPE
    within_day = factor * np.diff(baseline)
    left_at_dawn = rng.exponential(size=(_UNITS_AT_ONCE, 1)) - (within_day.cumsum(axis=1) - within_day)
    unit, day = np.nonzero(left_at_dawn > 0)
    failed = left_at_dawn[unit, day] <= within_day[unit, day]
    age_at_failure = _SCALE * (baseline[day] + left_at_dawn[unit, day] / factor[unit, day]) ** (1 / _SHAPE)
    return {
        "id": unit,
        "time": np.where(failed, age_at_failure, day + 1),
        "failed": failed,
        **{f"x{index}": reading[unit, day] for index, reading in enumerate(readings)},
    }


def simulated_histories(n_rows: int) -> rs.Lifetimes:
    """Simulate units until they have `n_rows` rows. The last one is censored there."""
    rng = np.random.default_rng(0)
    columns: dict[str, np.ndarray] = {}
    n_filled = 0
    n_units = 0
    while n_filled < n_rows:
        piece = _some_units(rng)
        piece["id"] += n_units
        length = min(len(piece["id"]), n_rows - n_filled)
        for name, values in piece.items():
            column = columns.setdefault(name, np.empty(n_rows, values.dtype))
            column[n_filled : n_filled + length] = values[:length]
        n_filled += length
        n_units += _UNITS_AT_ONCE
    roles = {name: columns.pop(name) for name in ("id", "time", "failed")}
    return rs.Lifetimes(**roles, covariates=columns)


def _distance(fit: rs.Fit, exact: rs.Fit) -> list[float]:
    """Give each parameter's distance from the exact estimate, in that estimate's standard errors."""
    return [(fit.params[name] - value) / exact.stderr[name] for name, value in exact.params.items()]


def subsample_against_exact(n_rows: int, page: Page) -> None:
    data = simulated_histories(n_rows)
    fit = functools.partial(rs.fit, data, rs.PH(rs.Weibull()))
    exact = fit(method=rs.Full())
    exact_seconds = seconds(functools.partial(fit, method=rs.Full()), _SEEDS)
    rows = [["`Full()`", exact_seconds, 1.0, 0.0, 1.0]]

    methods = {"`Auto()`": rs.Auto()} | {f"`RDCS(r={r:_})`": rs.RDCS(r=r) for r in _SUBSAMPLES}
    for name, method in methods.items():
        fits = [fit(method=method, seed=seed) for seed in range(_SEEDS)]
        took = seconds(functools.partial(fit, method=method), _SEEDS)
        distance = np.sqrt(np.mean(np.square([_distance(each, exact) for each in fits])))
        widening = np.mean([each.stderr[name] / error for each in fits for name, error in exact.stderr.items()])
        rows.append([name, took, exact_seconds / took, float(distance), float(widening)])

    page.add(
        "## What does RDCS gain where no digest can serve?",
        f"`PH(Weibull())` on {n_rows:,} simulated unit-days in memory: {exact.n_units:,} units, of which "
        f"{exact.n_failed:,} fail, with ten covariates that change daily. The distance from the exact estimate is in "
        f"its standard errors, as a root mean square over the 12 parameters and {_SEEDS} seeds.",
    )
    page.table(["method", "warm seconds", "times as fast", "distance", "standard errors, over the exact"], rows)
