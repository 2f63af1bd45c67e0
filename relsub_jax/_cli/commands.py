"""``relsub fit``, ``relsub compare`` and ``relsub show``."""

from pathlib import Path
from typing import Any

import click

from relsub_jax._analysis.compare import COLUMNS, ranking
from relsub_jax._analysis.failure_modes import fit_modes
from relsub_jax._analysis.groups import fit_groups
from relsub_jax._cli import options as shared
from relsub_jax._cli.answers import assumed_shape, covariates_at, report, report_bounds
from relsub_jax._cli.compiling import compiling_meanwhile
from relsub_jax._cli.output import print_table
from relsub_jax._families.catalogue import COMPARED, FAMILIES
from relsub_jax._fitting.fit import fit as fit_data
from relsub_jax._model.regression import Distribution
from relsub_jax._plots.sheet import check_plot_path, write_sheet
from relsub_jax._results.loading import load
from relsub_jax._results.predictions import critical_z
from relsub_jax._results.single_fit import Fit
from relsub_jax._results.system_fit import SystemFit
from relsub_jax._runtime.errors import FitError
from relsub_jax._sources.opening import Data, open_source

_FROM_THE_DATA = ("profile", "small_sample", "check", "forecast", "robust", "cluster")
_ONE_FIT_ONLY = ("start", "quantile", "age", "year", "at", "plot", "save", "mode", *_FROM_THE_DATA)


def _check_outputs(options: shared.Options, sources: tuple[Any, ...]) -> None:
    """Refuse before the work is done, not after."""
    if options["json"] and options.get("csv"):
        raise click.UsageError("Give only one of --json and --csv.")
    paths = [path for name in ("plot", "save") if (path := options.get(name))]
    for path in paths:
        if not path.expanduser().resolve().parent.is_dir():
            raise click.UsageError(f"Cannot write {path}: its folder does not exist.")
        if any(Path(other).resolve() == path.resolve() for other in (*sources, *paths) if other is not path):
            raise click.UsageError(f"{path} is named twice, and would be overwritten. Give the output another name.")
    if options.get("plot"):
        check_plot_path(options["plot"])


def _load(options: shared.Options, distributions: list[Distribution], *labels: str | None) -> Data:
    # The catalogue ends with the families that take longest to compile.
    with compiling_meanwhile(distributions[::-1], options["upper"] is not None, summary="level" in options):
        return shared.load_data(options, *labels)


def _present(result: Fit | SystemFit, options: shared.Options, data: Data | None) -> None:
    report(result, options, data)
    if options["plot"]:
        write_sheet(result, data, options["plot"], options["level"], covariates_at(result, options) or None)


@click.command()
@shared.data_options
@shared.method_options
@shared.model_options
@shared.question_options
@click.option("--profile", is_flag=True, help="Likelihood-ratio bounds for parameters and B-lives.")
@click.option("--small-sample", is_flag=True, help="Bounds that hold with few failures.")
@click.option("--robust", is_flag=True, help="Sandwich errors, which hold if the family is wrong.")
@click.option("--cluster", metavar="COL", help="Sandwich errors, for rows that are alike within each value of COL.")
@click.option("--check", is_flag=True, help="Test the family against the data, and list the most influential rows.")
@click.option(
    "--forecast",
    type=float,
    multiple=True,
    metavar="T",
    help="Failures in a further time T, if every censored unit runs on.",
)
@click.option("--overdispersed", is_flag=True, help="Widen the forecast by the misfit that the data show.")
@click.option("--by", metavar="COL", help="Fit each group, and print a table.")
@click.option("--mode", metavar="COL", help="Fit each failure mode that COL names, and all of them together.")
@click.option("--save", type=click.Path(path_type=Path), metavar="FILE", help="Save the fit, for `relsub show`.")
@shared.json_option
@shared.csv_option
def fit(**options: Any) -> None:
    """Fit a distribution to files.

    FILE is CSV, TSV, Parquet or a spreadsheet, also packed, in a folder or as a pattern. With no columns named, it
    shows the file and suggests a command. A column may be given by its number, from 1.

    \b
    relsub fit drives.csv --time exit_hours --failed failed --entry entry_hours
    """
    distribution = shared.build_distribution(options["dist"], options, options["fix"])
    settings = {"method": shared.build_method(options), "seed": options["seed"]}
    _check_fit_options(options)
    by, mode = options["by"], options["mode"]
    data = _load(options, [distribution], by, mode, options["cluster"])
    if by is not None:
        table = fit_groups(data, distribution, by=by, level=options["level"], **settings)
        print_table(by, list(table.columns), table.to_dict("index"), options["json"], options["csv"])
        return
    result = (
        fit_modes(data, distribution, by=mode, **settings) if mode else _fit_one(data, distribution, options, settings)
    )
    if result is not None:
        if options["save"]:
            result.save(options["save"])
        _present(result, options, data)


def _check_fit_options(options: shared.Options) -> None:
    critical_z(options["level"])
    _check_outputs(options, options["source"])
    if options["by"] is not None:
        shared.refuse(options, _ONE_FIT_ONLY, "is for one fit: use --where instead of --by")
    else:
        shared.refuse(options, ["csv"], "prints the table of --by. For one fit, use --json")
    if options["mode"] is not None:
        shared.refuse(options, ["start", "robust", "cluster"], "does not go with --mode")
    if not options["forecast"]:
        shared.refuse(options, ["overdispersed"], "needs --forecast")
    for role in ("cluster", "mode"):
        if options[role] in (*shared.covariates_of(options), *options["categorical"]):
            raise click.UsageError(f"{options[role]!r} is both a covariate and the {role}. Name it as only one.")


def _fit_one(data: Data, distribution: Distribution, options: shared.Options, settings: shared.Options) -> Fit | None:
    """None if nothing has failed, and a bound was printed instead."""
    robust = {name: options[name] for name in ("robust", "cluster")}
    try:
        return fit_data(data, distribution, start=options["start"] or None, **robust, **settings)
    except FitError:
        n_units, n_failed = open_source(data, "count").sampled
        if n_failed or (shape := assumed_shape(distribution)) is None:
            raise
    report_bounds(data, n_units, shape, options)
    return None


@click.command()
@shared.data_options
@click.option(
    "--dist",
    type=click.Choice(list(FAMILIES), case_sensitive=False),
    multiple=True,
    help="A family to compare; may be repeated.  [default: the first seven]",
)
@shared.model_options
@shared.json_option
@shared.csv_option
def compare(**options: Any) -> None:
    """Rank families by AIC and BIC.

    A parameter named in --fix is held in each family that has it.
    """
    _check_outputs(options, options["source"])
    own = {name: FAMILIES[name]()._family.names for name in options["dist"] or COMPARED}
    known = {parameter for names in own.values() for parameter in names}
    distributions = [
        shared.build_distribution(
            name, options, {k: v for k, v in options["fix"].items() if k in names or k not in known}
        )
        for name, names in own.items()
    ]
    rows = ranking(_load(options, distributions), distributions)
    print_table("distribution", COLUMNS, rows, options["json"], options["csv"])


@click.command()
@click.argument("path", metavar="FILE")
@shared.question_options
@shared.json_option
def show(**options: Any) -> None:
    """Print a saved fit, and predict from it."""
    _check_outputs(options, (options["path"],))
    result = load(options["path"])
    for message in result.warnings:
        click.echo(f"Warning: {message}", err=True)
    _present(result, options, None)
