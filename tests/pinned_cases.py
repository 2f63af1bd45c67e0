"""Calls of the public interface whose answers are pinned to those of the release, in ``stored/pinned.json``.

Each case is a function that returns named answers. The data are simulated with NumPy, and most sets have the same
length and columns, so that few kernels are compiled. After a deliberate correction, rewrite the cases that it moves::

    python tests/pinned_cases.py family/Gamma command/compare
"""

import contextlib
import functools
import json
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import support
from click.testing import CliRunner
from comparing import plain, write_answers

import relsub_jax as rs
from relsub_jax._cli.main import relsub

STORED = Path(__file__).parent / "stored" / "pinned.json"
REGULAR = 1e-6
"""The relative tolerance of an answer at a well-determined maximum."""
SEARCHED = 1e-4
"""The relative tolerance of an answer at a flat maximum, or at the end of a search for a bound."""
N = 600
AGES = [0.5, 3.0]


class Case(NamedTuple):
    """A function that gives answers, and how closely they must match. With `real`, it takes the real data's folder."""

    function: Callable
    tolerance: float
    real: bool


CASES = {}


def case(name, *arguments, tolerance=REGULAR, real=False):
    """Register a function, with its first arguments, as a case."""

    def register(function):
        CASES[name] = Case(functools.partial(function, *arguments), tolerance, real)
        return function

    return register


def answers(name, real_data=None):
    """Run a case. The warnings that it gives the user are among its answers."""
    chosen = CASES[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rs.DataWarning)
        warnings.simplefilter("always", rs.FitWarning)
        found = chosen.function(real_data) if chosen.real else chosen.function()
    ours = [warning for warning in caught if warning.category in (rs.DataWarning, rs.FitWarning)]
    return plain(found | {"warned": [f"{warning.category.__name__}: {warning.message}" for warning in ours]})


# The data.


def watch(life, rng, **columns):
    """Observe lives from a late entry to a random exit. A unit that failed before its entry is seen from age 0."""
    entry = rng.uniform(0, 0.5, len(life))
    leaving = rng.uniform(1, 8, len(life))
    entry = np.where(entry < life, entry, 0)
    return rs.Lifetimes(np.minimum(life, leaving), failed=life < leaving, entry=entry, **columns)


@functools.cache
def fleet(kind="wear"):
    """Units that wear out, that cannot fail early ("threshold"), or of which some are weak ("weak", "defects")."""
    rng = np.random.default_rng(1)
    wear = 5 * rng.weibull(2, N)
    weak = rng.random(N) < 0.3
    early = rng.weibull(2, N)
    late = 6 * rng.weibull(6, N)
    lives = {
        "wear": wear,
        "threshold": 1.5 + 4 * rng.weibull(2.5, N),
        "weak": np.where(weak, early, late),
        "defects": np.where(weak, early, np.inf),
    }
    return watch(lives[kind], rng)


@functools.cache
def plant():
    """Units whose life depends on a load near 0, a lot and two stresses. The site and the mode have no effect."""
    rng = np.random.default_rng(2)
    columns = {
        "load": rng.normal(0.2, 1, N),
        "lot": rng.choice(["A", "B", "C"], N),
        "celsius": rng.choice([40.0, 60.0, 85.0], N),
        "volts": rng.choice([3.0, 5.0], N),
        "site": rng.choice([f"s{index}" for index in range(30)], N),
    }
    effect = -0.3 * columns["load"] + 0.4 * (columns["lot"] == "B")
    effect += -0.015 * (columns["celsius"] - 60) - 0.5 * np.log(columns["volts"] / 4)
    data = watch(5 * np.exp(effect) * rng.weibull(2, N), rng)
    columns["mode"] = np.where(data.failed, rng.choice(["seal", "gear"], N, p=[0.6, 0.4]), "none")
    return pd.DataFrame({"time": data.time, "failed": data.failed.astype(int), "entry": data.entry} | columns)


def plant_with(*names):
    table = plant()
    covariates = {name: table[name].to_numpy() for name in names}
    return rs.Lifetimes(table["time"], failed=table["failed"], entry=table["entry"], covariates=covariates)


@functools.cache
def large():
    """Enough units for the default method to fit a digest, of which about 3% fail."""
    rng = np.random.default_rng(3)
    return watch(28 * rng.weibull(2, 300_000), rng)


