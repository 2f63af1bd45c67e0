"""The search for GLFP's highest maximum, against climbs from many random starts, on Backblaze's drive models."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import relsub_jax as rs
from benchmarks.reporting import Page
from relsub_jax._digest.quadrature import ever_finer
from relsub_jax._engine.newton import Status, Stopping
from relsub_jax._engine.solve import solve_each
from relsub_jax._estimators.starts import calibrate
from relsub_jax._model.predictor import NO_COVARIATES
from relsub_jax._model.problem import pose

FEWEST_FAILURES = 10
STEEP = 20
"""A mode of a greater shape is a spike on a few close failures. Nearly every cluster of them makes a maximum."""


def drive_models(folder: Path) -> Iterator[tuple[str, rs.Lifetimes]]:
    path = folder / "backblaze" / "drives_2013_2016q3.csv"
    data = rs.read(path, time="exit_hours", failed="failed", entry="entry_hours", covariates=["model"])
    names = data.covariates["model"]
    for name in np.unique(names):
        if data.failed[rows := names == name].sum() >= FEWEST_FAILURES:
            yield name, rs.Lifetimes(data.time[rows], failed=data.failed[rows], entry=data.entry[rows])


def brute_force(data: rs.Lifetimes, n_starts: int) -> list[tuple[float, rs.GLFP]]:
    """The distinct maxima that random starts reach, each with its exact log-likelihood, the highest first."""
    rng, ages = np.random.default_rng(0), np.log(data.time[data.failed])
    rows = next(ever_finer(rs.digest(data), NO_COVARIATES)).rows
    problem = pose(rs.GLFP(), {})
    model = calibrate(problem.model, rows)
    starts = np.stack(
        [
            rng.uniform(-8, 2, n_starts),
            rng.uniform(-1.5, 3.5, n_starts),
            rng.choice(ages, n_starts) + rng.normal(size=n_starts) * rng.choice([0.05, 1], n_starts),
            rng.uniform(-1.5, 3, n_starts),
            ages.max() + rng.uniform(0, 4, n_starts),
        ],
        axis=1,
    )
    ends = solve_each(model, rows, np.stack([*map(model.coordinates, starts)]), Stopping())
    found = (ends.status <= Status.SINGULAR) & np.array([np.abs(model.working(t)).max() < 600 for t in ends.theta])
    distinct = np.unique(np.round(-ends.value[found], 3), return_index=True)[1]
    laws = [rs.GLFP(**problem.natural(model.working(theta))) for theta in ends.theta[found][distinct]]
    return [(rs.log_likelihood(law, data), law) for law in laws]


def against_brute_force(folder: Path, n_starts: int, page: Page) -> None:
    rows = []
    for name, data in drive_models(folder):
        fit, maxima = rs.fit(data, rs.GLFP()), brute_force(data, n_starts)
        smooth = max((value for value, law in maxima if max(law.shape1, law.shape2) < STEEP), default=-np.inf)
        rows.append([name, data.n_failed, round(smooth - fit.loglik, 2) + 0.0, round(maxima[0][0] - fit.loglik, 2)])
    page.add(
        "## The search for GLFP's maximum",
        f"On the {len(rows)} drive models with {FEWEST_FAILURES} failures or more, against Newton's method from "
        f"{n_starts:,} random starts. The table has every model on which those reach higher, and by how much. "
        "The fit passes over spikes on purpose.",
    )
    headings = ["model", "failures", f"with shapes below {STEEP}", "with any shapes"]
    page.table(headings, [row for row in rows if max(row[2:]) > 0.01])
