"""Make the digest of one chunk of rows."""

from collections.abc import Callable

import numpy as np

from relsub_jax._data.lifetimes import Table
from relsub_jax._devices import on_cpu
from relsub_jax._digest import histogram
from relsub_jax._digest.bins import WIDEST, Bins, merged, single_ages
from relsub_jax._digest.cells import find_cells
from relsub_jax._digest.digest import KINDS, Digest, Kind, finest_limit
from relsub_jax._engine.population import Census
from relsub_jax._engine.rows import Columns

Binned = dict[Kind, Bins | None]

_FEW_FAILURES = 4096
_CPU_TILE = 4096


def digest_of(table: Table, census: Census, on_device: Callable[[], Columns] | None) -> Digest | None:
    """None if the covariates have too many values. The kernel bins the table's columns `on_device`, if it is given.

    What the kernel leaves is sorted on the host instead, which keeps ages as they are while they are few.
    """
    if (found := find_cells(table.covariates)) is None:
        return None
    (cells, cell), bins = found, Binned()
    if on_device is not None and len(cells.values) <= histogram.MOST_CELLS:
        bins = _by_kernel(table, on_device, cell, len(cells.values))
        if table.upper is not None or census.failed_rows <= _FEW_FAILURES:
            bins.pop("failures", None)
    for kind in KINDS:
        if kind not in bins and (ages := _ages(table, cell, kind)) is not None:
            bins[kind] = merged([ages], finest_limit(kind, len(cells.values)))
    return Digest._of({kind: part for kind, part in bins.items() if part is not None}, cells, census)


def _by_kernel(table: Table, on_device: Callable[[], Columns], cell: np.ndarray | None, n_cells: int) -> Binned:
    """The kinds of age that the kernel has dealt with."""
    time, entry = table.time, table.entry
    watched = time > (0 if entry is None else entry)
    if not (all_watched := watched.all()):
        # An idle unit adds nothing to the likelihood, so its age must not widen the bins.
        watched |= table.failed
        time, entry = time[watched], None if entry is None else entry[watched]
    exits = histogram.window(time, n_cells)
    entries = exits if entry is None else histogram.window(entry, n_cells)
    if max(exits.shift, entries.shift) > WIDEST:
        return {}
    columns = on_device()._replace(upper=None)
    cell = None if cell is None else np.pad(cell, (0, columns.length - len(cell)))
    sums = histogram.histogram(
        columns, cell, exits, entries, histogram.Tiles(_CPU_TILE if on_cpu() else columns.length)
    )
    failures, running, entered = map(histogram.as_bins, map(np.asarray, sums), (exits, exits, entries))
    bins: Binned = {"failures": failures, "running": running, "entries": entered}
    return bins | {"idle": None} if all_watched else bins


def _ages(table: Table, cell: np.ndarray | None, kind: Kind) -> Bins | None:
    """A bin for each row that has an age of one kind."""
    time, failed, entry, counts, upper, _ = table
    if (kind == "entries" and entry is None) or (kind == "intervals" and upper is None):
        return None
    if kind in ("failures", "intervals"):
        chosen = failed if upper is None else failed & ((upper > time) == (kind == "intervals"))
    else:
        ran = time > (0 if entry is None else entry)
        chosen = (failed | ran) & (entry > 0) if kind == "entries" else ~failed & (ran == (kind == "running"))  # type: ignore[operator]
    rows = np.flatnonzero(chosen if counts is None else chosen & (counts > 0))
    return single_ages(
        (entry if kind == "entries" else time)[rows],  # type: ignore[index]
        np.ones(len(rows)) if counts is None else counts[rows],
        np.zeros(len(rows), int) if cell is None else cell[rows].astype(int),
        upper[rows] - time[rows] if kind == "intervals" else None,  # type: ignore[index]
    )