def observed(scheme):
    """The units that wear out, as another scheme of observation would record them."""
    data = fleet()
    rng = np.random.default_rng(4)
    if scheme == "counts":
        return rs.Lifetimes(data.time, failed=data.failed, entry=data.entry, count=rng.integers(1, 5, N))
    if scheme == "weights":
        weight = np.where(data.failed, 1, rng.uniform(2, 6, N))
        return rs.Lifetimes(data.time, failed=data.failed, entry=data.entry, weight=weight)
    if scheme == "intervals":
        lower = np.where(data.failed, np.floor(data.time), data.time)
        return rs.Lifetimes.from_intervals(lower, np.where(data.failed, lower + 1, np.inf))
    limit = rng.uniform(4, 12, N)
    # The inverse of the Weibull distribution function, at a uniform share of its value at the limit.
    share = rng.random(N) * -np.expm1(-((limit / 5) ** 2))
    return rs.Lifetimes(5 * np.sqrt(-np.log1p(-share)), failed=np.ones(N, bool), truncated_at=limit)


@contextlib.contextmanager
def in_folder_with(table):
    """Work in a temporary folder that holds a table as units.csv, so that no output names a real path."""
    before = os.getcwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            table.to_csv("units.csv", index=False)
            yield
        finally:
            os.chdir(before)


# What is asked of a fit.


def estimates(fit):
    members = ("params", "stderr", "subsampling_stderr", "loglik", "status", "n_units", "n_failed", "warnings")
    return {name: getattr(fit, name) for name in members} | {"method": repr(fit.method), "confint": fit.confint()}


def predictions(fit, covariates=None):
    return {
        "quantile": fit.quantile([0.01, 0.1], covariates=covariates),
        "survival": fit.survival(AGES, covariates=covariates),
        "survival_given": fit.survival(3, 2, level=0.9, covariates=covariates),
        "hazard": fit.hazard(AGES, covariates=covariates),
        "mttf": fit.mttf(covariates=covariates),
        "remaining": fit.mean_remaining_life(2, covariates=covariates),
        "afr": fit.afr(2, year=1, covariates=covariates),
    }


def forecast(fit, data, **options):
    found = rs.forecast(fit, data, [0.5, 2], **options)
    return {"expected_failures": found.value, "forecast_bounds": [found.lower, found.upper]}


def checked(fit, data):
    found = rs.check(fit, data)
    return {name: getattr(found, name) for name in ("p_value", "misfit", "bands", "influential")}


# The cases.


@case("family/Exponential", rs.Exponential(), "wear")
@case("family/Weibull", rs.Weibull(), "wear")
@case("family/Weibull-fixed-shape", rs.Weibull(shape=1.8), "wear")
@case("family/LogNormal", rs.LogNormal(), "wear")
@case("family/LogLogistic", rs.LogLogistic(), "wear")
@case("family/Gamma", rs.Gamma(), "wear")
@case("family/Gompertz", rs.Gompertz(), "wear")
@case("family/GeneralizedGamma", rs.GeneralizedGamma(), "wear", tolerance=SEARCHED)
@case("family/Weibull3", rs.Weibull3(), "threshold", tolerance=SEARCHED)
@case("family/LFP", rs.LFP(), "defects", tolerance=SEARCHED)
@case("family/GLFP", rs.GLFP(), "weak", tolerance=SEARCHED)
@case("family/WeibullMixture", rs.WeibullMixture(), "weak", tolerance=SEARCHED)
@case("family/own", support.Gompertz(), "wear")
def family(law, kind):
    fit = rs.fit(fleet(kind), law)
    return estimates(fit) | predictions(fit) | forecast(fit, fleet(kind))


@case("data/counts", "counts")
@case("data/weights", "weights")
@case("data/intervals", "intervals")
@case("data/right-truncation", "right-truncation")
def scheme_of_observation(scheme):
    data = observed(scheme)
    fit = rs.fit(data, rs.Weibull())
    found = estimates(fit) | {"b10": fit.quantile(0.1), "text": str(fit)}
    if scheme != "right-truncation":
        found["kaplan_meier"] = spaced_rows(rs.kaplan_meier(data))
    return found


def spaced_rows(table):
    return table.iloc[np.linspace(0, len(table) - 1, 5).astype(int)]


@case("method/Auto", rs.Auto())
@case("method/Full", rs.Full())
@case("method/Uniform", rs.Uniform(r=2000))
@case("method/RDS", rs.RDS(r=2000))
@case("method/RDCS", rs.RDCS(r=12_000))
@case("method/RDCS-control-variate", rs.RDCS(r=12_000, control_variate=True))
def method(chosen):
    fit = rs.fit(large(), rs.Weibull(), method=chosen, seed=5)
    return estimates(fit) | {"b10": fit.quantile(0.1), "text": str(fit)}


