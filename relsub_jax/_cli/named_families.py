"""Turn the options `--dist`, `--knots` and `--breaks` into families."""

from collections.abc import Iterable, Mapping
from typing import Any

import click

from relsub_jax._families.base import AbstractDistribution
from relsub_jax._families.catalogue import FAMILIES
from relsub_jax._families.parameters import check_value

_KNOT_OPTIONS = {"spline": "knots", "piecewise": "breaks"}
"""For each family that takes an argument other than its parameters, the option that gives it."""


def as_breaks(context: click.Context, option: click.Parameter, texts: Iterable[str]) -> tuple[list[float], ...]:
    """Read each use of an option as ages that are separated by commas."""
    return tuple([click.FLOAT(age, option, context) for age in text.split(",")] for text in texts)


def as_knots(context: click.Context, option: click.Parameter, texts: Iterable[str]) -> tuple[int | list[float], ...]:
    """Read each use of an option as one whole number, or else as ages that are separated by commas."""
    lists = as_breaks(context, option, texts)
    return tuple(int(ages[0]) if len(ages) == 1 and ages[0].is_integer() else ages for ages in lists)


def families_named(names: Iterable[str], options: Mapping[str, Any]) -> list[AbstractDistribution]:
    """Make the families with these names. There is a spline for each `--knots`, and likewise for `--breaks`."""
    names = list(dict.fromkeys(names))
    for name, option in _KNOT_OPTIONS.items():
        if options[option] and name not in names:
            raise click.UsageError(f"--{option} needs --dist {name}.")
    if "piecewise" in names and not options["breaks"]:
        raise click.UsageError(
            "--dist piecewise needs --breaks, the ages at which the hazard changes: --breaks 90,365."
        )

    families = []
    for name in names:
        family: Any = FAMILIES[name]
        arguments = options[_KNOT_OPTIONS[name]] if name in _KNOT_OPTIONS else ()
        families += [family(argument) for argument in arguments] or [family()]
    return families


def one_family(options: Mapping[str, Any]) -> AbstractDistribution:
    """Make the family of a command that fits only one."""
    family, *others = families_named([options["dist"]], options)
    if others:
        option = _KNOT_OPTIONS[options["dist"]]
        raise click.UsageError(f"Give --{option} once, with commas between any ages. `relsub compare` takes several.")
    return family


def parameter_names(family: AbstractDistribution) -> list[str]:
    """List the parameters that `--fix` may name."""
    return [name for name in family._family.names if name not in family._family.knot_names]


def with_fixed(family: AbstractDistribution, fixed: Mapping[str, float]) -> AbstractDistribution:
    """Give the family with some of its parameters held at these values."""
    for name, kind in zip(family._family.names, family._family.kinds, strict=True):
        check_value(name, kind, fixed.get(name))
    return family._family.build(list((family._given | dict(fixed)).values()))
