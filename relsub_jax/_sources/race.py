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
from relsub_jax._sources.chunks import Chunk, padded
from relsub_jax._sources.strata import Strata

KEPT = -1
"""The stream of a row that is taken without a draw."""
_DRAWS_A_CALL = 2**13


class Weighed(NamedTuple):
    """A chunk, ready to be drawn from."""

    chunk: Chunk
    strata: Strata
    mass: np.ndarray
    tally: draws.Tally | None
    totals: Any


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


def enter(weighed: Weighed, deadline: np.ndarray, keep: np.ndarray, seed: tuple[int, ...]) -> Entrants:
    """A chunk's kept rows, and those that it draws before each stream's deadline."""
    chunk, strata, mass, tally, _ = weighed
    kept = strata.kept(keep)
    streams, arrivals, requests = [np.full(len(kept), KEPT, np.int8)], [np.zeros(len(kept))], [np.zeros(0)]
    for stream in np.flatnonzero(deadline * np.isfinite(mass) * (mass > 0)).tolist():
        rng = np.random.default_rng([*seed, *chunk.key, stream])
        uniforms = rng.random((int(_plenty(mass[stream] * deadline[stream])), 2))
        arrival = np.cumsum(-np.log(1 - uniforms[:, 0])) / mass[stream]
        u = uniforms[: np.searchsorted(arrival, deadline[stream]), 1]
        streams.append(np.full(len(u), stream, np.int8))
        arrivals.append(arrival[: len(u)])
        requests.append(u if stream == draws.Stream.SCORE else -1.0 - strata.quantile_rows(stream, u))
    drawn, masses = _locate(chunk, tally, np.concatenate(requests))
    rows = np.concatenate([kept, drawn])
    table, norm = chunk.table.take(rows), np.concatenate([np.zeros(len(kept)), masses])
    norm = norm if table.counts is None else norm / np.maximum(table.counts, 1)
    rarity = np.zeros(len(rows)) if strata.rarity is None else strata.rarity[rows]
    return Entrants(table, np.concatenate(streams), np.concatenate(arrivals), norm, rarity)


def _locate(chunk: Chunk, tally: draws.Tally | None, requests: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    answers = np.stack([-1 - requests, np.zeros(len(requests))])
    for at in range(0, 0 if tally is None else len(requests), _DRAWS_A_CALL):
        part = requests[at : at + _DRAWS_A_CALL]
        found = draws.locate(tally, chunk.n, padded(part, _DRAWS_A_CALL, _DRAWS_A_CALL), len(part), tiling())
        answers[:, at : at + len(part)] = np.asarray(found)[:, : len(part)]
    return answers[0].astype(np.intp), answers[1]


def prune(field: Field, deadline: np.ndarray, keep: np.ndarray) -> Field:
    """Drop the arrivals that can no longer be among the first, and the rows that are no longer kept."""
    pruned: Field = {}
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
