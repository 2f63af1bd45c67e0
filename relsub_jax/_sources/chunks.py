"""Lay a chunk of rows out for the kernels.

Every array that a kernel sees has one of a few lengths, whatever the data's size, so no new size compiles anything.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax

from relsub_jax._arrays import Array
from relsub_jax._data.columns import aligned_empty
from relsub_jax._data.table import Table
from relsub_jax._devices import devices, own_settings
from relsub_jax._distributions.coding import Coding, encode
from relsub_jax._engine.blocks import BLOCK, in_blocks, sum_over
from relsub_jax._engine.population import Census
from relsub_jax._engine.rows import AnyRows, Columns, Rows, take
from relsub_jax._sources.counts import census_of

T = TypeVar("T")

CAPACITY = 2**18
_FEW_ROWS = 2**16
_FEW_ROWS_OF_MANY = 2**13


def as_columns(table: Table, coding: Coding) -> Columns:
    """A table's rows in NumPy, unpadded."""
    covariates = encode(coding, table.covariates, table.counts)
    return Columns(table.time, table.failed, table.counts, table.entry, table.upper, covariates, table.limit)


def slices(n_rows: int) -> Iterator[slice]:
    return (slice(at, at + CAPACITY) for at in range(0, n_rows, CAPACITY))


class Chunk:
    """Up to `CAPACITY` rows of the data. They go to their device when a kernel first needs them, and stay there."""

    def __init__(self, table: Table, key: tuple[int, int]) -> None:
        """`key` is the number of the rows' file, and of the chunk within it."""
        self.table, self.key = table, key
        # Small data are summed in the blocks that a digest uses too, which spares them a kernel of their own.
        self.is_small = table.n_rows <= (_FEW_ROWS if key == (0, 0) else _FEW_ROWS_OF_MANY)
        self._sent: dict[tuple[object, Coding], Columns] = {}
        self._census: Census | None = None
        self._blocks: dict[Coding, list[Rows]] = {}

    @property
    def census(self) -> Census:
        if self._census is None:
            self._census = census_of(self.table)
        return self._census

    def columns(self, coding: Coding = ()) -> Columns:
        """On the chunk's device, padded to `CAPACITY`."""
        everywhere, table = devices(), self.table
        device = everywhere[sum(self.key) % len(everywhere)]
        # Padded, many small chunks would take far more memory than their rows.
        sent = {} if table.n_rows <= _FEW_ROWS else self._sent
        if (device, ()) not in sent:
            others = jax.tree.map(_padded, as_columns(table, ())[1:])
            sent[device, ()] = _send(Columns(_padded(table.time, -1.0), *others), device)
        if (device, coding) not in sent:
            covariates = _send(tuple(map(_padded, as_columns(table, coding).covariates)), device)
            sent[device, coding] = sent[device, ()]._replace(covariates=covariates)
        return sent[device, coding]

    def blocks(self, coding: Coding) -> Sequence[AnyRows]:
        """The rows as a likelihood is summed over them."""
        if not self.is_small:
            return [self.columns(coding)]
        if coding not in self._blocks:
            self._blocks[coding] = in_blocks(as_columns(self.table, coding).logged())
        return self._blocks[coding]

    def by_row(self, function: Callable[[Columns], Array], coding: Coding) -> Iterator[tuple[slice, Array]]:
        """A kernel's results for each row, along their first axis, a block at a time."""
        columns = as_columns(self.table, coding)
        for part in (slice(at, at + BLOCK) for at in range(0, columns.length, BLOCK)):
            block = take(columns, part)
            yield part, function(block.padded(BLOCK))[: block.length]

    def total(self, function: Callable[[AnyRows], T], coding: Coding) -> T:
        return sum_over(function, self.blocks(coding))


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
