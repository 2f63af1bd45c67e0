"""Answer the questions that the options ask of a fit."""

from collections.abc import Iterable
from typing import Any

import click

from relsub_jax._analysis.check import Check, check
from relsub_jax._analysis.forecast import forecast
from relsub_jax._analysis.weibayes import weibayes
from relsub_jax._cli.options import Options, refuse
from relsub_jax._cli.output import print_json
from relsub_jax._families.exponential import Exponential
from relsub_jax._families.weibull import Weibull
from relsub_jax._model.regression import AbstractRegression, Distribution
from relsub_jax._results import summary
from relsub_jax._results.predictions import Estimate
from relsub_jax._results.single_fit import Fit
from relsub_jax._results.storage import describe_method
from relsub_jax._results.system_fit import SystemFit
from relsub_jax._runtime.progress import doing
from relsub_jax._sources.opening import Data, open_source

Answer = tuple[str, str, dict[str, Any], Estimate]
"""Its key in JSON, its label in text, the argument that it answers, and the estimate."""

_MOST_CONDITIONS = 16
_ABOUT_BOUNDS = {
    "profile": "The bounds of the parameters and B-lives are likelihood-ratio bounds.",
    "small_sample": "The bounds of the parameters, B-lives and survival are small-sample bounds, and others Wald's.",
}


def _regression(fit: Fit | SystemFit) -> AbstractRegression | None:
    law = fit.distribution if isinstance(fit, Fit) else next(iter(fit._regressions), None)
    return law if isinstance(law, AbstractRegression) else None


def covariates_at(fit: Fit | SystemFit, options: Options) -> dict[str, Any] | None:
    if (law := _regression(fit)) is None:
        refuse(options, ["at"], "needs a fit with --covariates")
        return None
    levels = {column: column in law._predictor.reference for column in law._predictor.columns}
    if unknown := [name for name in options["at"] if name not in levels]:
        raise click.UsageError(f"--at names {unknown[0]!r}, but the covariates are {', '.join(levels)}.")
    return {name: text if levels[name] else click.FLOAT(text) for name, text in options["at"].items()}


def _bounds(options: Options, data: Data | None, kinds: Iterable[str] = _ABOUT_BOUNDS) -> dict[str, Any]:
    """The arguments that ask for bounds other than Wald's."""
    return {kind: data for kind in kinds if options.get(kind)}


@doing("working out the predictions")
def _answers(fit: Fit | SystemFit, options: Options, data: Data | None) -> list[Answer]:
    covariates, level, answers = covariates_at(fit, options), options["level"], list[Answer]()
    law, common = _regression(fit), {"level": level, "covariates": covariates}
    if law is not None and len(covariates or ()) < len(law._predictor.columns):
        needed = " ".join(f"--at {name}=VALUE" for name in law._predictor.columns)
        refuse(options, ["quantile", "age", "year", *([] if options.get("forecast") else ["at"])], f"needs {needed}")
    else:
        answers.append(("mttf", "MTTF", {}, fit.mttf(**common)))
        for p in dict.fromkeys((0.1, *options["quantile"])):
            answers.append(
                ("quantiles", f"B{100 * p:g} life", {"p": p}, fit.quantile(p, **_bounds(options, data), **common))
            )
        for t in options["age"]:
            answers.append(
                (
                    "survival",
                    f"survival to {t:g}",
                    {"t": t},
                    fit.survival(t, **_bounds(options, data, ["small_sample"]), **common),
                )
            )
            answers.append(("hazard", f"hazard at {t:g}", {"t": t}, fit.hazard(t, **common)))
            remaining = fit.mean_remaining_life(t, **common)
            answers.append(("mean_remaining_life", f"mean remaining life at {t:g}", {"t": t}, remaining))
        for t in () if options["year"] is None else options["age"] or (0.0,):
            answers.append(("afr", f"AFR from {t:g}", {"t": t}, fit.afr(t, year=options["year"], **common)))
        if isinstance(fit, Fit) and data is not None and covariates is not None:
            answers += _accelerations(fit, data, covariates, level)
    if data is not None and (horizons := options["forecast"]):
        counts = forecast(fit, data, horizons, overdispersed=options["overdispersed"], **common)
        for horizon, *ends in zip(horizons, *counts, strict=True):
            answers.append(("forecast", f"failures in the next {horizon:g}", {"horizon": horizon}, Estimate(*ends)))
    return answers


def _accelerations(fit: Fit, data: Data, use: dict[str, Any], level: float) -> list[Answer]:
    """From each tested combination of the stresses to the use condition, unless there are many."""
    if not isinstance(law := fit.distribution, AbstractRegression):
        return []
    digest = open_source(data, "stresses").digest(list(law.stress)) if law.stress else None
    cells = [] if digest is None or len(digest._cells.values) > _MOST_CONDITIONS else digest._cells.values
    answers = list[Answer]()
    for tested in (dict(zip(law.stress, map(float, cell), strict=True)) for cell in cells):
        label = "acceleration at " + ", ".join(f"{name} = {value:g}" for name, value in tested.items())
        factor = fit.acceleration_factor(use | tested, use, level=level)
        answers.append(("acceleration_factors", label, {"stress": tested}, factor))
    return answers


def report(fit: Fit | SystemFit, options: Options, data: Data | None) -> None:
    found = _of_fit(fit, options, data) if isinstance(fit, Fit) else _of_system(fit, options, data)
    click.echo(found) if isinstance(found, str) else print_json(found)


