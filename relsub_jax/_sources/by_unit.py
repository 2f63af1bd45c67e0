"""Turn results for each row into results for each unit, where a unit may have several rows."""

from collections.abc import Iterable, Iterator

import numpy as np

from relsub_jax._data.table import Table
from relsub_jax._runtime.arrays import Array
from relsub_jax._sources.row_scores import is_sparse, summed_by_group


def summed_by_unit(table: Table, blocks: Iterable[tuple[slice, Array]]) -> Iterator[tuple[slice | np.ndarray, Array]]:
    """Add up the values of each unit's rows, given those of one block of a table's rows after another.

    Yields the final rows of the units that end in a block, with their sums. Without ids, those are the blocks as they
    came. Only one block is held at a time, since a row may have many values.
    """
    if table.id is None:
        yield from blocks
        return
    ends_unit = table.ends_unit()
    unfinished = 0.0
    for rows, values in blocks:
        finals = np.flatnonzero(ends_unit[rows])
        if is_sparse(values):
            # Sparse values come in one block, which holds whole units.
            units = np.cumsum(table.starts_unit()) - 1
            yield finals, summed_by_group([(rows, values)], units, (len(finals), values.shape[1]))
            continue
        starts = np.append(0, finals + 1)
        sums = np.add.reduceat(np.asarray(values), starts[starts < len(values)], axis=0)
        # The first unit may have begun in an earlier block, and the last may go on in a later one.
        sums[0] += unfinished
        unfinished = sums[-1] if len(sums) > len(finals) else 0.0
        yield rows.start + finals, sums[: len(finals)]
