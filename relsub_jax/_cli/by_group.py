"""What ``relsub fit --by COL`` does: fit each group, and print the table."""

from relsub_jax._analysis.groups import fit_groups
from relsub_jax._cli.answers import reading_of
from relsub_jax._cli.options import Options, refuse
from relsub_jax._cli.output import print_table
from relsub_jax._estimators.methods import Method
from relsub_jax._model.regression import Distribution
from relsub_jax._sources.opening import Data

_ONE_FIT_ONLY = ("start", "quantile", "age", "year", "at", "plot", "save", "mode", "profile", "check", "forecast")
"""These options have no meaning for the table of fits that `--by` prints."""


def check_group_options(options: Options) -> None:
    """Refuse the options that do not go with `--by`, before any work."""
    refuse(options, _ONE_FIT_ONLY, "is for one fit: use --where instead of --by")


def report_groups(data: Data, distribution: Distribution, method: Method, options: Options) -> None:
    """Fit each group, and print the table."""
    by = options["by"]
    about_bounds = {name: options[name] for name in ("level", "robust", "cluster", "small_sample")}
    table = fit_groups(data, distribution, by=by, method=method, seed=options["seed"], **about_bounds)
    print_table(by, list(table.columns), table.to_dict("index"), options["json"], options["csv"], reading_of(data))
