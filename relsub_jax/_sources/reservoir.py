"""Reservoir sampling with replacement: draw from many chunks in one pass, without knowing their total mass first.

For each component, a chunk's draws get random keys from a Poisson process whose rate is the chunk's mass. The m least
keys over all chunks then belong to m independent draws from the whole. A chunk's keys depend only on the seed and its
place in the files, so the subsample is the same however the chunks are shared among processes.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from relsub_jax._engine import draws
from relsub_jax._engine.draws import Component, Design, Drawn, Subsample
from relsub_jax._engine.passes import added_up
from relsub_jax._engine.scores import Totals
from relsub_jax._model.coding import Coding
from relsub_jax._model.rows import take
from relsub_jax._runtime.arrays import Array
from relsub_jax._sources.chunks import CAPACITY, Chunk
from relsub_jax._sources.peers import exchanged
from relsub_jax._sources.source import Source, over_chunks

T = TypeVar("T")

_SCORED_GROUP = 8
"""A draw works out the scores of its group again. Only one subsample is drawn at a time, so its tally may be large."""
_FEW_SLOTS, _MANY_SLOTS = 512, 4096
"""The draws that one call of the kernel locates."""


@exchanged
class Keys(NamedTuple):
    """For each draw, the position of its component in the design, and its key."""

    component: Int[np.ndarray, " draws"]
    key: Float[np.ndarray, " draws"]


@exchanged
class Reservoir(NamedTuple):
    """The draws that may still be in the subsample, and sums over all rows so far."""

    keys: Keys
    drawn: Drawn
    mass: Float[Array, " components"]
    totals: Totals | None


def draw(key: PRNGKeyArray, design: Design, source: Source, coding: Coding) -> Subsample:
    seed = np.asarray(jax.random.key_data(key)).tolist()
    wanted = _wanted(design, seed)
    # No kernel here depends on the size, so none should be compiled for it.
    sizeless = replace(design, size=0, group=design.group if design.scoring is None else _SCORED_GROUP)
    step = functools.partial(_fill, sizeless, coding, wanted, seed)
    keys, drawn, mass, totals = _pooled([one for ones in source.sweep(step, list[Reservoir]()) for one in ones], wanted)
    with np.errstate(invalid="ignore"):
        rows = draws.weighted(design, take(drawn, np.lexsort(keys[::-1])), mass, used=np.ones(len(keys.key), bool))
    # With nothing to draw from, one row of padding keeps every later step defined.
    return Subsample(rows.padded(max(rows.length, 1)), design, totals, np.array(np.isfinite(mass).all()))


def _wanted(design: Design, seed: list[int]) -> Int[np.ndarray, " components"]:
    """How many rows each component gives."""
    expected = np.array([design.draws[component] for component in sorted(design.draws)])
    wanted = np.rint(expected).astype(int)
    if not design.stratified and (n_draws := round(expected.sum())):
        wanted = np.random.default_rng(seed).multinomial(n_draws, expected / expected.sum())
    return np.append(wanted, design.size) if design.keeps_failures else wanted


def _fill(
    design: Design, coding: Coding, wanted: np.ndarray, seed: list[int], held: list[Reservoir], batch: Sequence[Chunk]
) -> list[Reservoir]:
    """The reservoir, if there is one yet, after some more chunks. Only the draws that enter it are located."""
    if not batch:
        return held

    def tally(chunk: Chunk) -> draws.MassTotals:
        cumulative, *sums = draws.tally(design, chunk.columns(coding))
        return draws.MassTotals(cumulative, *jax.tree.map(np.asarray, sums))

    tallies = dict(zip(batch, over_chunks(tally, batch), strict=True))
    so_far = np.sum([one.mass for one in held] + [one.mass for one in tallies.values()], axis=0)
    offers = {chunk: _offer(design, wanted, tallies[chunk].mass, so_far, seed, chunk.key) for chunk in batch}
    cutoff = _cutoffs(_joined([*(one.keys for one in held), *(keys for keys, _ in offers.values())]), wanted)

    def enter(chunk: Chunk) -> Reservoir:
        (keys, place), (cumulative, mass, totals) = offers[chunk], tallies[chunk]
        enters = keys.key < cutoff[keys.component]
        keys, place = take((keys, place), enters)
        return Reservoir(keys, _located(design, chunk, coding, cumulative, keys.component, place), mass, totals)

    return [_pooled([*held, *over_chunks(enter, batch)], wanted)]


def _plenty(mean: float) -> float:
    """More than a Poisson count with this mean, but for a chance of about 1e-9."""
    return mean + 6 * np.sqrt(mean) + 16


def _offer(
    design: Design, wanted: np.ndarray, mass: Array, so_far: np.ndarray, seed: list[int], where: tuple[int, int]
) -> tuple[Keys, Float[np.ndarray, " draws"]]:
    """A chunk's draws with the least keys, and their places in its cumulative masses."""
    offers: list[tuple[Keys, np.ndarray]] = [(Keys(np.zeros(0, int), np.zeros(0)), np.zeros(0))]
    for position in np.flatnonzero((wanted > 0) & (mass > 0) & np.isfinite(so_far)).tolist():
        if design.components[position] == Component.KEPT:
            # Every one is taken, so its key only sets the order of the rows.
            place = np.arange(int(mass[position])) + 0.5
            key = (where[0] * 2.0**16 + where[1]) * CAPACITY + place
        else:
            enough = _plenty(_plenty(wanted[position]) * mass[position] / so_far[position])
            rng = np.random.default_rng([*seed, *where, position + 1])
            gaps, quantiles = rng.random((min(int(enough), wanted[position]), 2)).T
            key, place = np.cumsum(-np.log(1 - gaps)) / mass[position], quantiles * mass[position]
        offers.append((Keys(np.full(len(key), position), key), place))
    return _joined(offers)


def _cutoffs(keys: Keys, wanted: np.ndarray) -> Float[np.ndarray, " components"]:
    """For each component, the least key that is not wanted."""
    own = (keys.key[keys.component == position] for position in range(len(wanted)))
    return np.array([np.partition(key, n)[n] if len(key) > n else np.inf for key, n in zip(own, wanted, strict=True)])


def _located(
    design: Design, chunk: Chunk, coding: Coding, cumulative: Array, component: np.ndarray, place: np.ndarray
) -> Drawn:
    columns, n, found, at = chunk.columns(coding), len(place), list[Drawn](), 0
    while at < n or not found:
        size = _MANY_SLOTS if n - at > 3 * _FEW_SLOTS else _FEW_SLOTS
        slots = (
            np.append(column[at : at + size], np.zeros(max(at + size - n, 0), column.dtype))
            for column in (component, place)
        )
        found.append(draws.locate(design, columns, cumulative, *slots))
        at += size
    return take(_joined(found), slice(n))


def _joined(parts: Sequence[T]) -> T:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def _pooled(parts: Sequence[Reservoir], wanted: np.ndarray) -> Reservoir:
    keys, drawn = _joined([(part.keys, part.drawn) for part in parts])
    if not (stays := keys.key < _cutoffs(keys, wanted)[keys.component]).all():
        keys, drawn = take((keys, drawn), stays)
    return Reservoir(keys, drawn, *added_up([(part.mass, part.totals) for part in parts]))
