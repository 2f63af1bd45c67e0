"""A Weibull AFT on covariates with many values, against one product of the covariates and against R's survreg."""

import functools
from pathlib import Path
from time import sleep
from typing import Any

import numpy as np

import relsub_jax as rs
from benchmarks.reporting import Page, against, run, seconds
from benchmarks.rscript import NoR, run_r

_TARGETS = {"Auto": 3, "Full": 5}
_SURVREG = """
library(survival)
given <- commandArgs(TRUE); n <- as.numeric(given[2])
all <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), n)
x <- all[, -(1:2)]; y <- Surv(all[, 1], all[, 2])
took <- system.time(found <- survreg(y ~ x))[["elapsed"]]
cat(took, sprintf("%.4f", found$loglik[2]), R.version$major, R.version$minor, format(packageVersion("survival")))
"""


def arrays(n: int, p: int, levels: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
    """Simulated ages, flags, independent normal covariates and any label. About 89% of the units are censored."""
    import pandas as pd

    rng = np.random.default_rng(0)
    matrix, lots = rng.normal(size=(p, n)), rng.integers(max(levels, 1), size=n)
    effect = 0.3 / np.sqrt(p) * matrix.sum(axis=0) + rng.normal(0, 0.2, levels + 1)[lots] * bool(levels)
    life, end = 4 * rng.weibull(2, n) * np.exp(effect), rng.uniform(0.4, 2, n)
    return np.minimum(life, end), life < end, matrix, {"lot": pd.Categorical(lots)} if levels else {}


def regression_in_turns(n: str, p: str, levels: str) -> dict[str, list[float]]:
    """Warm seconds in each round, and the exact log-likelihood."""
    time, failed, matrix, labels = arrays(int(n), int(p), int(levels))

    def fit(method: Any) -> rs.Fit:
        columns = {f"x{j}": column for j, column in enumerate(matrix)} | labels
        return rs.fit(rs.Lifetimes(time, failed=failed, covariates=columns), rs.AFT(rs.Weibull()), method=method)

    calls = {name: functools.partial(fit, getattr(rs, name)()) for name in _TARGETS}
    loglik, quick = calls["Full"]().loglik, int(n) * (int(p) + int(levels)) < 5e7
    # The product's threads go on spinning for a moment, so a pause follows it.
    calls |= {"product": lambda: matrix @ matrix.T, "pause": lambda: sleep(0.1)}
    rounds = [
        {name: seconds(call, 3 if quick else 1) for name, call in calls.items()} for _ in range(5 if quick else 2)
    ]
    return {name: [times[name] for times in rounds] for name in calls} | {"loglik": [loglik]}


def _survreg(folder: Path, n: int, ours: dict[str, list[float]]) -> str:
    time, failed, matrix, _ = arrays(n, 30)
    np.vstack([time, failed, matrix]).tofile(path := folder / "regression.bin")
    try:
        took, loglik, major, minor, version = run_r(_SURVREG, folder, path, n)
    except NoR as error:
        return str(error)
    return (
        f"With 30 covariates, `survreg` (R {major}.{minor}, survival {version}) takes {float(took):.3g} s for the fit "
        f"alone, {float(took) / np.median(ours['Full']):.0f} times as long as `Full()`. Their log-likelihoods differ "
        f"by {abs(float(loglik) - ours['loglik'][0]):.4f}."
    )


def many_covariates(folder: Path, big: int, page: Page) -> None:
    cases = [(big, 3, 0), (big, 30, 0), (big, 100, 0), (big, 3, 200), (10 * big, 30, 0)]
    found, rows = {case: run("benchmarks.probes", "regression_in_turns", *case) for case in cases}, []
    for case, times in found.items():
        ratios = {name: float(np.median(np.divide(times[name], times["product"]))) for name in _TARGETS}
        shown = [
            against(r, "≤", _TARGETS[name]) if case == cases[1] else "" if case[2] else r for name, r in ratios.items()
        ]
        covariates = f"{case[1]}" + f", and a label of {case[2]} levels" * bool(case[2])
        rows.append([case[0], covariates, *(float(np.median(times[name])) for name in _TARGETS), *shown])
    page.add(
        "## How long does a regression take?",
        "A Weibull AFT on simulated units, about 89% censored: warm seconds, and those as multiples of one NumPy "
        "`X @ X.T`.",
    )
    page.table(["rows", "covariates", "`Auto()`", "`Full()`", "`Auto()` in products", "`Full()` in products"], rows)
    page.add(_survreg(folder, big, found[cases[1]]))


class OwnWeibull(rs.AbstractDistribution):
    """A Weibull as a user would write it."""

    shape: float | None = rs.parameter("positive")
    scale: float | None = rs.parameter("time")

    def cumulative_hazard(self, t: Any) -> Any:
        return (t / self.scale) ** self.shape


def own_family_in_turns(n: str, p: str, link: str) -> dict[str, list[float]]:
    """Give the warm seconds of a regression on the built-in Weibull and on a user's, in each of five rounds."""
    time, failed, matrix, _ = arrays(int(n), int(p))
    columns = {f"x{j}": column for j, column in enumerate(matrix)}

    def fit(family: rs.AbstractDistribution) -> rs.Fit:
        return rs.fit(rs.Lifetimes(time, failed=failed, covariates=columns), getattr(rs, link)(family))

    calls = {"built-in": functools.partial(fit, rs.Weibull()), "own": functools.partial(fit, OwnWeibull())}
    rounds = [{name: seconds(call, 3) for name, call in calls.items()} for _ in range(5)]
    return {name: [times[name] for times in rounds] for name in calls}


def own_family(big: int, page: Page) -> None:
    rows = []
    for case in [(big // 50, 3, "AFT"), (big, 3, "AFT"), (big, 3, "PH"), (big, 30, "AFT")]:
        times = run("benchmarks.probes", "own_family_in_turns", *case)
        ratio = float(np.median(np.divide(times["own"], times["built-in"])))
        rows.append(
            [*case, float(np.median(times["built-in"])), float(np.median(times["own"])), against(ratio, "≤", 1.5)]
        )
    page.add("## How fast is a family of your own?", "A Weibull regression on simulated units, in warm seconds.")
    page.table(["rows", "covariates", "link", "built-in", "your own", "ratio"], rows)
