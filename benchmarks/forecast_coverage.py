"""How often a forecast's interval holds the true count, when the fit has covariates."""

import contextlib

import numpy as np

import relsub_jax as rs
from benchmarks.reporting import Page

_SCALE = 10.0
_SHAPE = 2.0
_HORIZON = 1.0


def _outcome(rng: np.random.Generator, n_units: int, link: type[rs.AFT] | type[rs.PH]) -> tuple[int, bool, bool]:
    """Forecast one fleet. Give its failures so far, and whether the true count is below and is above the interval.

    The law is a Weibull whose scale depends on the build year and the lot, which is both an AFT and a PH model.
    """
    year = rng.integers(2015, 2022, n_units).astype(float)
    lot = rng.choice(["A", "B"], n_units)
    life = _SCALE * rng.weibull(_SHAPE, n_units) * np.exp(0.08 * (year - 2018) - 0.3 * (lot == "B"))
    age = 0.6 * (2023 - year) * rng.uniform(0.8, 1.2, n_units)
    data = rs.Lifetimes(np.minimum(life, age), failed=life <= age, covariates={"year": year, "lot": lot})
    interval = rs.forecast(rs.fit(data, link(rs.Weibull())), data, _HORIZON)
    count = np.count_nonzero((life > age) & (life <= age + _HORIZON))
    return data.n_failed, count < interval.lower, count > interval.upper


def with_covariates(count: int, page: Page) -> None:
    """Add the section on forecasts with covariates, with `count` fleets of each kind."""
    rows = []
    for n_units in (80, 2000):
        for link in (rs.AFT, rs.PH):
            rng = np.random.default_rng(0)
            outcomes = []
            for _ in range(count):
                # With few failures a lot may have none, and the fit is then refused.
                with contextlib.suppress(rs.FitError, rs.DataError):
                    outcomes.append(_outcome(rng, n_units, link))
            n_failed, below, above = np.mean(outcomes, axis=0)
            shares = [f"{share:.1%}" for share in (1 - below - above, below, above)]
            rows.append([link.__name__, round(n_failed), len(outcomes), *shares])
    page.add(
        "## Forecasts with covariates",
        f"95% prediction intervals for the next year, on {count:,} simulated fleets (Monte Carlo error "
        f"{(0.05 * 0.95 / count) ** 0.5:.1%}). Life depends on a lot, and on a build year from 2015 to 2021 whose "
        "origin is left at 0. The true count comes from the units' simulated lives. Both links are fitted to the same "
        "fleets.",
    )
    page.table(["link", "failures seen", "fleets with a fit", "held the count", "count below", "count above"], rows)