def _of_fit(fit: Fit, options: Options, data: Data | None) -> str | dict[str, Any]:
    """Text, or the content of JSON."""
    level, bounds = options["level"], _bounds(options, data)
    intervals, answers = fit.confint(level, **bounds), _answers(fit, options, data)
    checked = check(fit, data) if data is not None and options["check"] else None
    if not options["json"]:
        lives, notes = {label: estimate for _, label, _, estimate in answers}, [_ABOUT_BOUNDS[kind] for kind in bounds]
        text = summary.as_text(summary.sections(fit, level, intervals, lives, notes, "small_sample" in bounds))
        return text if checked is None else f"{text}\n\n{checked}"
    content: dict[str, Any] = {
        "distribution": summary.title(fit),
        "params": fit.params,
        "fixed": {name: value for name, value in fit._all_values.items() if name not in fit.params},
        "stderr": fit.stderr,
        "subsampling_stderr": fit.subsampling_stderr,
        "level": level,
        "confint": intervals,
        **{kind: kind in bounds for kind in _ABOUT_BOUNDS},
        "robust": fit._design_effect is not None,
        "loglik": fit.loglik,
        "exact": fit._exact,
        "n_units": fit.n_units,
        "n_failed": fit.n_failed,
        "method": describe_method(fit.method),
        "status": fit.status,
        "other_maxima": [maximum._asdict() for maximum in fit.other_maxima],
        "warnings": fit.warnings,
    }
    if isinstance(fit.distribution, AbstractRegression):
        content |= {name: getattr(fit.distribution, name) for name in ("reference", "origin", "stress", "shape_by")}
    return content | _keyed(answers) | ({} if checked is None else {"check": _described(checked)})


def _of_system(system: SystemFit, options: Options, data: Data | None) -> str | dict[str, Any]:
    """The options for other bounds than Wald's apply to the modes alone."""
    level, covariates, modes = options["level"], covariates_at(system, options), {}
    for mode, fit in system.modes.items():
        modes[mode] = _of_fit(fit, {**options, "at": options["at"] if _regression(fit) else {}}, data)
    answers = _answers(system, {**options, **dict.fromkeys(_ABOUT_BOUNDS)}, data)
    if not options["json"]:
        whole = system._sections(level, {label: estimate for _, label, _, estimate in answers}, covariates)
        notes = [*whole.notes, *["The bounds for all modes together are Wald's."] * bool(_bounds(options, data))]
        return "\n\n".join([*map(str, modes.values()), summary.as_text(whole._replace(notes=notes))])
    effects = system._effects(covariates) if answers else {mode: {} for mode in modes}
    content = {name: getattr(system, name) for name in ("n_units", "n_failed", "loglik", "status", "warnings")}
    content["modes"] = {str(mode): {**own, **effects[mode]} for mode, own in modes.items()}  # type: ignore[dict-item]
    return content | {"level": level} | _keyed(answers)


def _keyed(answers: list[Answer]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, _, argument, estimate in answers:
        entry = argument | estimate._asdict()
        content[key] = [*content.get(key, ()), entry] if argument else entry
    return content


def _described(checked: Check) -> dict[str, Any]:
    tables = {"bands": checked.bands, "influential": checked.influential.reset_index()}
    return {"p_value": checked.p_value, "misfit": checked.misfit} | {k: v.to_dict("records") for k, v in tables.items()}


# What ``relsub fit`` prints for data with no failures: lower bounds at an assumed shape.

_NEED_A_FIT = ("plot", "save", "profile", "small_sample", "check", "forecast", "robust", "cluster", "year", "at")


def assumed_shape(distribution: Distribution) -> float | None:
    """If the distribution is a Weibull of which only the scale is unknown."""
    if isinstance(distribution, Weibull) and distribution.scale is None:
        return distribution.shape
    return 1.0 if isinstance(distribution, Exponential) and distribution.rate is None else None


def report_bounds(data: Data, n_units: int, shape: float, options: Options) -> None:
    refuse(options, _NEED_A_FIT, "needs a fit, and with no failures there is only a bound")
    law, level = weibayes(data, shape, level=options["level"]), options["level"]
    lives = {p: law.quantile(p) for p in dict.fromkeys((0.1, *options["quantile"]))}
    survival = {t: law.survival(t) for t in options["age"]}
    if options["json"]:
        content = {"distribution": "Weibull", "status": "no failures", "n_units": n_units, "n_failed": 0}
        content |= {"fixed": {"shape": shape}, "level": level, "bound": "one-sided lower"}
        content |= {"scale": {"lower": law.scale}, "mttf": {"lower": law.mean()}}
        content["quantiles"] = [{"p": p, "lower": age} for p, age in lives.items()]
        print_json(content | {"survival": [{"t": t, "lower": share} for t, share in survival.items()]})
        return
    bounds: dict[str, Any] = {"scale": law.scale, "MTTF": law.mean()} | {
        f"B{100 * p:g} life": age for p, age in lives.items()
    }
    bounds |= {f"survival to {t:g}": share for t, share in survival.items()}
    table = [
        ["", f"{100 * level:g}% one-sided lower bound"],
        *([name, summary.number(v)] for name, v in bounds.items()),
    ]
    head = [f"None of the {n_units:,} units has failed, so there is no estimate, only a bound (Weibayes)."]
    note = f"It assumes a Weibull with shape {shape:g}, and is only as good as that assumption."
    click.echo(summary.as_text(summary.Sections(head, [table], [note])))
