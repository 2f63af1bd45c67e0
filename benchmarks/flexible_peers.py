"""A spline beside flexsurv's, and a regression on histories beside Cox's model in R and lifelines, on real drives."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import relsub_jax as rs
from benchmarks.reporting import Page, against, real_data, seconds
from benchmarks.rscript import NoR, run_r

_MODEL = "ST4000DM000"
_FORMULA = "log1p(smart_5) + log1p(smart_197)"

# Each script prints its median seconds over three fits, one figure of the result, and its package's version.
_FLEXSURV = """
suppressMessages(library(flexsurv))
rows <- read.csv(commandArgs(TRUE)[1])
fit <- function() flexsurvspline(Surv(entry_hours, exit_hours, failed) ~ 1, data = rows, k = 3)
took <- replicate(3, system.time(found <<- fit())[["elapsed"]])
cat(median(took), sprintf("%.6f", found$loglik), format(packageVersion("flexsurv")))
"""
_COXPH = f"""
library(survival)
rows <- read.csv(commandArgs(TRUE)[1])
fit <- function() coxph(Surv(entry_hours, exit_hours, failed) ~ {_FORMULA}, data = rows)
took <- replicate(3, system.time(found <<- fit())[["elapsed"]])
cat(median(took), sprintf("%.6f", coef(found)[2]), format(packageVersion("survival")))
"""


def _watched(rows: pd.DataFrame) -> pd.DataFrame:
    """Leave out the rows in which no time passes, which R does not take."""
    return rows[rows.exit_hours > rows.entry_hours]


def _ages(rows: pd.DataFrame) -> dict[str, np.ndarray]:
    return {
        "time": rows.exit_hours.to_numpy(float),
        "entry": rows.entry_hours.to_numpy(float),
        "failed": rows.failed.to_numpy(bool),
    }


def _warm(fit: Callable[[], rs.Fit]) -> tuple[rs.Fit, float]:
    """Give a fit, and the median seconds of further ones."""
    return fit(), seconds(fit, 9)


def _in_r(script: str, rows: pd.DataFrame, folder: Path) -> tuple[float, float, str]:
    path = folder / "rows.csv"
    rows.to_csv(path, index=False)
    took, figure, version = run_r(script, folder, path)
    return float(took), float(figure), version


def spline_beside_flexsurv(folder: Path, page: Page) -> None:
    if (data := real_data()) is None:
        return
    drives = _watched(pd.read_csv(data / "backblaze" / "st4000dm000_2013_2016q3.csv"))
    ages = _ages(drives)
    ours, our_seconds = _warm(lambda: rs.fit(rs.Lifetimes(**ages), rs.Spline(3)))
    page.add("## How fast is a spline, beside flexsurv's?")
    try:
        their_seconds, loglik, version = _in_r(_FLEXSURV, drives, folder)
    except NoR as error:
        page.add(str(error))
        return
    page.add(
        f"Three inner knots, on {len(drives):,} of Backblaze's {_MODEL} drives, with late entry. flexsurv "
        "has its default settings. It needs a tighter tolerance, and longer, to reach the maximum."
    )
    page.table(
        ["fitter", "warm seconds", "log-likelihood", "times ours"],
        [
            ["`Spline(3)`", our_seconds, f"{ours.loglik:,.3f}", ""],
            [f"flexsurv {version}", their_seconds, f"{loglik:,.3f}", against(their_seconds / our_seconds, "≥", 100)],
        ],
    )


def _lifelines_cox(rows: pd.DataFrame) -> tuple[float, float]:
    """Give the seconds of lifelines' fit to histories, and its coefficient of the pending sectors."""
    from lifelines import CoxTimeVaryingFitter

    columns = rows.drop(columns=["smart_5", "smart_197"])
    columns = columns.assign(reallocated=np.log1p(rows.smart_5), pending=np.log1p(rows.smart_197))
    fitter = CoxTimeVaryingFitter()
    roles = {"id_col": "serial_number", "event_col": "failed", "start_col": "entry_hours", "stop_col": "exit_hours"}
    # From its own start it overflows on these data, so it gets one near the answer. It works on standardised columns.
    start = np.array([0.0, columns.pending.std()])
    with warnings.catch_warnings(action="ignore"):
        took = seconds(lambda: fitter.fit(columns, **roles, initial_point=start))
    return took, fitter.params_["pending"]


def histories_beside_cox(folder: Path, page: Page) -> None:
    if (data := real_data()) is None:
        return
    columns = ["serial_number", "entry_hours", "exit_hours", "failed", "smart_5", "smart_197"]
    path = data / "backblaze" / "drive_histories.parquet"
    rows = _watched(pd.read_parquet(path, columns=columns, filters=[("model", "==", _MODEL)]).dropna())
    rows = rows.astype({"smart_5": float, "smart_197": float})
    ages = _ages(rows)
    covariates = {name: rows[name].to_numpy() for name in ("smart_5", "smart_197")}
    units = pd.factorize(rows.serial_number)[0]

    def fit() -> rs.Fit:
        histories = rs.Lifetimes(**ages, covariates=covariates, id=units)
        return rs.fit(histories, rs.PH(rs.Spline(3), formula=_FORMULA))

    ours, our_seconds = _warm(fit)
    page.add(
        "## How fast is a regression on histories?",
        f"`{_FORMULA}` on {len(rows):,} rows of {ours.n_units:,} real {_MODEL} drives. Our time includes checking "
        "the histories, with the ids as numbers. Cox's model leaves the baseline free, so it is a similar job and not "
        "the same one. lifelines is started near the answer, since it fails from its own start.",
    )
    peers = {"lifelines' `CoxTimeVaryingFitter`": _lifelines_cox(rows)}
    try:
        took, coefficient, version = _in_r(_COXPH, rows, folder)
        peers[f"`coxph` (survival {version})"] = took, coefficient
    except NoR as error:
        page.add(str(error))
    table = [["`PH(Spline(3))`", our_seconds, ours.params["log1p(smart_197)"], ""]]
    for name, (took, coefficient) in peers.items():
        table.append([name, took, float(coefficient), against(took / our_seconds, "≥", 10)])
    page.table(["fitter", "warm seconds", "coefficient of `log1p(smart_197)`", "times ours"], table)
