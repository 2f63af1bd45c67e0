"""Fences around the bulk of the numeric covariates. A row beyond one has high leverage."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relsub_jax._arrays import Array
from relsub_jax._data.table import Table
from relsub_jax._distributions.coding import Coding, encode
from relsub_jax._engine.rows import Rows
from relsub_jax._sources.picking import Picked, pick_rows
from relsub_jax._sources.source import Source

_SAMPLE = 1024
_WIDTHS = 3.2
"""From the median to a fence, in ranges from the 10th to the 90th percentile: 8 standard deviations of a normal law."""
MOST_FAR_ROWS = 4096


class Fences(NamedTuple):
    """Of those covariates that have any value beyond theirs, by position in the coding."""

    coding: Coding
    positions: tuple[int, ...]
    middles: tuple[float, ...]
    reaches: tuple[float, ...]

    def distances(self, codes: Sequence[Array]) -> np.ndarray:
        """Of each row from the middle, for each fenced covariate. It is 1 at the fence."""
        triples = zip(self.positions, self.middles, self.reaches, strict=True)
        return np.array([np.abs(codes[at] - middle) / reach for at, middle, reach in triples])

    def of_table(self, table: Table) -> np.ndarray:
        farthest = self.distances(encode(self.coding, table.covariates, table.counts)).max(axis=0)
        return farthest if table.counts is None else farthest * (table.counts > 0)

    def far_rows(self, source: Source) -> Picked:
        return pick_rows(source, lambda chunk: (far := self.of_table(chunk.table)) * (far > 1), MOST_FAR_ROWS)


def ranges(source: Source, coding: Coding) -> dict[int, np.ndarray]:
    """The least and greatest code of each numeric covariate but those of 0 and 1, by position in the coding."""
    found = {at: source.levels[covariate.name].ends for at, covariate in enumerate(coding) if covariate.levels is None}
    return {at: coding[at].codes(ends, None) for at, ends in found.items() if ends is not None}


def fences_of(source: Source, coding: Coding, typical: Rows) -> Fences | None:
    """None if no row lies beyond them."""
    if not (ends := ranges(source, coding)):
        return None
    sample = np.sort([typical.covariates[at][:: -(-typical.length // _SAMPLE)] for at in ends], axis=1)
    tenth, extremes = max(sample.shape[1] // 10, 1) * (sample.shape[1] > 3), np.array(list(ends.values()))
    low, middle, high = sample[:, [tenth, sample.shape[1] // 2, -1 - tenth]].T
    farthest = np.abs(extremes - middle[:, None]).max(axis=1)
    # If the bulk has one value, every other is far.
    reach = np.where(high > low, _WIDTHS * (high - low), 1e-6 * farthest)
    crossed = farthest > reach
    parts = (tuple(part[crossed].tolist()) for part in (np.array(list(ends)), middle, reach))
    return Fences(coding, *parts) if crossed.any() else None
