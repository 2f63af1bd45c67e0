"""Answer the questions that the options ask of a fit."""

from collections.abc import Iterable
from typing import Any

import click

from relsub_jax._analysis.check import Check, check
from relsub_jax._analysis.forecast import forecast
from relsub_jax._cli.options import Options, refuse
from relsub_jax._cli.output import print_json
from relsub_jax._distributions.regression import AbstractRegression
from relsub_jax._progress import doing
from relsub_jax._results import summary
from relsub_jax._results.bounds import Estimate
from relsub_jax._results.fit import Fit
from relsub_jax._results.storage import describe_method
from relsub_jax._sources.opening import Data

Answer = tuple[str, str, dict[str, float], Estimate]
"""Its key in JSON, its label in text, the argument that it answers, and the estimate."""

_ABOUT_BOUNDS = {
    "profile": "The bounds of the parameters and B-lives are likelihood-ratio bounds.",
    "small_sample": "The bounds of the parameters, B-lives and survival are small-sample bounds, and others Wald's.",
}


def covariates_at(fit: Fit, options: Options) -> dict[str, Any] | None:
    law = fit.distribution
    if not isinstance(law, AbstractRegression):
        refuse(options, ["at"], "needs a fit with --covariates")
        return None
    levels = dict(law._coding)
    if unknown := [name for name in options["at"] if name not in levels]:
        raise click.UsageError(f"--at names {unknown[0]!r}, but the covariates are {', '.join(levels)}.")
    return {name: text if levels[name] else click.FLOAT(text) for name, text in options["at"].items()}


def _bounds(options: Options, data: Data | None, kinds: Iterable[str] = _ABOUT_BOUNDS) -> dict[str, Any]:
    """The arguments that ask for bounds other than Wald's."""
    return {kind: data for kind in kinds if options.get(kind)}


@doing("working out the predictions")
def _answers(fit: Fit, options: Options, data: Data | None) -> list[Answer]:
    covariates, level, answers = covariates_at(fit, options), options["level"], list[Answer]()
    law, common = fit.distribution, {"level": level, "covariates": covariates}
    if isinstance(law, AbstractRegression) and len(covariates or ()) < len(law._coding):
        needed = " ".join(f"--at {name}=VALUE" for name, _ in law._coding)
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
    if data is not None and (horizons := options["forecast"]):
        counts = forecast(fit, data, horizons, overdispersed=options["overdispersed"], **common)
        for horizon, *ends in zip(horizons, *counts, strict=True):
            answers.append(("forecast", f"failures in the next {horizon:g}", {"horizon": horizon}, Estimate(*ends)))
    return answers


def report(fit: Fit, options: Options, data: Data | None) -> None:
    level, bounds = options["level"], _bounds(options, data)
    intervals, answers = fit.confint(level, **bounds), _answers(fit, options, data)
    checked = check(fit, data) if data is not None and options["check"] else None
    if not options["json"]:
        lives, notes = {label: estimate for _, label, _, estimate in answers}, [_ABOUT_BOUNDS[kind] for kind in bounds]
        click.echo(summary.as_text(summary.sections(fit, level, intervals, lives, notes, "small_sample" in bounds)))
        click.echo("" if checked is None else f"\n{checked}\n", nl=False)
        return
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
        content |= {"reference": fit.distribution.reference, "origin": fit.distribution.origin}
    for key, _, argument, estimate in answers:
        entry = argument | estimate._asdict()
        content[key] = [*content.get(key, ()), entry] if argument else entry
    print_json(content if checked is None else content | {"check": _described(checked)})


def _described(checked: Check) -> dict[str, Any]:
    tables = {"bands": checked.bands, "influential": checked.influential.reset_index()}
    return {"p_value": checked.p_value, "misfit": checked.misfit} | {k: v.to_dict("records") for k, v in tables.items()}
