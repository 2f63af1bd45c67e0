"""Measure how often a ruinous row is named, and how often clean data are accused of holding one.

    python -m benchmarks.ruinous_rows [named] [quiet] [weighted]

All the data are simulated, but for the Backblaze drives, which are used if RELSUB_DATA names their folder.
"""

import os
import re
import sys
import warnings
from pathlib import Path

import numpy as np

import relsub_jax as rs

N_UNITS = 300_000
N_SEEDS = 20
METHODS = [rs.RDS(r=2000), rs.RDS(r=2000, control_variate=True), rs.RDCS(r=4000), rs.RDCS(r=4000, control_variate=True)]


def outlier_warning(data, law, **options):
    """Give the text that names outliers, from a fit's warnings or its error, or None if there is none."""
    try:
        messages = rs.fit(data, law, **options).warnings
    except rs.FitError as error:
        messages = [str(error)]
    return next((message for message in messages if "hangs on" in message), None)


def fleet(life, end, **more):
    """Give the columns of units with these lives, each watched up to its own end."""
    return {"time": np.minimum(life, end), "failed": life < end, **more}


def lifetimes(columns, kept=slice(None)):
    """Make the data of some rows. The column `heat` is a covariate."""
    chosen = {name: column[kept] for name, column in columns.items()}
    covariates = {"heat": chosen.pop("heat")} if "heat" in chosen else None
    return rs.Lifetimes(**chosen, covariates=covariates)


def spoiled_fleets():
    """Give a name, a law, the columns and the one wrong row, for each kind of mistake."""
    rng = np.random.default_rng(0)
    heat = rng.normal(size=N_UNITS)
    life = 4 * rng.weibull(3, N_UNITS)
    end = rng.uniform(0, 1.2, N_UNITS)
    plain = fleet(life, end)
    heated = fleet(life * np.exp(-0.2 * heat), end, heat=heat)
    mistakes = [
        ("running, age 25", rs.Weibull(), plain, False, "time", 25),
        ("running, age 999", rs.Weibull(), plain, False, "time", 999),
        ("failed, age 999", rs.Weibull(), plain, True, "time", 999),
        ("failed, age 1e-30", rs.Weibull(), plain, True, "time", 1e-30),
        ("running, heat 30", rs.AFT(rs.Weibull()), heated, False, "heat", 30),
        ("running, heat 999", rs.AFT(rs.Weibull()), heated, False, "heat", 999),
        ("failed, heat -999", rs.AFT(rs.Weibull()), heated, True, "heat", -999),
    ]
    for name, law, columns, failed, column, value in mistakes:
        row = np.flatnonzero(columns["failed"] == failed)[-5]
        wrong = columns[column].copy()
        wrong[row] = value
        yield name, law, columns | {column: wrong}, row


def named():
    """Print the share of seeds that name the row, and the error of the shape without it."""
    print("mistake | method | named | RMS error of the shape, in % | in the warning's standard errors")
    for name, law, columns, row in spoiled_fleets():
        data = lifetimes(columns)
        exact = rs.fit(lifetimes(columns, np.arange(N_UNITS) != row), law, method=rs.Full()).params["shape"]
        for method in METHODS:
            messages = [outlier_warning(data, law, method=method, seed=seed) for seed in range(N_SEEDS)]
            hits = [message for message in messages if message and f"hangs on row {row} " in message]
            errors = np.array([float(re.search(r"shape = ([\d.]*\d)", hit)[1]) - exact for hit in hits])
            stated = np.array([float(re.search(r"([\d.]+) in shape", hit)[1]) for hit in hits])
            percent = 100 * np.sqrt(np.mean(errors**2)) / exact
            ratio = np.sqrt(np.mean((errors / stated) ** 2))
            print(f"{name} | {method} | {len(hits)} of {N_SEEDS} | {percent:.2f} | {ratio:.2f}", flush=True)


def clean_fleets():
    """Give a name, a law and data with no wrong row. Many have heavy tails, and some do not follow the law."""
    rng = np.random.default_rng(1)
    weibull = rng.weibull(1.5, N_UNITS)
    lognormal = rng.lognormal(0, 2, N_UNITS)
    loglogistic = np.exp(rng.logistic(size=N_UNITS))
    long_watch = rng.lognormal(-6, 2, N_UNITS)
    heat = rng.standard_t(3, N_UNITS)
    yield "Weibull", rs.Weibull(), lifetimes(fleet(weibull, rng.uniform(0, 0.07, N_UNITS)))
    yield "Weibull, shape 0.5", rs.Weibull(), lifetimes(fleet(weibull**3, long_watch / 1000))
    yield "lognormal", rs.LogNormal(), lifetimes(fleet(lognormal, long_watch / 2))
    yield "log-logistic", rs.LogLogistic(), lifetimes(fleet(loglogistic, long_watch / 2))
    yield "lognormal as Weibull", rs.Weibull(), lifetimes(fleet(lognormal, long_watch / 2))
    yield "uncensored log-logistic as Weibull", rs.Weibull(), rs.Lifetimes.from_times(loglogistic)
    heated = fleet(weibull * np.exp(-0.1 * heat), rng.uniform(0, 0.07, N_UNITS), heat=heat)
    yield "covariate with a t(3) law", rs.AFT(rs.Weibull()), lifetimes(heated)
    if "RELSUB_DATA" in os.environ:
        for file in ("st4000dm000_2013_2016q3.csv", "drives_2013_2016q3.csv", "st4000dm000_2016_reconstructed.csv"):
            path = Path(os.environ["RELSUB_DATA"]) / "backblaze" / file
            drives = rs.read(path, time="exit_hours", failed="failed", entry="entry_hours")
            yield file, rs.Weibull(), drives
            yield f"{file} as lognormal", rs.LogNormal(), drives


def quiet():
    """Print how many seeds accuse clean data, and whether the exact fit does."""
    print("data | Auto | RDS | RDCS")
    for name, law, data in clean_fleets():
        alarms = [int(outlier_warning(data, law) is not None)]
        has_room = data.n_failed < 6000
        for method in [rs.RDS(r=2000), rs.RDCS(r=8000)] if has_room else [rs.RDS(r=2000)]:
            messages = [outlier_warning(data, law, method=method, seed=seed) for seed in range(N_SEEDS)]
            alarms.append(f"{sum(message is not None for message in messages)} of {N_SEEDS}")
        print(name, *alarms, sep=" | ", flush=True)


def weighted(n_samples=50):
    """Print how many small, clean samples with sampling weights are accused."""
    print("units | ends of watch | weights | alarms")
    rng = np.random.default_rng(2)
    for n_units, one_in in [(1000, 100), (5000, 100), (500, 10), (60, None)]:
        for ends in ("uniform", "lognormal", "fixed"):
            alarms = 0
            for _ in range(n_samples):
                end = {"uniform": rng.uniform(0, 5, n_units), "lognormal": rng.lognormal(0.5, 0.8, n_units), "fixed": 3}
                columns = fleet((15 if one_in else 3) * rng.weibull(2, n_units), end[ends])
                if one_in is None:
                    weight = rng.lognormal(0, 1.5, n_units)
                    kept = slice(None)
                else:
                    weight = np.where(columns["failed"], 1.0, one_in)
                    kept = rng.random(n_units) < 1 / weight
                alarms += outlier_warning(lifetimes(columns | {"weight": weight}, kept), rs.Weibull()) is not None
            weights = f"one running unit in {one_in}" if one_in else "lognormal"
            print(f"{n_units} | {ends} | {weights} | {alarms} of {n_samples}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in (named, quiet, weighted):
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            study()
