"""Cells: the distinct combinations of the covariates' values. Each has bins of its own."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from relsub_jax._data.columns import Categorical, are_large_integers, exact_array, sorted_categorical
from relsub_jax._runtime.errors import DataError

MOST_CELLS = 1024
_GLANCE = 2048


class Cells(NamedTuple):
    names: tuple[str, ...]
    values: tuple[tuple[str | float, ...], ...]
    """For each cell, its value of each covariate: a label, a float, or an int from a column of large integers."""

    def columns(self) -> dict[str, np.ndarray | Categorical]:
        """The covariates, with a row for each cell."""
        return {
            name: sorted_categorical(np.arange(len(values)), list(values))
            if isinstance(values[0], str)
            else exact_array(values)
            for name, values in zip(self.names, zip(*self.values, strict=True), strict=True)
        }

    def only(self, names: Sequence[str]) -> "Cells":
        """With fewer covariates, so that cells may repeat."""
        return Cells(tuple(names), tuple(tuple(cell[self.names.index(name)] for name in names) for cell in self.values))


def _codes(column: np.ndarray | Categorical) -> tuple[np.ndarray, Sequence[str | float]] | None:
    if isinstance(column, Categorical):
        return column
    values = np.unique(column[:_GLANCE])
    while len(values) <= MOST_CELLS:
        codes = np.minimum(np.searchsorted(values, column), len(values) - 1)
        if not (missed := values[codes] != column).any():
            # Adding 0 turns -0.0 into 0.0, and leaves large integers exact.
            return codes, (values + 0).tolist()
        values = np.union1d(values, column[missed])
    return None


def find_cells(covariates: Mapping[str, np.ndarray | Categorical]) -> tuple[Cells, np.ndarray | None] | None:
    """The cells of some rows and each row's cell, which is None without covariates; or None if there are too many."""
    values: list[tuple[str | float, ...]] = [()]
    cell = None
    for column in covariates.values():
        if (found := _codes(column)) is None:
            return None
        codes, levels = found
        combined = codes if cell is None else cell.astype(np.int64) * len(levels) + codes
        if (
            len(values) * len(levels) > MOST_CELLS**2
            or len(present := np.flatnonzero(np.bincount(combined))) > MOST_CELLS
        ):
            return None
        values = [(*values[code // len(levels)], levels[code % len(levels)]) for code in present.tolist()]
        renumber = np.zeros(present[-1] + 1, np.int32)
        renumber[present] = np.arange(len(present))
        cell = renumber[combined]
    return Cells(tuple(covariates), tuple(values)), cell


def union(parts: Sequence[Cells]) -> tuple[Cells, list[np.ndarray]]:
    """The cells of all the parts, in order, and for each part the new numbers of its own."""
    names = parts[0].names
    values = {cell for part in parts for cell in part.values}
    for position, name in enumerate(names):
        if len({isinstance(cell[position], str) for cell in values}) > 1:
            raise DataError(f"Covariate {name!r} has numbers in some files and labels in others. Use categorical=.")
        column = [cell[position] for cell in values]
        if {type(value) for value in column} == {int, float} and are_large_integers(column):
            # A part with only small ids has them as floats. As ints they are equal, and cannot make a list round.
            values = {(*cell[:position], int(cell[position]), *cell[position + 1 :]) for cell in values}
    number = {cell: index for index, cell in enumerate(sorted(values))}
    return Cells(names, tuple(number)), [np.array([number[cell] for cell in part.values]) for part in parts]
