"""Lay a chunk of rows out for the kernels.

Every array that a kernel sees has one of a few lengths, whatever the data's size, so no new size compiles anything.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from relsub_jax._data.columns import Categorical, aligned_empty
from relsub_jax._data.table import Table
from relsub_jax._engine.draws import Rarity
from relsub_jax._engine.passes import BLOCK, in_blocks, sum_over
from relsub_jax._engine.population import Census
from relsub_jax._model.predictor import NO_COVARIATES, Predictor
from relsub_jax._model.rows import AnyRows, RawRows, Rows, take
from relsub_jax._model.terms import Label
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.devices import devices, own_settings
from relsub_jax._runtime.errors import DataError

# Count the units of some rows: failed and running, and at each level of the covariates.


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


def rarity_of(levels: dict[str, Levels], predictor: Predictor) -> Rarity:
    """A mass for each unit under which every level's failures, and its survivors, add up to 1."""
    tables = []
    for term in predictor.terms:
        units = levels[term.column].units
        labels = term.levels if isinstance(term, Label) else None
        pairs = None if units is None else np.array([units.get(label, (0, 0)) for label in labels or ("0", "1")], float)
        tables.append(None if pairs is None else 1 / np.maximum(pairs, 1))
    return tuple(tables)


T = TypeVar("T")

CAPACITY = 2**18
_FEW_ROWS = 2**16
_FEW_ROWS_OF_MANY = 2**13


def as_columns(table: Table, predictor: Predictor) -> RawRows:
    """A table's rows in NumPy, unpadded."""
    covariates = predictor.encode(table.covariates, table.counts)
    return RawRows(table.time, table.failed, table.counts, table.entry, table.upper, covariates, table.limit)


def slices(n_rows: int) -> Iterator[slice]:
    return (slice(at, at + CAPACITY) for at in range(0, n_rows, CAPACITY))


class Chunk:
    """Up to `CAPACITY` rows of the data. They go to their device when a kernel first needs them, and stay there."""

    def __init__(self, table: Table, key: tuple[int, int]) -> None:
        """`key` is the number of the rows' file, and of the chunk within it."""
        self.table, self.key = table, key
        # Small data are summed in the blocks that a digest uses too, which spares them a kernel of their own.
        self.is_small = table.n_rows <= (_FEW_ROWS if key == (0, 0) else _FEW_ROWS_OF_MANY)
        self._sent: dict[tuple[object, Predictor], RawRows] = {}
        self._census: Census | None = None
        self._blocks: dict[Predictor, list[Rows]] = {}

    @property
    def census(self) -> Census:
        if self._census is None:
            self._census = census_of(self.table)
        return self._census

    def columns(self, predictor: Predictor = NO_COVARIATES) -> RawRows:
        """On the chunk's device, padded to `CAPACITY`."""
        everywhere, table = devices(), self.table
        device = everywhere[sum(self.key) % len(everywhere)]
        # Padded, many small chunks would take far more memory than their rows.
        sent = {} if table.n_rows <= _FEW_ROWS else self._sent
        if (device, NO_COVARIATES) not in sent:
            others = jax.tree.map(_padded, as_columns(table, NO_COVARIATES)[1:])
            sent[device, NO_COVARIATES] = _send(RawRows(_padded(table.time, -1.0), *others), device)
        if (device, predictor) not in sent:
            covariates = _send(tuple(map(_padded, as_columns(table, predictor).covariates)), device)
            sent[device, predictor] = sent[device, NO_COVARIATES]._replace(covariates=covariates)
        return sent[device, predictor]

    def blocks(self, predictor: Predictor) -> Sequence[AnyRows]:
        """The rows as a likelihood is summed over them."""
        if not self.is_small:
            return [self.columns(predictor)]
        if predictor not in self._blocks:
            self._blocks[predictor] = in_blocks(as_columns(self.table, predictor).logged())
        return self._blocks[predictor]

    def by_row(self, function: Callable[[RawRows], Array], predictor: Predictor) -> Iterator[tuple[slice, Array]]:
        """A kernel's results for each row, along their first axis, a block at a time."""
        columns = as_columns(self.table, predictor)
        for part in (slice(at, at + BLOCK) for at in range(0, columns.length, BLOCK)):
            block = take(columns, part)
            yield part, function(block.padded(BLOCK))[: block.length]

    def total(self, function: Callable[[AnyRows], T], predictor: Predictor) -> T:
        return sum_over(function, self.blocks(predictor))


def _padded(column: Array, filler: float = 0) -> Array:
    if len(column) == CAPACITY:
        return column
    buffer = aligned_empty(CAPACITY, column.dtype)
    buffer[: len(column)], buffer[len(column) :] = column, filler
    return buffer


def _send(columns: T, device: object) -> T:
    """On a CPU an aligned array is read in place."""
    with own_settings():
        return jax.device_put(columns, device, may_alias=True)