@case("source/digest")
def digest():
    made = rs.digest(large())
    fit = rs.fit(made, rs.Weibull())
    return estimates(fit) | forecast(fit, made) | {"kaplan_meier": spaced_rows(rs.kaplan_meier(made))}


@case("source/scan")
def scan():
    with in_folder_with(plant()):
        files = rs.scan("units.csv", time="time", failed="failed", entry="entry")
        fit = rs.fit(files, rs.Weibull())
        return estimates(fit) | forecast(fit, files)


USE = {"load": 0.5, "lot": "B"}


@case("regression/AFT", rs.AFT(rs.Weibull()))
@case("regression/PH", rs.PH(rs.Weibull()))
@case("regression/PH-LogNormal", rs.PH(rs.LogNormal()))
@case("regression/reference-origin", rs.AFT(rs.Weibull(), reference={"lot": "C"}, origin={"load": 1.5}))
@case("regression/PH-LogNormal-origin", rs.PH(rs.LogNormal(), reference={"lot": "C"}, origin={"load": 1.5}))
@case("regression/fixed-coefficient", rs.AFT(rs.Weibull(), {"load": -0.25}))
@case("regression/shape-by", rs.AFT(rs.Weibull(), shape_by="lot"))
def regression(law):
    data = plant_with("load", "lot")
    fit = rs.fit(data, law)
    factor = fit.acceleration_factor({"load": 2, "lot": "A"}, USE, p=0.1)
    return estimates(fit) | predictions(fit, USE) | forecast(fit, data) | {"factor": factor, "text": str(fit)}


@case("regression/stress")
def accelerated_test():
    use = {"celsius": 25, "volts": 2.5}
    law = rs.AFT(rs.Weibull(), stress={"celsius": "arrhenius", "volts": "power"}, origin=use)
    fit = rs.fit(plant_with("celsius", "volts"), law)
    factor = fit.acceleration_factor({"celsius": 85, "volts": 5}, use)
    return estimates(fit) | predictions(fit, use) | {"factor": factor, "text": str(fit)}


@case("errors/robust", ("load", "lot"), {"robust": True})
@case("errors/cluster", ("load", "lot", "site"), {"cluster": "site"})
def sandwich(names, options):
    fit = rs.fit(plant_with(*names), rs.AFT(rs.Weibull()), **options)
    return estimates(fit) | {"cov": fit.cov, "b10": fit.quantile(0.1, covariates=USE)}


@case("bounds/profile", "profile", tolerance=SEARCHED)
@case("bounds/small-sample", "small_sample", tolerance=1e-3)
def bounds(argument):
    data = rs.Lifetimes.from_times([1.2, 2.3, 2.9, 3.8, 4.4, 5.1], [2.0, 3.0, 5.5, 5.5, 5.5, 5.5])
    fit = rs.fit(data, rs.Weibull())
    found = {"confint": fit.confint(**{argument: data}), "b10": fit.quantile(0.1, **{argument: data})}
    if argument == "small_sample":
        found["survival"] = fit.survival(2, small_sample=data)
    return found


@case("bounds/profile-regression", "profile", tolerance=SEARCHED)
@case("bounds/small-sample-regression", "small_sample", tolerance=1e-3)
def bounds_of_a_regression(argument):
    data = plant_with("load", "lot")
    fit = rs.fit(data, rs.AFT(rs.Weibull()))
    return {"confint": fit.confint(**{argument: data}), "b10": fit.quantile(0.1, covariates=USE, **{argument: data})}


@case("analysis/check", tolerance=SEARCHED)
def check_of_a_wrong_family():
    fit = rs.fit(fleet("weak"), rs.Weibull())
    return checked(fit, fleet("weak")) | forecast(fit, fleet("weak"), overdispersed=True)


@case("analysis/check-regression", tolerance=SEARCHED)
def check_of_a_regression():
    data = plant_with("load", "lot")
    return checked(rs.fit(data, rs.AFT(rs.Weibull())), data)


@case("analysis/compare")
def compare():
    table = rs.compare(fleet(), [rs.Exponential(), rs.Weibull(), rs.LogNormal(), rs.Gamma()])
    return {"table": table.drop(columns="fit")}


@case("analysis/groups")
def groups():
    return {"table": rs.fit_groups(plant_with("lot"), rs.Weibull(), by="lot").drop(columns="fit")}


@case("analysis/modes")
def modes():
    data = plant_with("mode")
    system = rs.fit_modes(data, {"seal": rs.Weibull(), "gear": rs.LogNormal()}, by="mode")
    found = {"shares": system.shares(), "without": system.without("seal").mttf(), "text": str(system)}
    found["modes"] = {mode: estimates(fit) for mode, fit in system.modes.items()}
    return found | predictions(system) | forecast(system, data)


