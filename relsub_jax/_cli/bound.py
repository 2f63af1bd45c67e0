"""What ``relsub fit`` prints for data with no failures: lower bounds at an assumed shape."""

from typing import Any

import click

from relsub_jax._analysis.weibayes import weibayes
from relsub_jax._cli.options import Options, refuse
from relsub_jax._cli.output import print_json
from relsub_jax._distributions.families import Exponential, Weibull
from relsub_jax._distributions.regression import Distribution
from relsub_jax._results import summary
from relsub_jax._sources.opening import Data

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
