"""How often `check` rejects the true family when the rows have sampling weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import relsub_jax as rs
from benchmarks.reporting import Page

Sampler = Callable[[np.random.Generator, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""A sampler takes each unit's last age and whether it failed, and gives its weight and whether it is in the sample."""


def by_outcome(rng: np.random.Generator, age: np.ndarray, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take all the failures and one running unit in 100."""
    weight = np.where(failed, 1.0, 100.0)
    return weight, rng.random(len(age)) < 1 / weight


def by_stratum(rng: np.random.Generator, age: np.ndarray, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take half of the failures, one old running unit in 10, and one young one in 50."""
    weight = np.select([failed, age > 3], [2.0, 10.0], 50.0)
    return weight, rng.random(len(age)) < 1 / weight


def equal(rng: np.random.Generator, age: np.ndarray, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take one unit in 10."""
    return np.full(len(age), 10.0), rng.random(len(age)) < 0.1


def at_random(rng: np.random.Generator, age: np.ndarray, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each unit its own chance of being taken, from 1 down to 1 in 20."""
    weight = 20 ** rng.random(len(age))
    return weight, rng.random(len(age)) < 1 / weight


class Design(NamedTuple):
    """A fleet of a given size, and a way of sampling it."""

    name: str
    sampler: Sampler
    n_units: int
    late_entry: bool
    has_covariates: bool


DESIGNS = (
    Design("all failures, 1 running unit in 100", by_outcome, 15_000, late_entry=False, has_covariates=False),
    Design("all failures, 1 running unit in 100", by_outcome, 20_000, late_entry=True, has_covariates=False),
    Design("all failures, 1 running unit in 100", by_outcome, 20_000, late_entry=True, has_covariates=True),
    Design("2, 10 or 50, by outcome and age", by_stratum, 10_000, late_entry=True, has_covariates=False),
    Design("2, 10 or 50, by outcome and age", by_stratum, 10_000, late_entry=False, has_covariates=True),
    Design("at random from 1 to 20", at_random, 10_000, late_entry=True, has_covariates=False),
    Design("at random from 1 to 20", at_random, 5000, late_entry=False, has_covariates=True),
    Design("all 10", equal, 10_000, late_entry=True, has_covariates=False),
)


def sample(rng: np.random.Generator, design: Design) -> rs.Lifetimes:
    """Sample a Weibull fleet with ages up to 5. With late entry, each unit is watched for its last year only."""
    n = design.n_units
    year = rng.integers(2015, 2022, n).astype(float)
    is_lot_b = rng.random(n) < 0.3
    life = 9 * rng.weibull(2, n)
    if design.has_covariates:
        life *= np.exp(0.08 * (year - 2018) - 0.3 * is_lot_b)
    end = rng.uniform(0, 5, n)
    entry = np.maximum(end - 1, 0) if design.late_entry else np.zeros(n)
    age = np.minimum(life, end)
    failed = life <= end
    weight, is_taken = design.sampler(rng, age, failed)
    rows = is_taken & (life > entry)
    columns = {"year": year[rows], "lot": np.where(is_lot_b[rows], "B", "A")}
    covariates = columns if design.has_covariates else None
    return rs.Lifetimes(age[rows], failed=failed[rows], entry=entry[rows], weight=weight[rows], covariates=covariates)


def false_alarms(count: int, page: Page) -> None:
    """Add the section on weights, with `count` samples of each design."""
    rows = []
    for design in DESIGNS:
        rng = np.random.default_rng(0)
        family = rs.AFT(rs.Weibull()) if design.has_covariates else rs.Weibull()
        fits = (rs.fit(sample(rng, design), family) for _ in range(count))
        # A fit holds the test that `check` would make, without the search for influential rows.
        rejected = np.mean([fit._misfit.p_value < 0.05 for fit in fits])
        features = ["yes" if present else "no" for present in (design.late_entry, design.has_covariates)]
        rows.append([design.name, design.n_units, *features, f"{rejected:.1%}"])
    page.add(
        "## False alarms with sampling weights",
        f"How often `check` rejects the true Weibull at the 5% level, in {count:,} samples of simulated fleets (Monte "
        f"Carlo error {(0.05 * 0.95 / count) ** 0.5:.1%}). The covariates are a build year and a lot.",
    )
    page.table(["weights", "fleet", "late entry", "covariates", "rejected by `check` at 5%"], rows)