@case("analysis/without-a-fit")
def without_a_fit():
    law = rs.Weibull(shape=2, scale=5)
    regression = rs.PH(law, {"load": 0.6, "lot[B]": -0.8, "lot[C]": 0.1}, reference={"lot": "A"})
    return {
        "kaplan_meier": spaced_rows(rs.kaplan_meier(fleet(), given=1, level=0.9)),
        "weibayes": rs.weibayes(fleet(), shape=2).scale,
        "log_likelihood": rs.log_likelihood(law, fleet()),
        "log_likelihood_PH": rs.log_likelihood(regression, plant_with("load", "lot")),
        "probabilities_RDS": rs.probabilities(fleet(), law, rs.RDS(r=100, criterion="A"))[:8],
        "probabilities_RDCS": rs.probabilities(fleet(), law, rs.RDCS(r=500))[:8],
    }


@case("arrays/Full", rs.AFT(rs.Weibull()), rs.Full(), ["load"])
@case("arrays/RDS", rs.Weibull(), rs.RDS(r=200, r0=100), [])
def arrays(law, chosen, names):
    columns = {name: plant()[name].to_numpy() for name in ["time", "failed", "entry", *names]}
    covariates = {name: columns.pop(name) for name in names} or None
    with in_64_bits():
        found = rs.fit_arrays(law, **columns, covariates=covariates, method=chosen, key=jax.random.key(6))
        members = ("params", "cov", "subsampling_cov", "loglik", "status", "ok")
        return plain({name: getattr(found, name) for name in members})


def in_64_bits():
    return jax.enable_x64(True) if hasattr(jax, "enable_x64") else jax.experimental.enable_x64()


@case("study/simulate", tolerance=SEARCHED)
def study():
    scenario = rs.Scenario(rs.Weibull(shape=2, scale=4), n=N, censoring_rate=0.6)
    found = rs.simulate(scenario, rs.Weibull(), methods={"uniform": rs.Uniform(r=200)}, replicates=4, seed=7)
    sample = scenario.sample(seed=8)
    return {
        "estimates": found.estimates,
        "table": found.table().drop(columns="seconds"),
        "sample": [sample.time[:5], sample.entry[:5], sample.n_failed],
    }


def run(*arguments):
    """The standard output of a command, as text and under --json."""
    outputs = []
    for extra in ([], ["--json"]):
        result = CliRunner().invoke(relsub, [*arguments, *extra], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        outputs.append(result.stdout)
    return {"text": outputs[0], "json": json.loads(outputs[1])}


UNITS = "units.csv --time time --failed failed --entry entry"


@case("command/fit", f"fit {UNITS} --quantile 0.01 --age 2 --year 1 --forecast 1")
@case("command/fit-profile-check", f"fit {UNITS} --profile --check", tolerance=SEARCHED)
@case("command/fit-PH", f"fit {UNITS} --covariates load,lot --link ph --reference lot=B --at load=1 --at lot=C")
@case("command/fit-by", f"fit {UNITS} --by lot")
@case("command/fit-mode", f"fit {UNITS} --mode mode")
@case("command/compare", f"compare {UNITS} --dist weibull --dist lognormal --dist exponential")
def command(line):
    with in_folder_with(plant()):
        return run(*line.split())


@case("command/show")
def show():
    with in_folder_with(plant()):
        run(*f"fit {UNITS} --covariates celsius,volts --stress celsius=arrhenius --save fit.json".split())
        return run("show", "fit.json", "--at", "celsius=30", "--at", "volts=3", "--age", "5", "--level", "0.9")


@case("drives/default", "", real=True)
@case("drives/Full", "--method full", real=True)
@case("drives/RDS", "--method rds --r 2000", real=True)
@case("drives/RDCS", "--method rdcs --r 4000", real=True)
def drives(options, real_data):
    path = real_data / "backblaze" / "st4000dm000_2013_2016q3.csv"
    return run("fit", str(path), *f"--time exit_hours --failed failed --entry entry_hours {options}".split())


def rewrite(names):
    """Replace the stored answers of the named cases, and keep all others."""
    if not names or not set(names) <= set(CASES):
        sys.exit("Name the cases to rewrite, from:\n" + "\n".join(sorted(CASES)))
    stored = json.loads(STORED.read_text(encoding="utf-8"))
    for name in names:
        real_data = Path(os.environ["RELSUB_DATA"]) if CASES[name].real else None
        stored[name] = answers(name, real_data)
    write_answers(STORED, stored)


if __name__ == "__main__":
    rewrite(sys.argv[1:])
