"""Make the digest of some chunks of rows.

There are two ways to bin ages. The kernel in `histogram.py` is fast, and takes the failures, running units and entries
of large chunks. Whatever it leaves is sorted on the host, which keeps ages exactly as they are while they are few.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from relsub_jax._data.table import Table
from relsub_jax._digest import histogram
from relsub_jax._digest.bins import OCTAVE_SHIFT, Bins, merged, single_ages
from relsub_jax._digest.cells import MOST_CELLS, Cells, find_cells, union
from relsub_jax._digest.digest import KINDS, AgeKind, Digest, most_bins
from relsub_jax._engine.passes import added_up
from relsub_jax._engine.population import Census
from relsub_jax._model.rows import RawRows
from relsub_jax._runtime.devices import devices, on_cpu
from relsub_jax._runtime.threads import parallel_map

_FEW_FAILURES = 4096
"""Up to this many rows of failures fit in a digest with a bin each, so their ages are kept exactly."""

_CPU_TILE = 4096
"""On a CPU, the kernel works on this many rows at a time, so that their terms stay in the cache."""


class ChunkToBin(NamedTuple):
    """A piece is one chunk of rows that goes into a digest."""

    table: Table
    on_device: Callable[[], RawRows] | None
    """A function that gives the kernel's columns. It is None if the rows are too few to send to a device."""
    cell: np.ndarray | None = None
    """The number of each row's cell, which `digest_of` fills in. It stays None without covariates."""


def digest_of(pieces: Sequence[ChunkToBin], census: Census) -> Digest | None:
    """Make the digest of some pieces. Returns None if their covariates have too many combinations of values."""
    assigned = _assign_cells(pieces)
    if assigned is None:
        return None
    cells, pieces = assigned
    n_cells = len(cells.values)

    large_pieces = [piece for piece in pieces if piece.on_device is not None]
    use_kernel = bool(large_pieces) and n_cells <= histogram.MOST_KERNEL_CELLS
    from_kernel = _bin_by_kernel(large_pieces, n_cells) if use_kernel else {}
    # The kernel takes every failure's age as exact, so the host must bin the failures of inspection data.
    has_inspections = pieces[0].table.upper is not None
    if has_inspections or census.failed_rows <= _FEW_FAILURES:
        from_kernel.pop("failures", None)

    small_pieces = [piece for piece in pieces if piece.on_device is None]
    bins = {}
    for kind in KINDS:
        kernel_bins = from_kernel.get(kind, [])
        left_for_host = small_pieces if kind in from_kernel else pieces
        per_piece = [_bin_for_each_row(piece, kind) for piece in left_for_host]
        host_bins = [part for part in per_piece if part is not None]
        if host_bins:
            bins[kind] = merged(kernel_bins + host_bins, most_bins(kind, n_cells))
        elif kernel_bins:
            # The kernel's bins are in order and few enough already.
            (bins[kind],) = kernel_bins
    return Digest._of(bins, cells, census)


def _assign_cells(pieces: Sequence[ChunkToBin]) -> tuple[Cells, list[ChunkToBin]] | None:
    """Find the cells of all the pieces, and give each row its cell's number. Returns None if there are too many."""
    covariates = [piece.table.covariates for piece in pieces]
    # Without covariates there is nothing to search, and threads would only cost time.
    searches = parallel_map(find_cells, covariates) if covariates[0] else [find_cells(empty) for empty in covariates]
    found = [search for search in searches if search is not None]
    if len(found) < len(pieces):
        return None
    cells, renumberings = union([piece_cells for piece_cells, _ in found])
    if len(cells.values) > MOST_CELLS:
        return None

    assigned = []
    for piece, (_, cell_in_piece), new_number in zip(pieces, found, renumberings, strict=True):
        cell = None if cell_in_piece is None else new_number[cell_in_piece]
        assigned.append(piece._replace(cell=cell))
    return cells, assigned


class _AgeRanges(NamedTuple):
    """The ranges of a piece's exit ages and entry ages, as `histogram.bit_range` gives them."""

    exits: tuple[int, int]
    entries: tuple[int, int]
    any_idle: bool
    """Whether any running unit has not aged since it entered."""


def _age_ranges(piece: ChunkToBin) -> _AgeRanges:
    """Find the ranges of age that the kernel's bins must cover for a piece."""
    time = piece.table.time
    entry = piece.table.entry
    observed = _has_aged(piece.table)
    if not observed.all():
        # An idle unit adds nothing to the likelihood, so its age must not widen the bins.
        observed |= piece.table.failed
        time = time[observed]
        entry = None if entry is None else entry[observed]
    exits = histogram.bit_range(time)
    # Without entry ages, the kernel does not use their window, so any range will do.
    entries = exits if entry is None else histogram.bit_range(entry)
    return _AgeRanges(exits, entries, any_idle=len(time) < len(observed))


