"""A source that has a digest, and no rows."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from relsub_jax._data.table import Table
from relsub_jax._digest.digest import FAILED, RUNNING, Digest
from relsub_jax._errors import DataError
from relsub_jax._sources import counts
from relsub_jax._sources.chunks import Chunk
from relsub_jax._sources.source import Source

T = TypeVar("T")


class DigestSource(Source):
    has_rows = False

    def __init__(self, digest: Digest) -> None:
        super().__init__(None)
        self._whole, self.census = digest, digest._census
        # A row for each cell's running units, and one for its failures.
        units = np.concatenate([digest._units_by_cell(kinds) for kinds in (RUNNING, FAILED)])
        failed, cell = np.divmod(np.arange(len(units)), len(units) // 2)
        cells = Table(units, failed > 0, None, None, None, digest._cells.columns())
        self.levels = counts.levels_of(cells._replace(counts=units, covariates=cells.take(cell).covariates))

    @property
    def covariates(self) -> tuple[str, ...]:
        return self._whole._cells.names

    @property
    def is_truncated(self) -> bool:
        return "windows" in self._whole._bins

    def sweep(self, step: Callable[[T, Sequence[Chunk]], T], state: T) -> list[T]:
        raise DataError("This needs the rows, and a digest has none. Give the data that the digest was made from.")

    def _make_digest(self, names: tuple[str, ...]) -> Digest | None:
        return self._whole._with_covariates(names)
