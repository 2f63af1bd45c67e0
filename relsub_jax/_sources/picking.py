"""Pick a few rows out of a source, with their places in it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relsub_jax._data.table import Table, concatenate
from relsub_jax._sources.chunks import Chunk
from relsub_jax._sources.derived import Derived
from relsub_jax._sources.messages import exchanged
from relsub_jax._sources.source import Source


@exchanged
class Picked(NamedTuple):
    table: Table
    merit: np.ndarray
    places: np.ndarray
    """For each row: its file, its chunk, and its place in that."""
    chunks: np.ndarray
    """For each chunk of the source: its file, its number and its length."""

    @property
    def positions(self) -> list[int]:
        """Among all the rows, from 0, with the files in order of name."""
        chunks = sorted(map(tuple, self.chunks.tolist()))
        firsts = dict(zip((c[:2] for c in chunks), np.cumsum([0, *(c[2] for c in chunks)]).tolist(), strict=False))
        return [firsts[file, chunk] + row for file, chunk, row in self.places.tolist()]


def pick_rows(source: Source, merit: Callable[[Chunk], np.ndarray], most: int) -> Picked:
    """The rows of the greatest merit, if that is above 0, the greatest first."""

    def best(merits: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(merits > 0)
        rows = np.sort(rows[np.argpartition(-merits[rows], most)[:most]]) if len(rows) > most else rows
        return rows[np.argsort(-merits[rows], kind="stable")]

    def of_chunk(chunk: Chunk) -> Picked:
        rows = best(merits := merit(chunk))
        places = np.column_stack([np.tile(chunk.key, (len(rows), 1)), rows])
        return Picked(chunk.table.take(rows), merits[rows], places, np.array([[*chunk.key, chunk.table.n_rows]]))

    def both(first: Picked, second: Picked) -> Picked:
        merits, places, chunks = map(np.concatenate, zip(first[1:], second[1:], strict=True))
        rows = best(merits)
        return Picked(concatenate([first.table, second.table]).take(rows), merits[rows], places[rows], chunks)

    return source.total(of_chunk, both)


def without_a_unit(source: Source, picked: Picked, index: int) -> Source:
    """The source with one unit fewer in one of the picked rows."""

    def less(table: Table, row: int) -> Table:
        counts = np.ones(table.n_rows) if table.counts is None else table.counts.copy()
        counts[row] = max(counts[row] - (1 if table.weights is None else table.weights[row]), 0.0)
        return table._replace(counts=counts)

    if source.table is not None:
        return Source(less(source.table, picked.positions[index]))
    *key, row = picked.places[index].tolist()
    return Derived(source, lambda chunk: less(chunk.table, row) if [*chunk.key] == key else chunk.table)
