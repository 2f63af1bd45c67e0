"""Groups of options that the commands share, and the objects that they spell."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import click

from relsub_jax._data.files.layouts import LAYOUTS
from relsub_jax._data.files.request import ROLES, SECONDS, Request
from relsub_jax._data.read import read
from relsub_jax._data.scan import scan
from relsub_jax._estimators.methods import METHODS, Method
from relsub_jax._families.catalogue import FAMILIES
from relsub_jax._model.regression import AFT, PH, Distribution
from relsub_jax._model.stress_laws import STRESS_LAWS
from relsub_jax._sources.opening import Data

F = TypeVar("F", bound=Callable[..., Any])
Options = Mapping[str, Any]

_METHODS = {method.__name__.lower(): method for method in METHODS}
_METHOD_OPTIONS = ("r", "r0", "xi", "criterion", "pilot", "control_variate", "tolerance")


def _group(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _split_pairs(_: click.Context, option: click.Parameter, texts: Iterable[str]) -> list[tuple[str, str]]:
    pairs = [text.partition("=") for text in texts]
    for name, sign, _value in pairs:
        if not (name and sign):
            raise click.BadParameter(f"{name + sign + _value!r} is not of the form {option.metavar}.")
    return [(name.strip(), value) for name, _, value in pairs]


def _as_mapping(context: click.Context, option: click.Parameter, texts: Iterable[str]) -> dict[str, str]:
    pairs = _split_pairs(context, option, texts)
    if len(dict(pairs)) < len(pairs):
        raise click.BadParameter("A name is given twice.")
    return dict(pairs)


def _as_numbers(context: click.Context, option: click.Parameter, texts: Iterable[str]) -> dict[str, float]:
    return {name: click.FLOAT(text, option, context) for name, text in _as_mapping(context, option, texts).items()}


def _as_names(_: click.Context, __: click.Parameter, texts: Iterable[str]) -> list[str]:
    return [name.strip() for text in texts for name in text.split(",")]


def _pairs(flag: str, metavar: str, callback: Any, text: str) -> Any:
    return click.option(flag, multiple=True, metavar=metavar, callback=callback, help=text)


def _column(flag: str, text: str) -> Any:
    return click.option(flag, metavar="COL", help=text)


def _choice(names: Iterable[str]) -> click.Choice:
    return click.Choice(list(names), case_sensitive=False)


data_options = _group(
    click.argument("source", nargs=-1, required=True, metavar="FILE..."),
    _column("--time", "Age at failure or at last sight."),
    _column("--failed", "Flag that is 1 for a failure."),
    _column("--censored", "Flag that is 1 for a running unit."),
    click.option("--all-failed", is_flag=True, help="In place of a flag, if no unit is still running."),
    _column("--entry", "Age when observation began."),
    _column("--count", "Number of identical units in a row."),
    _column("--weight", "Sampling weight: the units that a sampled one stands for."),
    _column("--truncated-at", "If only failed units are listed: the greatest age at which each would have been."),
    _column("--lower", "For inspections: last age seen running."),
    _column("--upper", "For inspections: first age seen failed; blank for a running unit."),
    _column("--start-date", "Date of entering service."),
    _column("--end-date", "Date of failure or of last sight."),
    click.option("--entry-date", metavar="COL|DATE", help="Date when observation began."),
    click.option("--as-of", metavar="DATE", help="Date of a register: a unit with no end date was running then."),
    click.option("--layout", type=_choice(LAYOUTS), help="For a table that has no row for each unit."),
    click.option("--unit", type=_choice(SECONDS), help="Unit of ages that come from dates.  [default: days]"),
    _pairs("--where", "COL=VALUE", _split_pairs, "Keep matching rows. Repeat it for more values or columns."),
    _pairs("--covariates", "COL,...", _as_names, "Covariates of a regression."),
    _pairs("--categorical", "COL,...", _as_names, "Covariates that are labels, whatever they hold."),
    click.option("--drop-invalid", is_flag=True, help="Leave out invalid rows, and say how many."),
    click.option("--flag-words", metavar="FAILED/RUNNING", help="The words in the --failed column, such as F/S."),
    click.option("--decimal", type=click.Choice([".", ","]), help="Decimal mark."),
    click.option("--date-format", metavar="FORMAT", help="Form of dates, such as %d/%m/%Y."),
    click.option("--delimiter", metavar="CHAR", help="Separator of cells."),
    click.option("--encoding", metavar="NAME", help="Encoding of text files."),
    click.option("--sheet", metavar="NAME", help="Sheet of a workbook."),
    click.option("--scan", is_flag=True, help="Stream the files on each pass, instead of holding them in memory."),
)

model_options = _group(
    _pairs("--fix", "NAME=VALUE", _as_numbers, "Hold a parameter or coefficient fixed."),
    click.option("--link", type=_choice(["aft", "ph"]), help="How covariates act.  [default: aft]"),
    _pairs("--stress", "COL=LAW", _as_mapping, f"A covariate that is a stress: {', '.join(STRESS_LAWS)}."),
    _column("--shape-by", "A covariate whose every level has its own shape."),
    _pairs("--reference", "COL=LEVEL", _as_mapping, "Reference level of a covariate.  [default: the first]"),
    _pairs("--origin", "COL=VALUE", _as_numbers, "Value of a covariate at which the baseline holds.  [default: 0]"),
)

method_options = _group(
    click.option("--dist", type=_choice(FAMILIES), default="weibull", show_default=True, help="Family to fit."),
    click.option("--method", type=_choice(_METHODS), default="auto", show_default=True, help="How to fit it."),
    click.option("--r", type=int, metavar="N", help="Size of the subsample, for uniform, rds and rdcs."),
    click.option("--r0", type=int, metavar="N", help="Size of the pilot.  [default: 400]"),
    click.option("--xi", type=float, help="Share of uniform draws.  [default: 0.1]"),
    click.option("--criterion", type=_choice(["L", "A", "invariant"]), help="Norm of the score.  [default: L]"),
    click.option("--pilot", type=_choice(["stratified", "uniform"]), help="Kind of pilot.  [default: stratified]"),
    click.option("--control-variate", is_flag=True, default=None, help="Correct by the exact gradient at the pilot."),
    click.option("--tolerance", type=float, help="For auto: error allowed, in standard errors.  [default: 0.1]"),
    click.option("--seed", type=int, default=0, show_default=True, metavar="N", help="Seed of the subsample."),
    _pairs("--start", "NAME=VALUE", _as_numbers, "Starting value of a parameter."),
)

question_options = _group(
    click.option("--level", type=float, default=0.95, show_default=True, help="Confidence of the bounds."),
    click.option("--quantile", type=float, multiple=True, metavar="P", help="Age by which this fraction has failed."),
    click.option("--age", type=float, multiple=True, metavar="T", help="Survival, hazard and remaining life at T."),
    click.option("--year", type=float, metavar="T", help="A year in the data's unit: adds annualised failure rates."),
    _pairs("--at", "COL=VALUE", _as_mapping, "Value of a covariate for these predictions."),
    click.option("--plot", type=click.Path(path_type=Path), metavar="FILE", help="Write plots: .png, .svg or .pdf."),
)

json_option = click.option("--json", is_flag=True, help="Print JSON.")
csv_option = click.option("--csv", is_flag=True, help="Print the table as CSV.")


def refuse(options: Options, names: Iterable[str], reason: str) -> None:
    """No option is ignored in silence."""
    for name in names:
        if options[name] is not None and options[name] is not False and options[name] not in ((), {}):
            raise click.UsageError(f"--{name.replace('_', '-')} {reason}.")


def load_data(options: Options, *labels: str | None) -> Data:
    """`labels` are further columns to read, where they are not None."""
    arguments = {field.name: options[field.name] for field in dataclasses.fields(Request)}
    where: dict[str, list[str]] = {}
    for name, value in options["where"]:
        where.setdefault(name, []).append(value)
    arguments |= {"source": list(options["source"]), "where": where}
    arguments["categorical"] = [*options["categorical"], *filter(None, labels)]
    arguments["covariates"] = covariates_of(options)
    if not any(options[name] for name in (*ROLES, "layout")):
        from relsub_jax._cli.preview import single_column

        arguments |= {"time": single_column(options), "all_failed": True}
    return (scan if options["scan"] else read)(**arguments)


def covariates_of(options: Options) -> list[str]:
    """A stress, and what sets the shape, need not be named twice."""
    return list(dict.fromkeys([*options["covariates"], *options["stress"], *filter(None, [options["shape_by"]])]))


def build_distribution(name: str, options: Options, fixed: Mapping[str, float]) -> Distribution:
    family = FAMILIES[name]
    names = family()._family.names
    baseline = family(**{key: value for key, value in fixed.items() if key in names})
    others = {key: value for key, value in fixed.items() if key not in names}
    if covariates_of(options) or options["categorical"]:
        link = PH if options["link"] == "ph" else AFT
        return link(baseline, others, **{key: options[key] for key in ("reference", "origin", "stress", "shape_by")})
    refuse(options, ("link", "reference", "origin"), "needs --covariates")
    if others:
        raise click.UsageError(f"--fix names {next(iter(others))!r}, but {name} has only {', '.join(names)}.")
    return baseline


def build_method(options: Options) -> Method:
    method = _METHODS[options["method"]]
    takes = [field.name for field in dataclasses.fields(method)]
    refuse(options, (n for n in _METHOD_OPTIONS if n not in takes), f"does not apply to --method {options['method']}")
    if "r" in takes and options["r"] is None:
        raise click.UsageError(f"--method {options['method']} needs --r, the size of the subsample.")
    return method(**{name: options[name] for name in takes if options[name] is not None})
