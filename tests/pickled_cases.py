"""One small object of each kind that a user can pickle, and the questions that show whether it opened whole.

An archive in ``stored`` holds the pickles that one release made of them, and the answers that the same release gave.
It is never rewritten. To add the archive of a new release, run this under that release::

    python tests/pickled_cases.py tests/stored/pickles_of_NAME.zip
"""

import io
import json
import pickle
import sys
import warnings
import zipfile

import jax
import numpy as np
import pandas as pd
import support
from comparing import plain

import relsub_jax as rs

N = 60
USE = {"load": 0.5, "lot": "B", "celsius": 30.0}
FAMILIES = {
    "Exponential": (0.2,),
    "Weibull": (2, 5),
    "LogNormal": (1.5, 0.6),
    "LogLogistic": (3, 4),
    "Gamma": (3, 1.5),
    "LFP": (0.3, 2, 1),
    "GLFP": (0.3, 2, 1, 6, 6),
    "WeibullMixture": (0.3, 2, 1, 6, 6),
    "Weibull3": (2, 4, 0.5),
    "GeneralizedGamma": (1.5, 0.6, 0.5),
    "Gompertz": (0.05, 0.4),
}


def units(*names, **options):
    """Simulated units with late entry, and the named covariates."""
    rng = np.random.default_rng(0)
    life = 0.2 + 5 * rng.weibull(2, N)
    leaving = rng.uniform(2, 9, N)
    columns = {
        "load": rng.normal(0.2, 1, N),
        "lot": rng.choice(["A", "B"], N),
        "celsius": rng.choice([40.0, 85.0], N),
        "mode": np.where(life < leaving, rng.choice(["seal", "gear"], N), "none"),
    }
    covariates = {name: columns[name] for name in names} or None
    entry = rng.uniform(0, 0.2, N)
    return rs.Lifetimes(np.minimum(life, leaving), failed=life < leaving, entry=entry, covariates=covariates, **options)


def at_use(*names):
    return {"covariates": {name: USE[name] for name in names}} if names else {}


# The questions.


def ask_repr(thing):
    return {"repr": repr(thing)}


def ask_law(*names):
    def ask(law):
        use = at_use(*names)
        return ask_repr(law) | {"survival": law.survival(2.0, **use), "quantile": law.quantile(0.1, **use)}

    return ask


def ask_fit(*names):
    def ask(fit):
        use = at_use(*names)
        members = ("params", "stderr", "subsampling_stderr", "cov", "loglik", "status", "n_units", "n_failed")
        found = {name: getattr(fit, name) for name in members}
        found["other_maxima"] = [[other.params, other.loglik, other.status] for other in fit.other_maxima]
        found["law"] = ask_law(*names)(fit.distribution)
        found["method"] = repr(fit.method)
        found["confint"] = fit.confint()
        found["predictions"] = [fit.quantile(0.1, **use), fit.survival(2, **use), fit.mttf(**use)]
        return found

    return ask


def ask_system(system):
    found = {mode: ask_fit()(fit) for mode, fit in system.modes.items()}
    found["profile"] = system.modes["seal"].confint(profile=units("mode"))
    return found | {"shares": system.shares(), "b10": system.quantile(0.1), "text": str(system)}


def ask_members(*names):
    return lambda thing: {name: getattr(thing, name) for name in names}


def ask_lifetimes(data):
    found = ask_members("time", "failed", "entry", "upper", "count", "n_units", "n_failed")(data)
    return found | {name: list(np.asarray(column)) for name, column in data.covariates.items()}


def ask_scenario(scenario):
    sample = scenario.sample(seed=1)
    return ask_repr(scenario) | {"time": sample.time[:5], "n_failed": sample.n_failed}


def ask_study(study):
    return ask_members("parameters", "target", "status", "estimates", "stderr")(study) | {"table": study.table()}


def ask_error(error):
    return {"is_public": type(error) is getattr(rs, type(error).__name__), "message": str(error)}


# The objects.


def array_fit():
    with jax.enable_x64(True):
        return rs.fit_arrays(rs.Exponential(), units().time, units().failed)


def study():
    return rs.simulate(units(), rs.Weibull(), methods={"uniform": rs.Uniform(r=40)}, replicates=3)


def regression_law(link, **options):
    return link(rs.Weibull(2, 5), {"load": -0.3, "lot[B]": 0.4}, reference={"lot": "A"}, **options)


def regression_scenario():
    return rs.Scenario(
        regression_law(rs.AFT), N, 0.5, covariates={"load": np.linspace(-1, 1, N), "lot": ["A", "B"] * 30}
    )


def scenario_with_a_shape_for_each_lot():
    law = fitted(rs.AFT(rs.Weibull(), shape_by="lot"), "load", "lot").distribution
    return rs.Scenario(law, N, 0.5, covariates=units("load", "lot").covariates)


def fitted(law, *names, **options):
    return rs.fit(units(*names), law, **options)


def family_case(name):
    return (lambda: getattr(rs, name)(*FAMILIES[name]), ask_law())


def error_case(name):
    return (lambda: getattr(rs, name)("Something to remedy."), ask_error)