def _bin_by_kernel(pieces: Sequence[ChunkToBin], n_cells: int) -> dict[AgeKind, list[Bins]]:
    """Bin large pieces on their devices.

    The result has a key for each kind of age that needs no more work for these pieces. Its list holds the bins of that
    kind, or is empty if the pieces are known to have no such ages.
    """
    ranges = parallel_map(_age_ranges, pieces)
    exits = histogram.window([found.exits for found in ranges], n_cells)
    entries = histogram.window([found.entries for found in ranges], n_cells)
    range_is_too_wide = max(exits.shift, entries.shift) > OCTAVE_SHIFT
    if range_is_too_wide:
        return {}

    def sums_of(piece: ChunkToBin) -> histogram.MomentSums:
        assert piece.on_device is not None
        # The kernel reads neither of these columns. Without them, the same compiled code serves more kinds of data.
        columns = piece.on_device()._replace(upper=None, limit=None)
        cell = None if piece.cell is None else np.pad(piece.cell, (0, columns.length - len(piece.cell)))
        tiles = histogram.Tiles(_CPU_TILE if on_cpu() else columns.length)
        return histogram.histogram(columns, cell, exits, entries, tiles)

    if on_cpu():
        # Each thread waits for its own chunk, which keeps every core busy. The sums are read where they are.
        sums = added_up(parallel_map(lambda piece: jax.device_get(sums_of(piece)), pieces, threads=len(devices())))
    else:
        sums = histogram.total_on_host([sums_of(piece) for piece in pieces])
    bins: dict[AgeKind, list[Bins]] = {
        "failures": [histogram.as_bins(sums.failures, exits)],
        "running": [histogram.as_bins(sums.running, exits)],
        "entries": [histogram.as_bins(sums.entries, entries)],
    }
    if not any(found.any_idle for found in ranges):
        # This spares the host a search for idle units.
        bins["idle"] = []
    return bins


def _bin_for_each_row(piece: ChunkToBin, kind: AgeKind) -> Bins | None:
    """Make a bin for each row that has an age of one kind. Returns None if the piece has no column for that kind."""
    selection = _select_ages(piece.table, kind)
    if selection is None:
        return None
    counts = piece.table.counts
    chosen = selection.chosen if counts is None else selection.chosen & (counts > 0)
    rows = np.flatnonzero(chosen)

    ages = selection.ages[rows]
    units = np.ones(len(rows)) if counts is None else counts[rows]
    cell = np.zeros(len(rows), int) if piece.cell is None else piece.cell[rows]
    widths = None if selection.ends is None else selection.ends[rows] - ages
    return single_ages(ages, units, cell, widths)


class _AgeSelection(NamedTuple):
    """The columns in which a table keeps its ages of one kind. Each array has an element for every row."""

    chosen: np.ndarray
    """Whether each row has such an age."""
    ages: np.ndarray
    ends: np.ndarray | None = None
    """The upper ends of intervals, whose lower ends are `ages`."""


def _select_ages(table: Table, kind: AgeKind) -> _AgeSelection | None:
    """Find a table's ages of one kind, as `AgeKind` defines it. Returns None if it has no column for that kind."""
    if kind == "failures":
        if table.upper is None:
            return _AgeSelection(table.failed, table.time)
        between_inspections = table.upper > table.time
        return _AgeSelection(table.failed & ~between_inspections, table.time)

    if kind == "intervals":
        if table.upper is None:
            return None
        between_inspections = table.upper > table.time
        return _AgeSelection(table.failed & between_inspections, table.time, ends=table.upper)

    if kind == "running":
        return _AgeSelection(~table.failed & _has_aged(table), table.time)

    if kind == "idle":
        return _AgeSelection(~table.failed & ~_has_aged(table), table.time)

    if kind == "entries":
        if table.entry is None:
            return None
        observed = table.failed | _has_aged(table)
        return _AgeSelection(observed & (table.entry > 0), table.entry)

    assert kind == "windows"
    if table.limit is None:
        return None
    entry = np.zeros(table.n_rows) if table.entry is None else table.entry
    # A limit of 0 means that the row is not right-truncated.
    return _AgeSelection(table.limit > 0, entry, ends=table.limit)


def _has_aged(table: Table) -> np.ndarray:
    """Say for each row whether its last age is above the age at which it entered observation."""
    entry = 0 if table.entry is None else table.entry
    return table.time > entry
