"""Time us and the peers on the same arrays, each in a process of its own, and check what they reach."""

import csv
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import relsub_jax as rs
from benchmarks import fleets
from benchmarks.contenders import OURS, PEERS
from benchmarks.reporting import Page, panels, run

CENSORING = (0.9, 0.9993)


class Case(NamedTuple):
    family: str
    truncated: bool
    censoring: float
    n: int
    covariates: int = 0


class Timing(NamedTuple):
    first: float = np.nan
    warm: float = np.nan
    peak: float = np.nan
    gap: float = np.nan
    """How far the log-likelihood at its estimate is below that of the exact fit."""
    error: str = ""


class Grid:
    def __init__(self, folder: Path, budget: float) -> None:
        self._folder, self._budget = folder, budget
        self._best: dict[Case, float] = {}
        self.timings: dict[tuple[Case, str], Timing] = {}

    def path(self, case: Case) -> Path:
        """The case's arrays, written when first asked for."""
        path = self._folder / f"{case.family}-{case.truncated}-{case.censoring}-{case.covariates}-{case.n}.npz"
        if not path.exists():
            law = fleets.law(case.family, case.censoring)
            scenario = rs.Scenario(law, case.n, case.censoring, truncated=case.truncated)
            data = (
                fleets.regression(case.n, case.covariates, case.censoring) if case.covariates else scenario
            ).sample()
            arrays: dict[str, Any] = {"time": data.time, "failed": data.failed, "pi": getattr(law, "pi", 0.0)}
            arrays |= {"entry": data.entry} if case.truncated else {}
            arrays |= {"x": np.stack(list(data.covariates.values()))} if case.covariates else {}
            np.savez(path, **arrays)
        return path

    def measure(self, name: str, cases: list[Case], patience: float = 1) -> None:
        """`patience` is a multiple of the budget, for the cases that a target needs."""
        paths = {str(self.path(case)): case for case in sorted(cases, key=lambda case: case.n)}
        for path, found in run("benchmarks.contenders", name, cases[0].family, patience * self._budget, *paths).items():
            timing = (
                Timing(error=found["error"])
                if "error" in found
                else Timing(found["first"], found["warm"], found["peak"])
            )
            self.timings[paths[path], name] = (
                timing if timing.error else timing._replace(gap=self._gap(paths[path], name, found["params"]))
            )

    def _gap(self, case: Case, name: str, params: dict[str, float]) -> float:
        """`Full` must have been measured first."""
        with np.load(self.path(case)) as a:
            covariates = {f"x{j}": column for j, column in enumerate(a["x"])} if case.covariates else {}
            data = rs.Lifetimes(a["time"], failed=a["failed"], entry=a.get("entry"), covariates=covariates)
            fixed = {"pi": float(a["pi"])} if case.family == "GLFP" else {}
        try:
            law = getattr(rs, case.family)(**fixed, **{k: v for k, v in params.items() if k not in covariates})
            loglik = rs.log_likelihood(rs.AFT(law, {k: params[k] for k in covariates}) if covariates else law, data)
        except rs.DataError:
            return np.inf
        if name == "Full":
            self._best[case] = loglik
        return self._best.get(case, np.nan) - loglik

    def of(self, case: Case, name: str) -> Timing:
        return self.timings.get((case, name), Timing())


def fill(grid: Grid, big: int) -> None:
    sizes = [n for n in (10**k for k in range(3, 8)) if n <= 10 * big]
    for family, truncated in (("Weibull", True), ("Weibull", False), ("Exponential", True), ("GLFP", True)):
        fewest, headline = 500 if family == "GLFP" else 5, (family, truncated) == ("Weibull", True)
        cases = [Case(family, truncated, c, n) for c in CENSORING for n in sizes if n * (1 - c) > min(fewest, big / 30)]
        peers = () if family == "GLFP" else PEERS[:2] if truncated else PEERS
        for name in ("Full", "Auto", *(("RDS", "RDCS") if headline else ()), "baseline", *peers):
            chosen = [case for case in cases if name != "RDCS" or case.n * (1 - case.censoring) < 900]
            grid.measure(name, [case for case in chosen if name in OURS or case.n <= big], 3 if headline else 1)


def against_rows(grid: Grid, big: int, page: Page) -> None:
    fill(grid, big)
    with open(page.folder / "speed.csv", "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*Case._fields, "fitter", "first_seconds", "warm_seconds", "peak_mb", "loglik_gap", "error"])
        for (case, name), (*numbers, error) in sorted(grid.timings.items()):
            writer.writerow([*case, name, *(f"{number:.3g}" for number in numbers), error])
    figure, axes = panels(1, 2, 5)
    for ax, censoring in zip(axes[0], CENSORING, strict=True):
        cases = sorted({case for case, _ in grid.timings if case[:3] == ("Weibull", True, censoring)})
        for name in (*OURS, "baseline", *PEERS[:2]):
            line = [grid.of(case, name).warm for case in cases]
            ax.loglog([case.n for case in cases], line, "o-" if name in OURS else "s--", label=name)
        ax.set(xlabel="Rows", ylabel="Warm time (s)", title=f"Truncated Weibull, {censoring:.2%} censored")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper")
    page.add("## How does the time grow with the rows?")
    page.figure(figure, "speed", "Time against rows")
    page.add("[speed.csv](speed.csv) has every case: other families and peers, first calls and peak memory.")