CASES = {
    **{name: family_case(name) for name in FAMILIES},
    **{name: error_case(name) for name in ("DataError", "FitError", "DataWarning", "FitWarning")},
    "free-family": (lambda: rs.Weibull(shape=2), ask_repr),
    "own-family": (lambda: support.Gompertz(0.1, 0.4), ask_law()),
    "AFT": (lambda: regression_law(rs.AFT), ask_law("load", "lot")),
    "PH": (lambda: regression_law(rs.PH, origin={"load": 1}), ask_law("load", "lot")),
    "free-AFT": (lambda: rs.AFT(rs.Weibull(), stress={"celsius": "arrhenius"}, shape_by="lot"), ask_repr),
    "Auto": (lambda: rs.Auto(0.05), ask_repr),
    "Full": (lambda: rs.Full(), ask_repr),
    "Uniform": (lambda: rs.Uniform(40), ask_repr),
    "RDS": (lambda: rs.RDS(40, r0=30, criterion="A"), ask_repr),
    "RDCS": (lambda: rs.RDCS(50, xi=0.2, control_variate=True), ask_repr),
    "fit": (lambda: fitted(rs.Weibull()), ask_fit()),
    "fit-own-family": (lambda: fitted(support.Gompertz()), ask_fit()),
    "fit-RDS": (lambda: fitted(rs.Weibull(), method=rs.RDS(40, r0=30)), ask_fit()),
    "fit-robust": (lambda: fitted(rs.Weibull(), robust=True), ask_fit()),
    "fit-mixture": (lambda: fitted(rs.WeibullMixture()), ask_fit()),
    "fit-GLFP": (lambda: fitted(rs.GLFP()), ask_fit()),
    "fit-AFT": (lambda: fitted(rs.AFT(rs.Weibull()), "load", "lot"), ask_fit("load", "lot")),
    "fit-PH": (lambda: fitted(rs.PH(rs.Weibull(), origin={"load": 1}), "load", "lot"), ask_fit("load", "lot")),
    "fit-stress": (
        lambda: fitted(rs.AFT(rs.Weibull(), stress={"celsius": "arrhenius"}), "celsius"),
        ask_fit("celsius"),
    ),
    "fit-shape-by": (lambda: fitted(rs.AFT(rs.Weibull(), shape_by="lot"), "load", "lot"), ask_fit("load", "lot")),
    "modes": (lambda: rs.fit_modes(units("mode"), rs.Weibull(), by="mode"), ask_system),
    "check": (
        lambda: rs.check(fitted(rs.Weibull()), units()),
        ask_members("p_value", "misfit", "bands", "influential"),
    ),
    "study": (study, ask_study),
    "array-fit": (array_fit, ask_members("params", "cov", "subsampling_cov", "loglik", "status", "ok")),
    "Estimate": (lambda: rs.Estimate(2.0, 1.0, 3.0), ask_members("value", "lower", "upper")),
    "Lifetimes": (lambda: units("load", "lot", count=np.arange(N) % 3 + 1), ask_lifetimes),
    "Lifetimes-weighted": (lambda: units(weight=np.linspace(1, 2, N)), ask_members("weight", "n_units")),
    "Scenario": (lambda: rs.Scenario(rs.Weibull(2, 5), N, 0.5), ask_scenario),
    "Scenario-AFT": (regression_scenario, ask_scenario),
    "Scenario-shape-by": (scenario_with_a_shape_for_each_lot, ask_scenario),
    "Scenario-modes": (lambda: rs.Scenario({"a": rs.Weibull(2, 5), "b": rs.Weibull(1, 9)}, N, 0.5), ask_scenario),
}
"""For each name, a function that makes the object and one that questions it."""


def answers(name, thing):
    _, ask = CASES[name]
    return plain(ask(thing))


class PortablePickler(pickle.Pickler):
    """Store tables and JAX arrays through public constructors, so that no version of pandas or JAX is needed."""

    def reducer_override(self, thing):
        if isinstance(thing, pd.DataFrame):
            return pd.DataFrame, (thing.to_dict("list"), thing.index)
        if isinstance(thing, pd.Index):
            return pd.Index, (thing.tolist(), None, False, thing.name)
        if isinstance(thing, jax.Array):
            return np.array, (thing.tolist(),)
        return NotImplemented


def write_archive(path):
    """Store each object that this release can make, pickle and reopen. Name the others."""
    stored = {}
    with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as archive:
        for name, (make, _) in CASES.items():
            content = io.BytesIO()
            try:
                thing = make()
                # Questions come first, since they fill the caches that a pickle may then hold.
                found = answers(name, thing)
                PortablePickler(content, protocol=4).dump(thing)
                answers(name, pickle.loads(content.getvalue()))
            except Exception as error:
                print(f"Left out {name}: {error!r}")
                continue
            stored[name] = found
            archive.writestr(f"{name}.pickle", content.getvalue())
        archive.writestr("answers.json", json.dumps(stored))


if __name__ == "__main__":
    warnings.simplefilter("ignore", rs.FitWarning)
    write_archive(sys.argv[1])
