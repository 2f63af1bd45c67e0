"""Pick a few rows out of a source, with their places in it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from relsub_jax._data.table import Table, concatenate
from relsub_jax._model.predictor import Predictor
from relsub_jax._model.rows import Rows
from relsub_jax._runtime.arrays import Array
from relsub_jax._sources.chunks import Chunk
from relsub_jax._sources.peers import exchanged
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import Derived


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


# Fences around the bulk of the numeric covariates. A row beyond one has high leverage.

_SAMPLE = 1024
_WIDTHS = 3.2
"""From the median to a fence, in ranges from the 10th to the 90th percentile: 8 standard deviations of a normal law."""
MOST_FAR_ROWS = 4096


class Fences(NamedTuple):
    """Of those covariates that have any value beyond theirs, by position in the predictor."""

    predictor: Predictor
    positions: tuple[int, ...]
    middles: tuple[float, ...]
    reaches: tuple[float, ...]

    def distances(self, codes: Sequence[Array]) -> np.ndarray:
        """Of each row from the middle, for each fenced covariate. It is 1 at the fence."""
        triples = zip(self.positions, self.middles, self.reaches, strict=True)
        return np.array([np.abs(codes[at] - middle) / reach for at, middle, reach in triples])

    def of_table(self, table: Table) -> np.ndarray:
        farthest = self.distances(self.predictor.encode(table.covariates, table.counts)).max(axis=0)
        return farthest if table.counts is None else farthest * (table.counts > 0)

    def far_rows(self, source: Source) -> Picked:
        return pick_rows(source, lambda chunk: (far := self.of_table(chunk.table)) * (far > 1), MOST_FAR_ROWS)


def ranges(source: Source, predictor: Predictor) -> dict[int, np.ndarray]:
    """The least and greatest code of each numeric covariate but those of 0 and 1, by position in the predictor."""
    found = {}
    for position, term in predictor.numbers.items():
        ends = source.levels[term.column].ends
        if ends is not None:
            found[position] = term.checked(np.asarray(ends, float))
    return found


def fences_of(source: Source, predictor: Predictor, typical: Rows) -> Fences | None:
    """None if no row lies beyond them."""
    if not (ends := ranges(source, predictor)):
        return None
    sample = np.sort([typical.covariates[at][:: -(-typical.length // _SAMPLE)] for at in ends], axis=1)
    tenth, extremes = max(sample.shape[1] // 10, 1) * (sample.shape[1] > 3), np.array(list(ends.values()))
    low, middle, high = sample[:, [tenth, sample.shape[1] // 2, -1 - tenth]].T
    farthest = np.abs(extremes - middle[:, None]).max(axis=1)
    # If the bulk has one value, every other is far.
    reach = np.where(high > low, _WIDTHS * (high - low), 1e-6 * farthest)
    crossed = farthest > reach
    parts = (tuple(part[crossed].tolist()) for part in (np.array(list(ends)), middle, reach))
    return Fences(predictor, *parts) if crossed.any() else None
