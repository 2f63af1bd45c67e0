"""Blocks: what a kernel knows of the terms of a regression.

The design matrix has a row for each coefficient and a column for each data row. A *block* is the rows that belong to
one term, or to one product of terms. It holds only the positions of the codes that it reads, and no names, so renaming
a column compiles nothing again.

In any data row, at most one of a block's rows is not 0. So a block is described by the *place* of that row and the
*value* there, however many levels its labels have. `design_matrix.py` works with those two.
"""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Float, Int

from relsub_jax._runtime.arrays import Array, namespace

MOST_DENSE_ROWS = 32
"""Up to this many rows, a block is written out, since a matrix product is then the quickest way to sum by level."""


class Factor(NamedTuple):
    """A label, as one factor of a block."""

    position: int
    """The position of its codes among those of all the terms."""
    n_levels: int
    has_reference: bool = True
    """Whether its first level is the reference, which has no coefficient."""

    @property
    def width(self) -> int:
        """The number of its levels that have a coefficient."""
        return self.n_levels - self.has_reference


@dataclass(frozen=True)
class DesignBlock:
    """The product of some numbers and some labels. It has a row for each combination of the labels' levels.

    The rows are in R's order, in which the first label varies fastest.
    """

    numbers: tuple[int, ...] = ()
    """The positions of the numbers' codes among those of all the terms."""
    labels: tuple[Factor, ...] = ()
    is_offset: bool = False
    """Whether the block's one row is added to the linear predictor as it is. Such blocks come after all the others."""
    has_reference_cell: bool = False
    """Whether the first combination of levels has no row, though no label has a reference level of its own."""

    @property
    def n_rows(self) -> int:
        """The number of its rows in the design matrix."""
        return math.prod(label.width for label in self.labels) - self.has_reference_cell

    @property
    def width(self) -> int:
        """The number of its coefficients."""
        return 0 if self.is_offset else self.n_rows

    @property
    def has_many_levels(self) -> bool:
        """Whether it has too many rows to write out."""
        return self.n_rows > MOST_DENSE_ROWS

    @property
    def n_dense_rows(self) -> int:
        """The number of its first rows that are written out. The rest are summed by segment.

        The rest must be 0 at the covariates' origin, where each label is at its first level. So if that level has a row
        of its own, the row is always written out.
        """
        if not self.has_many_levels:
            return self.n_rows
        return 0 if self.has_reference_cell or any(label.has_reference for label in self.labels) else 1

    def values(self, codes: Sequence[Array]) -> Float[Array, " n"] | None:
        """Give the product of the numbers in each data row, or None if the block has only labels."""
        if not self.numbers:
            return None
        return functools.reduce(operator.mul, (codes[position] for position in self.numbers))

    def places(self, codes: Sequence[Array]) -> Int[Array, " n"]:
        """Give the row of the block that each data row fills. It is -1 at a reference level, which has none."""
        xp = namespace(codes)
        places = xp.zeros((), "int32")
        is_at_a_reference = xp.zeros((), bool)
        stride = 1
        for label in self.labels:
            own = codes[label.position].astype("int32") - int(label.has_reference)
            is_at_a_reference = is_at_a_reference | (own < 0)
            places = places + stride * own
            stride *= label.width
        return xp.where(is_at_a_reference, -1, places - int(self.has_reference_cell))

    def dense_rows(self, codes: Sequence[Array]) -> Float[Array, "dense_rows n"]:
        """Write out the block's first `n_dense_rows` rows."""
        values = self.values(codes)
        if not self.labels:
            assert values is not None
            return values[None]
        own_places = namespace(codes).arange(self.n_dense_rows)
        indicators = (self.places(codes)[None] == own_places[:, None]).astype(float)
        return indicators if values is None else indicators * values[None]
