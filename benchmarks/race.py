"""Time us and the peers on the same arrays, each in a process of its own, and check what they reach."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import relsub_jax as rs
from benchmarks import fleets

UNCACHED = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}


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


def run(module: str, *arguments: Any) -> Any:
    """Run a module in a new process with no compilation cache, and read the JSON that it prints last."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=UNCACHED, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


class Race:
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

    def enter(self, name: str, cases: list[Case], patience: float = 1) -> None:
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
        """`Full` must have entered first."""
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
