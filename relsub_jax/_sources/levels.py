"""Count the units at each level of the covariates, so that no rare level is lost from a subsample."""

from collections.abc import Iterator, Sequence

import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.lifetimes import Table

Levels = dict[str, dict[str, np.ndarray]]
"""For each covariate with labels, or with no number but 0 and 1: each label's failed and surviving units."""


def _labelled(table: Table, names: Sequence[str]) -> Iterator[tuple[str, Categorical]]:
    for name in names:
        column = table.covariates[name]
        if isinstance(column, Categorical):
            yield name, column
        elif all(((part == 0) | (part == 1)).all() for part in (column[:64], column)):
            yield name, Categorical(column.astype(np.int32), ("0", "1"))


def count_levels(table: Table, names: Sequence[str]) -> Levels:
    levels = {}
    for name, (codes, labels) in _labelled(table, names):
        units = np.bincount(2 * codes + ~table.failed, table.counts, 2 * len(labels)).reshape(-1, 2)
        levels[name] = {label: pair for label, pair in zip(labels, units, strict=True) if pair.any()}
    return levels


def merge_levels(first: Levels, second: Levels) -> Levels:
    none = np.zeros(2)
    return {
        name: {
            label: first[name].get(label, none) + second[name].get(label, none) for label in first[name] | second[name]
        }
        for name in first
        if name in second
    }


def rarity(table: Table, levels: Levels, failed: np.ndarray) -> np.ndarray:
    """A mass for each unit under which every level's failures, and its survivors, add up to 1."""
    total = np.zeros(table.n_rows)
    for name, (codes, labels) in _labelled(table, list(levels)):
        units = np.array([levels[name].get(label, (0, 0)) for label in labels], dtype=float)
        total += (1 / np.maximum(units, 1)).ravel()[2 * codes + ~failed]
    return total
