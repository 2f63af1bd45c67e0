"""What a label with 2,000 levels costs beside one with 5, and how often the warning of unequal shapes is given.

All data are simulated. The speed benchmark has the costs, and ``python -m benchmarks.many_levels`` counts the warnings.
"""

import argparse
import json
import warnings

import numpy as np
import pandas as pd

import relsub_jax as rs
from benchmarks.reporting import Page, against, peak_megabytes, run, seconds

FEW_LEVELS = 5
ROWS_PER_LEVEL = 500
TARGET = 10
LINKS = {"AFT": rs.AFT, "PH": rs.PH}


def lots(rng: np.random.Generator, n_rows: int, shapes: np.ndarray, window: float) -> dict[str, np.ndarray]:
    """Simulate Weibull units in a lot for each shape, whose scales scatter by 30%."""
    lot = rng.integers(len(shapes), size=n_rows)
    scales = np.exp(rng.normal(0, 0.3, len(shapes)))
    life = scales[lot] * rng.weibull(shapes[lot])
    end = rng.uniform(0, window, n_rows)
    return {"time": np.minimum(life, end), "failed": life < end, "lot": lot}


def fitted(columns: dict[str, np.ndarray], link: str) -> rs.Fit:
    names = [f"L{index:04}" for index in range(columns["lot"].max() + 1)]
    covariates = {"lot": pd.Categorical.from_codes(columns["lot"], names)}
    data = rs.Lifetimes(columns["time"], failed=columns["failed"], covariates=covariates)
    return rs.fit(data, LINKS[link](rs.Weibull()))


def measure(n_rows: int, n_levels: int, link: str) -> dict[str, float]:
    """Measure a fit from arrays, in a process that has done nothing else."""
    columns = lots(np.random.default_rng(0), n_rows, np.full(n_levels, 1.5), window=0.6)
    before = peak_megabytes()
    cold = seconds(lambda: fitted(columns, link))
    peak = peak_megabytes()
    warm = seconds(lambda: fitted(columns, link), repeats=5)
    return {
        "first fit, s": cold,
        "warm fit, s": warm,
        "peak of the process, MB": peak,
        "added to it by the fit, MB": peak - before,
    }


def many_levels(n_rows: int, page: Page) -> None:
    n_many = n_rows // ROWS_PER_LEVEL
    table = []
    for link in LINKS:
        few, many = (run(__name__, "--case", n_rows, n_levels, link) for n_levels in (FEW_LEVELS, n_many))
        table += [
            [f"`{link}`", name, few[name], many[name], against(many[name] / few[name], "≤", TARGET)] for name in few
        ]
    page.add(
        "## What does a label with thousands of levels cost?", f"A Weibull regression on {n_rows:,} simulated units."
    )
    page.table(["link", "measure", f"{FEW_LEVELS} levels", f"{n_many:,} levels", "ratio"], table)


def count_warnings(replicates: int) -> None:
    """Print how often a fit warns of unequal shapes: first where they are equal, and then where they are not."""
    cases = [
        ([1.5] * 2, 30, 3.0),
        ([1.5] * 3, 600, 0.6),
        ([1.5] * 30, 400, 3.0),
        ([1.5] * 30, 4000, 0.6),
        ([1.1, 4.2], 60, 3.0),
        ([1.0, 2.0], 300, 3.0),
        ([1.5] * 29 + [4.0], 2000, 3.0),
    ]
    rng = np.random.default_rng(0)
    for shapes, n_rows, window in cases:
        outcomes = []
        while len(outcomes) < replicates:
            columns = lots(rng, n_rows, np.array(shapes), window)
            has_failures = np.bincount(columns["lot"], columns["failed"], len(shapes)) > 0
            if has_failures.all():
                outcomes.append(any("does not suit" in message for message in fitted(columns, "AFT").warnings))
        about = f"{len(shapes)} levels of shapes {min(shapes)} to {max(shapes)}, {n_rows:,} rows"
        print(f"{about}: warned {sum(outcomes):,} times in {replicates:,}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--case", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.case:
        n_rows, n_levels, link = options.case
        print(json.dumps(measure(int(n_rows), int(n_levels), link)))
    else:
        count_warnings(options.replicates)


if __name__ == "__main__":
    main()
