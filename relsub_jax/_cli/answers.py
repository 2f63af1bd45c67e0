"""Answer the questions that the options ask of a fit, and print the fit with its answers, as text or as JSON.

`report` prints a fit for ``relsub fit`` and ``relsub show``. Data with no failures have no fit, and `no_failures.py`
prints lower bounds for them instead.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import click

from relsub_jax._analysis.check import Check, check
from relsub_jax._cli.forecasts import (
    FleetData,
    asks_about_fleet,
    forecast_as_asked,
    forecast_groups_as_asked,
    note_on_running_units,
)
from relsub_jax._cli.likeliest import describe_ranking, print_ranking_as_csv, ranking_as_asked, ranking_text
from relsub_jax._cli.options import Options, refuse
from relsub_jax._cli.output import print_json
from relsub_jax._model.predictor import Predictor
from relsub_jax._model.regression import AbstractRegression, predictor_of
from relsub_jax._results import summary
from relsub_jax._results.effects import effects_of, label_tests
from relsub_jax._results.extrapolation import is_extrapolation
from relsub_jax._results.group_table import B10
from relsub_jax._results.predictions import Estimate
from relsub_jax._results.single_fit import Fit
from relsub_jax._results.storage import describe_method
from relsub_jax._results.system_fit import SystemFit
from relsub_jax._runtime.progress import doing
from relsub_jax._sources.opening import Data, open_source

_MOST_CONDITIONS = 16
"""Acceleration factors are listed only if no more combinations of the stresses than this were tested."""
_NOTES_ON_BOUNDS = {
    "profile": "The bounds of the parameters and B-lives are likelihood-ratio bounds.",
    "small_sample": "The bounds of the parameters, B-lives and survival are small-sample bounds, and others Wald's.",
}
"""Each kind of confidence bounds other than Wald's, by the name of its option, has a note that is printed with it."""
_NOTES_ON_BOUNDS_OF_MODES = {
    "profile": "The bounds for all modes together are Wald's.",
    "small_sample": (
        "The bounds for all modes together are Wald's. They are not small-sample bounds, and with few failures they "
        "are too narrow."
    ),
}
"""Each mode has the bounds that were asked for, and the whole unit has one of these notes."""
_NOTE_ON_FORECAST_OF_MODE = (
    "The forecast is of failures by this mode while the others compete, so the modes' forecasts add up to the whole's."
)


class Answer(NamedTuple):
    """One prediction with its bounds, and the names that it is printed under."""

    key: str
    """The key in JSON, such as "quantiles"."""
    label: str
    """The label in text, such as "B10 life"."""
    argument: dict[str, Any]
    """What was asked, such as {"p": 0.1}. It is empty for a question that has only one answer."""
    estimate: Estimate
    age_reached: float = 0.0
    """For a life, the age at which it ends, by which it may be an extrapolation."""


def report(fit: Fit | SystemFit, options: Options, data: Data | None, fleet: FleetData | None) -> None:
    """Print a fit and the answers to the options' questions.

    `data` is None for a fit that was loaded from a file, and `fleet` is None if nothing is asked about running units.
    """
    ranking = None
    if fleet is not None and options["at_risk"] is not None:
        ranking = ranking_as_asked(fit, options, fleet, covariates_at(fit, options))
        if options["csv"]:
            print_ranking_as_csv(ranking)
            return

    # A forecast by group has a table of its own.
    undivided = None if options["by"] else fleet
    if isinstance(fit, Fit):
        content = _describe_fit(fit, options, data, _forecasts(fit, options, undivided))
    else:
        content = _describe_system(fit, options, data, undivided)

    if ranking is not None and isinstance(content, str):
        content += f"\n\n{ranking_text(ranking, options['at_risk'])}"
    elif ranking is not None and isinstance(content, dict):
        content["at_risk"] = describe_ranking(ranking, options["at_risk"])

    if fleet is not None and options["by"]:
        groups = forecast_groups_as_asked(fit, options, fleet, covariates_at(fit, options))
        content = f"{content}\n\n{groups.text()}" if isinstance(content, str) else content | groups.described()
    elif fleet is not None and isinstance(content, str):
        content += f"\n\n{summary.paragraph(note_on_running_units(fleet, options))}"

    if isinstance(content, str):
        click.echo(content)
    else:
        print_json(content)


