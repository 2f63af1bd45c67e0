"""Draw from many chunks in one pass, without knowing their total mass beforehand.

Each chunk runs a Poisson process for each stream, at a rate equal to its mass there, and each arrival draws one of its
rows. The first m arrivals over all chunks are then m independent draws from the whole. A chunk's arrivals depend only
on the seed and its place in the files, so the subsample is the same however the chunks are shared among processes.
"""

from typing import Any, NamedTuple

import numpy as np

from relsub_jax._data.lifetimes import Table, concatenate
from relsub_jax._engine import draws
from relsub_jax._engine.rows import tiling
from relsub_jax._sources.chunks import CAPACITY, Chunk, ones
from relsub_jax._sources.levels import Levels

KEPT = -1
"""The stream of a row that is taken without a draw."""
_DRAWS_A_CALL = 2**13


class Entrants(NamedTuple):
    """Rows that may be in the subsample."""

    table: Table
    stream: np.ndarray
    arrival: np.ndarray
    norm: np.ndarray
    rarity: np.ndarray

    def take(self, rows: np.ndarray) -> "Entrants":
        return Entrants(self.table.take(rows), *(column[rows] for column in self[1:]))


Field = dict[tuple[int, int], Entrants]
"""The entrants from each chunk."""


def deadlines(wanted: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The times by which at least this mass yields the draws wanted, but for a chance of about 1e-9."""
    return np.where((wanted > 0) & (mass > 0), _plenty(wanted) / np.where(mass > 0, mass, 1.0), 0.0)


def _plenty(mean: Any) -> Any:
    return mean + 6 * np.sqrt(mean) + 16


def enter(
    chunk: Chunk,
    levels: Levels | None,
    scored: tuple[Any, Any] | None,
    mass: np.ndarray,
    deadline: np.ndarray,
    keep: np.ndarray,
    seed: tuple[int, ...],
) -> Entrants:
    """A chunk's kept rows, and those that it draws before each stream's deadline."""
    table, streams, arrivals, quantiles = chunk.table, [np.zeros(0, np.int32)], [np.zeros(0)], [np.zeros(0)]
    for stream in np.flatnonzero(mass * deadline > 0):
        rng = np.random.default_rng([*seed, *chunk.key, int(stream)])
        uniforms = rng.random((int(_plenty(mass[stream] * deadline[stream])), 2))
        arrival = np.cumsum(-np.log(1 - uniforms[:, 0])) / mass[stream]
        count = np.searchsorted(arrival, deadline[stream])
        streams.append(np.full(count, stream, np.int32))
        arrivals.append(arrival[:count])
        quantiles.append(uniforms[:count, 1])
    stream, arrival = np.concatenate(streams), np.concatenate(arrivals)
    rows, norm = _locate(chunk, levels, scored, stream, np.concatenate(quantiles))
    if keep.any():
        kept = np.ones(chunk.n, bool) if keep.all() else table.failed if keep[0] else ~table.failed
        extra = np.flatnonzero(kept if table.counts is None else kept & (table.counts > 0))
        rows, stream = np.concatenate([extra, rows]), np.concatenate([np.full(len(extra), KEPT, np.int32), stream])
        arrival, norm = (np.concatenate([np.zeros(len(extra)), column]) for column in (arrival, norm))
    return Entrants(table.take(rows), stream, arrival, norm, norm if chunk.rarity is None else chunk.rarity[rows])


def _locate(
    chunk: Chunk, levels: Levels | None, scored: tuple[Any, Any] | None, stream: np.ndarray, quantiles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    marks, tallied, _ = chunk.marks(levels)
    # With nothing scored, stand-ins of the same shapes spare a second compilation.
    scored = scored or (marks.weight, ones(CAPACITY // draws.GROUP))
    rows, norms = np.zeros(len(stream), np.intp), np.zeros(len(stream))
    for at in range(0, len(stream), _DRAWS_A_CALL):
        count = min(_DRAWS_A_CALL, len(stream) - at)
        padded_stream, padded_quantiles = np.ones(_DRAWS_A_CALL, np.int32), np.zeros(_DRAWS_A_CALL)
        padded_stream[:count], padded_quantiles[:count] = stream[at : at + count], quantiles[at : at + count]
        found = draws.locate(marks, tallied, scored, padded_stream, padded_quantiles, count, tiling())
        rows[at : at + count], norms[at : at + count] = (np.asarray(column)[:count] for column in found)
    return rows, norms


def prune(field: Field, deadline: np.ndarray, keep: np.ndarray) -> Field:
    """Drop the arrivals that can no longer be among the first, and the rows that are no longer kept."""
    pruned = {}
    for key, entrants in field.items():
        kept = np.where(entrants.table.failed, keep[0], keep[1])
        stays = np.where(entrants.stream == KEPT, kept, entrants.arrival < deadline[entrants.stream])
        if stays.any() or not pruned:
            pruned[key] = entrants if stays.all() else entrants.take(np.flatnonzero(stays))
    return pruned


def winners(field: Field, wanted: np.ndarray, keep: np.ndarray) -> Entrants:
    """The kept rows, and the first arrivals of each stream."""
    stream, arrival = (np.concatenate([entrants[column] for entrants in field.values()]) for column in (1, 2))
    deadline = np.zeros(len(wanted))
    for index in np.flatnonzero(wanted):
        times, count = arrival[stream == index], wanted[index]
        deadline[index] = np.partition(times, count)[count] if len(times) > count else np.inf
    pruned = prune(field, deadline, keep)
    tables, *columns = zip(*(pruned[key] for key in sorted(pruned)), strict=True)
    return Entrants(concatenate(tables), *map(np.concatenate, columns))
