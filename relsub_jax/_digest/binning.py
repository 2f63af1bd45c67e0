"""Make the digest of some chunks of rows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from relsub_jax._data.table import Table
from relsub_jax._digest import histogram
from relsub_jax._digest.bins import WIDEST, Bins, merged, single_ages
from relsub_jax._digest.cells import MOST_CELLS, find_cells, union
from relsub_jax._digest.digest import FAILED, KINDS, AgeKind, Digest, finest_limit
from relsub_jax._engine.passes import added_up
from relsub_jax._engine.population import Census
from relsub_jax._model.rows import Columns
from relsub_jax._runtime.devices import devices, on_cpu
from relsub_jax._runtime.threads import spread

_FEW_FAILURES = 4096
_CPU_TILE = 4096


class Piece(NamedTuple):
    """One chunk of rows."""

    table: Table
    on_device: Callable[[], Columns] | None
    """Its columns for the kernel, or None if they are too few to send."""
    cell: np.ndarray | None = None


def digest_of(pieces: Sequence[Piece], census: Census) -> Digest | None:
    """None if the covariates have too many values.

    What the kernel leaves is sorted on the host instead, which keeps ages as they are while they are few.
    """
    tables = [piece.table.covariates for piece in pieces]
    found = [one for one in (spread(find_cells, tables) if tables[0] else map(find_cells, tables)) if one is not None]
    if len(found) < len(pieces):
        return None
    cells, numbers = union([own for own, _ in found])
    if (n_cells := len(cells.values)) > MOST_CELLS:
        return None
    triples = zip(pieces, found, numbers, strict=True)
    pieces = [piece._replace(cell=None if cell is None else number[cell]) for piece, (_, cell), number in triples]
    large = [piece for piece in pieces if piece.on_device is not None and n_cells <= histogram.MOST_CELLS]
    binned = _by_kernel(large, n_cells) if large else {}
    if pieces[0].table.upper is not None or census.failed_rows <= _FEW_FAILURES:
        binned.pop("failures", None)
    bins = {}
    for kind in KINDS:
        left = [piece for piece in pieces if piece.on_device is None or kind not in binned]
        parts, limit = [ages for piece in left if (ages := _ages(piece, kind)) is not None], finest_limit(kind, n_cells)
        if parts:
            bins[kind] = merged([*binned.get(kind, ()), *parts], limit)
        elif binned.get(kind):
            (bins[kind],) = binned[kind]
    return Digest._of(bins, cells, census)


class _Ranges(NamedTuple):
    exits: tuple[int, int]
    entries: tuple[int, int]
    any_idle: bool


def _ranges(piece: Piece) -> _Ranges:
    time, entry = piece.table.time, piece.table.entry
    watched = time > (0 if entry is None else entry)
    if not watched.all():
        # An idle unit adds nothing to the likelihood, so its age must not widen the bins.
        watched |= piece.table.failed
        time, entry = time[watched], None if entry is None else entry[watched]
    exits = histogram.bit_range(time)
    return _Ranges(exits, exits if entry is None else histogram.bit_range(entry), len(time) < len(watched))


def _by_kernel(pieces: Sequence[Piece], n_cells: int) -> dict[AgeKind, list[Bins]]:
    """For each kind of age that the kernel has dealt with, its bins, if it has any."""
    ranges = spread(_ranges, pieces)
    exits = histogram.window([one.exits for one in ranges], n_cells)
    entries = histogram.window([one.entries for one in ranges], n_cells)
    if max(exits.shift, entries.shift) > WIDEST:
        return {}

    def sums(piece: Piece) -> histogram.MomentSums:
        assert piece.on_device is not None
        columns = piece.on_device()._replace(upper=None, limit=None)
        cell = None if piece.cell is None else np.pad(piece.cell, (0, columns.length - len(piece.cell)))
        tiles = histogram.Tiles(_CPU_TILE if on_cpu() else columns.length)
        return histogram.histogram(columns, cell, exits, entries, tiles)

    failures, running, entered = map(
        histogram.as_bins, added_up(spread(sums, pieces, len(devices()))), (exits, exits, entries)
    )
    bins: dict[AgeKind, list[Bins]] = {"failures": [failures], "running": [running], "entries": [entered]}
    return bins if any(one.any_idle for one in ranges) else bins | {"idle": []}


def _ages(piece: Piece, kind: AgeKind) -> Bins | None:
    """A bin for each row that has an age of one kind."""
    time, failed, entry, counts, upper, *_ = piece.table
    ages, ends = entry if kind == "entries" else time, {"intervals": upper, "windows": piece.table.limit}.get(kind)
    if ages is None or (kind in ("intervals", "windows") and ends is None):
        return None
    if kind == "windows" and ends is not None:
        ages, chosen = np.zeros(len(time)) if entry is None else entry, ends > 0
    elif kind in FAILED:
        chosen = failed if upper is None else failed & ((upper > time) == (kind == "intervals"))
    else:
        ran = time > (0 if entry is None else entry)
        chosen = (failed | ran) & (ages > 0) if kind == "entries" else ~failed & (ran == (kind == "running"))
    rows = np.flatnonzero(chosen if counts is None else chosen & (counts > 0))
    return single_ages(
        ages[rows],
        np.ones(len(rows)) if counts is None else counts[rows],
        np.zeros(len(rows), int) if piece.cell is None else piece.cell[rows],
        None if ends is None else ends[rows] - ages[rows],
    )
