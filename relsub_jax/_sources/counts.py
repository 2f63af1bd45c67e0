"""Count the units of some rows: failed and running, and at each level of the covariates."""

from typing import NamedTuple

import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.table import Table
from relsub_jax._distributions.coding import Coding
from relsub_jax._engine.draws import Rarity
from relsub_jax._engine.population import Census
from relsub_jax._errors import DataError


class Levels(NamedTuple):
    """One covariate's levels: its labels, or "0" and "1" if it is a number with no other values."""

    labelled: bool
    units: dict[str, np.ndarray] | None
    """For each level, its running and then its failed units. None for any other number."""
    ends: np.ndarray | None = None
    """For any other number, its least and its greatest value."""


def census_of(table: Table) -> Census:
    failed, counts = table.failed, table.counts
    n_present = table.n_rows if counts is None else np.count_nonzero(counts)
    n_failed = np.count_nonzero(failed if counts is None else counts[failed])
    rows = (n_failed, n_present - n_failed)
    units = rows if counts is None else (counts[failed].sum(), counts[~failed].sum())
    return Census(*np.array([*rows, *units], float))


def levels_of(table: Table) -> dict[str, Levels]:
    return {name: _levels(table, column, (table.ends or {}).get(name)) for name, column in table.covariates.items()}


def _levels(table: Table, column: np.ndarray | Categorical, ends: np.ndarray | None) -> Levels:
    if isinstance(column, Categorical):
        codes, labels = column
    elif all(((part == 0) | (part == 1)).all() for part in (column[:64], column)):
        codes, labels = column.astype(np.int32), ("0", "1")
    else:
        return Levels(False, None, np.array([column.min(), column.max()]) if ends is None else ends)
    units = np.bincount(2 * codes + table.failed, table.counts, 2 * len(labels)).reshape(-1, 2)
    present = {label: pair for label, pair in zip(labels, units, strict=True) if pair.any()}
    return Levels(isinstance(column, Categorical), present)


def merged_levels(first: dict[str, Levels], second: dict[str, Levels]) -> dict[str, Levels]:
    both = {}
    for name, (labelled, ours, _) in first.items():
        if second[name].labelled != labelled:
            raise DataError(f"Covariate {name!r} has numbers in some files and labels in others. Use categorical=.")
        theirs = second[name].units
        if ours is None or theirs is None:
            ends = np.array([np.arange(2.0) if one.ends is None else one.ends for one in (first[name], second[name])])
            both[name] = Levels(labelled, None, np.array([ends.min(), ends.max()]))
        else:
            both[name] = Levels(labelled, {label: ours.get(label, 0) + theirs.get(label, 0) for label in ours | theirs})  # type: ignore[misc]
    return both


def labels_of(levels: dict[str, Levels]) -> dict[str, list[str] | None]:
    """Each covariate's labels, or None for a number."""
    return {name: list(units or ()) if labelled else None for name, (labelled, units, _) in levels.items()}


def rarity_of(levels: dict[str, Levels], coding: Coding) -> Rarity:
    """A mass for each unit under which every level's failures, and its survivors, add up to 1."""
    tables = []
    for name, labels, *_ in coding:
        units = levels[name].units
        pairs = None if units is None else np.array([units.get(label, (0, 0)) for label in labels or ("0", "1")], float)
        tables.append(None if pairs is None else 1 / np.maximum(pairs, 1))
    return tuple(tables)
