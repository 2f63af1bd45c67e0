"""The levels of the covariates as a regression takes them, where a formula's ``C()`` makes labels of numbers."""

from collections.abc import Collection
from decimal import Decimal

from relsub_jax._model.regression import AbstractRegression, columns_used
from relsub_jax._sources.chunks import Levels
from relsub_jax._sources.source import Source


def levels_with_labels(source: Source, labelled: Collection[str]) -> dict[str, Levels]:
    """Give the `Levels` of each covariate. Those in `labelled` have a level for each value, numbers or not."""
    return {
        name: source.levels_by_value(name) if name in labelled and not found.labelled else found
        for name, found in source.levels.items()
    }


def labels_for(source: Source, law: AbstractRegression) -> dict[str, list[str] | None]:
    """List in order the labels of each covariate that a regression uses, with None for a number."""
    made_labels = [] if law._parsed_formula is None else law._parsed_formula.columns_made_labels
    labels: dict[str, list[str] | None] = {}
    for name in columns_used(law, source.covariates):
        found = source.levels[name]
        if found.labelled:
            labels[name] = sorted(found.units or ())
        elif name in made_labels:
            labels[name] = sorted(source.levels_by_value(name).units or (), key=Decimal)
        else:
            labels[name] = None
    return labels