def _describe_fit(
    fit: Fit, options: Options, data: Data | None, forecasts: list[Answer], is_mode: bool = False
) -> str | dict[str, Any]:
    """Describe one fit with its `forecasts`, as text or, with `--json`, as a dict. It may be one mode among others."""
    level = options["level"]
    bounds = _bounds_arguments(options, data)
    intervals = fit.confint(level, **bounds)
    answers = _answers(fit, options, data) + forecasts
    checked = check(fit, data) if data is not None and options["check"] else None

    if not options["json"]:
        notes = [_NOTES_ON_BOUNDS[kind] for kind in bounds]
        if forecasts and is_mode:
            notes.append(_NOTE_ON_FORECAST_OF_MODE)
        for_few = "small_sample" in bounds
        extrapolated = _extrapolated(fit, answers)
        sections = summary.sections(fit, level, intervals, _by_label(answers), notes, for_few, extrapolated)
        text = summary.as_text(sections)
        return text if checked is None else f"{text}\n\n{checked}"

    content: dict[str, Any] = {
        "distribution": summary.title(fit),
        "params": fit.params,
        "fixed": {name: value for name, value in fit._all_values.items() if name not in fit.params},
        "stderr": fit.stderr,
        "subsampling_stderr": fit.subsampling_stderr,
        "level": level,
        "confint": intervals,
        "profile": "profile" in bounds,
        "small_sample": "small_sample" in bounds,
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
        for name in ("reference", "origin", "stress", "shape_by"):
            content[name] = getattr(fit.distribution, name)
        if fit.distribution.formula is not None:
            content["formula"] = fit.distribution.formula
        content["effects"] = {name: effect._asdict() for name, effect in effects_of(fit).items()}
        content["label_tests"] = {name: test._asdict() for name, test in label_tests(fit).items()}
    content |= _by_key(answers)
    content["extrapolated"] = _extrapolated(fit, answers)
    if checked is not None:
        content["check"] = _describe_check(checked)
    return content


def _describe_system(
    system: SystemFit, options: Options, data: Data | None, fleet: FleetData | None
) -> str | dict[str, Any]:
    """Describe each failure mode and then all of them together, as text or, with `--json`, as a dict."""
    level = options["level"]
    covariates = covariates_at(system, options)
    modes: dict[Any, Any] = {}
    for mode, fit in system.modes.items():
        # A mode would refuse the part of --at that is meant for the other modes.
        own_at = {name: text for name, text in options["at"].items() if name in _all_terms(fit).columns}
        forecasts = _forecasts(system, options, fleet, mode)
        modes[mode] = _describe_fit(fit, {**options, "at": own_at}, data, forecasts, is_mode=True)

    # All modes together have only Wald's bounds.
    wald_options = {**options, "profile": None, "small_sample": None}
    answers = _answers(system, wald_options, data) + _forecasts(system, options, fleet)

    if not options["json"]:
        sections = system._sections(level, _by_label(answers), covariates, _extrapolated(system, answers))
        notes = list(sections.notes)
        notes += [_NOTES_ON_BOUNDS_OF_MODES[kind] for kind in _bounds_arguments(options, data)]
        system_text = summary.as_text(sections._replace(notes=notes))
        return "\n\n".join([*modes.values(), system_text])

    effects = system._effects(covariates) if system._has_each_covariate(covariates) else {mode: {} for mode in modes}
    return {
        "n_units": system.n_units,
        "n_failed": system.n_failed,
        "loglik": system.loglik,
        "status": system.status,
        "warnings": system.warnings,
        "modes": {str(mode): {**described, **effects[mode]} for mode, described in modes.items()},
        "level": level,
        "profile": False,
        "small_sample": False,
        "robust": all(described["robust"] for described in modes.values()),
        **_by_key(answers),
        "extrapolated": _extrapolated(system, answers),
    }


def _describe_check(checked: Check) -> dict[str, Any]:
    """Give the result of `--check` for JSON, with each table as a list of its rows."""
    return {
        "p_value": checked.p_value,
        "misfit": checked.misfit,
        "bands": checked.bands.to_dict("records"),
        "influential": checked.influential.reset_index().to_dict("records"),
    }


def _extrapolated(fit: Fit | SystemFit, answers: list[Answer]) -> list[str]:
    """Give the labels of the lives that lie far beyond the oldest unit."""
    return [answer.label for answer in answers if is_extrapolation(answer.age_reached, fit._oldest)]


def _by_label(answers: list[Answer]) -> dict[str, Estimate]:
    """Arrange the answers for a table of text."""
    return {answer.label: answer.estimate for answer in answers}


def _by_key(answers: list[Answer]) -> dict[str, Any]:
    """Arrange the answers for JSON. A question that takes an argument has a list, with an entry for each value."""
    content: dict[str, Any] = {}
    for answer in answers:
        entry = answer.argument | answer.estimate._asdict()
        if answer.argument:
            content.setdefault(answer.key, []).append(entry)
        else:
            content[answer.key] = entry
    return content


def _all_terms(fit: Fit | SystemFit) -> Predictor:
    """Gather the terms of a fit's regression, or those of all its failure modes."""
    laws = [fit.distribution] if isinstance(fit, Fit) else fit._regressions
    return Predictor(tuple(term for law in laws for term in predictor_of(law).terms))


def covariates_at(fit: Fit | SystemFit, options: Options) -> dict[str, Any] | None:
    """Read the values of `--at`, each as a label or a number. Returns None if the fit has no covariates."""
    predictor = _all_terms(fit)
    if not predictor.terms:
        refuse(options, ["at"], "needs a fit with --covariates")
        return None

    for name in options["at"]:
        if name not in predictor.columns:
            raise click.UsageError(f"--at names {name!r}, but the covariates are {', '.join(predictor.columns)}.")
    numeric = {term.column for term in predictor.numbers.values()}
    return {name: click.FLOAT(text) if name in numeric else text for name, text in options["at"].items()}


def _bounds_arguments(options: Options, data: Data | None, kinds: Iterable[str] = _NOTES_ON_BOUNDS) -> dict[str, Any]:
    """Give the keyword arguments, such as `profile=data`, for those `kinds` of bounds that the options ask for."""
    return {kind: data for kind in kinds if options.get(kind)}


def fractions_failed(options: Options) -> list[float]:
    """List the fractions whose B-lives are reported, each once."""
    return list(dict.fromkeys((B10, *options["quantile"])))


@doing("working out the predictions")
def _answers(fit: Fit | SystemFit, options: Options, data: Data | None) -> list[Answer]:
    """Work out every prediction that is to be printed, but for the forecasts, in the order of printing."""
    covariates = covariates_at(fit, options)
    columns = _all_terms(fit).columns
    lacks_a_covariate = len(covariates or ()) < len(columns)

    answers: list[Answer] = []
    if lacks_a_covariate:
        unanswerable = ["quantile", "age", "year"]
        # A forecast or a plot of modes can use a partial --at, by taking the other covariates from each unit's row.
        plots_modes = options.get("mode") and options["plot"]
        if not (asks_about_fleet(options) or plots_modes):
            unanswerable.append("at")
        needed = " ".join(f"--at {name}=VALUE" for name in columns)
        refuse(options, unanswerable, f"needs {needed}")
    else:
        answers += _lives(fit, options, data, covariates)
        answers += _at_ages(fit, options, data, covariates)
        if isinstance(fit, Fit) and data is not None and covariates is not None:
            answers += _acceleration_factors(fit, data, covariates, options["level"])
    return answers


def _lives(
    fit: Fit | SystemFit, options: Options, data: Data | None, covariates: dict[str, Any] | None
) -> list[Answer]:
    """Predict the mean time to failure and the B-lives."""
    level = options["level"]
    bounds = _bounds_arguments(options, data)
    mttf = fit.mttf(level=level, covariates=covariates)
    answers = [Answer("mttf", "MTTF", {}, mttf, age_reached=mttf.value)]
    for p in fractions_failed(options):
        life = fit.quantile(p, level=level, covariates=covariates, **bounds)
        answers.append(Answer("quantiles", f"B{100 * p:g} life", {"p": p}, life, age_reached=life.value))
    return answers


def _at_ages(
    fit: Fit | SystemFit, options: Options, data: Data | None, covariates: dict[str, Any] | None
) -> list[Answer]:
    """Predict survival, hazard and remaining life at each `--age`, and with `--year` the annualised failure rate."""
    level = options["level"]
    survival_bounds = _bounds_arguments(options, data, ["small_sample"])
    answers = []
    for t in options["age"]:
        survival = fit.survival(t, level=level, covariates=covariates, **survival_bounds)
        hazard = fit.hazard(t, level=level, covariates=covariates)
        remaining = fit.mean_remaining_life(t, level=level, covariates=covariates)
        answers.append(Answer("survival", f"survival to {t:g}", {"t": t}, survival))
        answers.append(Answer("hazard", f"hazard at {t:g}", {"t": t}, hazard))
        label = f"mean remaining life at {t:g}"
        answers.append(Answer("mean_remaining_life", label, {"t": t}, remaining, age_reached=t + remaining.value))

    if options["year"] is not None:
        # Without --age, the rate is that of a new unit's first year.
        for t in options["age"] or (0.0,):
            rate = fit.afr(t, year=options["year"], level=level, covariates=covariates)
            answers.append(Answer("afr", f"AFR from {t:g}", {"t": t}, rate))
    return answers


def _acceleration_factors(fit: Fit, data: Data, use: dict[str, Any], level: float) -> list[Answer]:
    """Give the acceleration factor of each tested combination of the stresses, relative to the use condition."""
    law = fit.distribution
    if not isinstance(law, AbstractRegression) or not law.stress:
        return []
    # A digest has one cell for each combination of its covariates that occurs in the data.
    digest = open_source(data, "stresses").digest(list(law.stress))
    if digest is None or len(digest._cells.values) > _MOST_CONDITIONS:
        return []

    answers = []
    for cell in digest._cells.values:
        tested = {name: float(value) for name, value in zip(law.stress, cell, strict=True)}
        condition = ", ".join(f"{name} = {value:g}" for name, value in tested.items())
        factor = fit.acceleration_factor(use | tested, use, level=level)
        answers.append(Answer("acceleration_factors", f"acceleration at {condition}", {"stress": tested}, factor))
    return answers


@doing("forecasting")
def _forecasts(fit: Fit | SystemFit, options: Options, fleet: FleetData | None, mode: Any = None) -> list[Answer]:
    """Predict the running units' failures, by any mode or by this one, within each horizon of `--forecast`."""
    if fleet is None or not options["forecast"]:
        return []
    total = forecast_as_asked(fit, options, fleet, covariates_at(fit, options), mode).total()
    answers = []
    for horizon, *count in zip(options["forecast"], total.expected, total.lower, total.upper, strict=True):
        asked = {"horizon": horizon, "n_running": total.n_running}
        answers.append(Answer("forecast", f"failures in the next {horizon:g}", asked, Estimate(*count)))
    return answers


def reading_of(data: Data) -> str | None:
    """Give the line that says which column had which role. Returns None for data that were not read from a table."""
    return getattr(data, "_reading", None)
