"""A symmetric matrix that is diagonal but for a few rows and columns, as the information about many levels is.

No unit is at two levels of one label. So the second derivative by the coefficients of two levels is 0, and only the
other parameters, the *border*, link the levels. With the border first, the matrix is

    [ corner   side'          ]
    [ side     diag(diagonal) ]

which takes memory and time in proportion to the number of levels, and not to its square or its cube.
"""

import functools
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from relsub_jax._runtime.arrays import Array, namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bordered:
    """A bordered diagonal matrix. It is a pytree, so it can leave a kernel and be added up like an array."""

    corner: Float[Array, "border border"]
    side: Float[Array, "levels border"]
    diagonal: Float[Array, " levels"]
    border: tuple[int, ...] = field(metadata={"static": True})
    """The positions of the border's rows in the whole matrix. The levels have the other positions, in order."""

    def __len__(self) -> int:
        return len(self.border) + len(self.diagonal)

    @functools.cached_property
    def levels(self) -> Int[np.ndarray, " levels"]:
        """The positions of the levels' rows in the whole matrix."""
        return np.delete(np.arange(len(self)), self.border)

    def sum(self) -> Float[Array, ""]:
        """Add up all the entries."""
        return self.corner.sum() + 2 * self.side.sum() + self.diagonal.sum()

    def __neg__(self) -> "Bordered":
        return jax.tree.map(lambda own: -own, self)

    def __matmul__(self, right: Float[np.ndarray, "p ..."]) -> Float[np.ndarray, "p ..."]:
        """Multiply a vector or a matrix, on the host."""
        of_border = right[list(self.border)]
        of_levels = right[self.levels]
        product = np.empty(right.shape)
        product[list(self.border)] = self.corner @ of_border + self.side.T @ of_levels
        product[self.levels] = self.side @ of_border + (self.diagonal * of_levels.T).T
        return product

    def with_in_border(self, positions: Int[np.ndarray, " wanted"]) -> "Bordered":
        """Give the same matrix with these positions in its border, and with the border in ascending order."""
        border = np.union1d(np.array(self.border, int), positions)
        axes = np.zeros((len(self), len(border)))
        axes[border, np.arange(len(border))] = 1.0
        columns = self @ axes
        stays_a_level = ~np.isin(self.levels, border)
        side = columns[self.levels[stays_a_level]]
        return Bordered(columns[border], side, self.diagonal[stays_a_level], tuple(border.tolist()))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(written_out(self), dtype)


Symmetric: TypeAlias = Array | Bordered
"""A symmetric matrix with a row for each free parameter, in either form."""


def written_out(matrix: Symmetric) -> Float[Array, "p p"]:
    """Give a matrix as a plain array."""
    if not isinstance(matrix, Bordered):
        return matrix
    levels = matrix.levels
    if namespace(matrix) is not np:
        whole = jnp.block([[matrix.corner, matrix.side.T], [matrix.side, jnp.diag(matrix.diagonal)]])
        order = np.argsort(np.concatenate([matrix.border, levels]))
        return whole[order][:, order]
    border = np.array(matrix.border, int)
    filled = np.zeros((len(matrix), len(matrix)))
    filled[np.ix_(border, border)] = matrix.corner
    filled[np.ix_(levels, border)] = matrix.side
    filled[np.ix_(border, levels)] = matrix.side.T
    filled[levels, levels] = matrix.diagonal
    return filled


def identity_like(matrix: Symmetric) -> Symmetric:
    """Give the identity matrix in the same form as another matrix."""
    if not isinstance(matrix, Bordered):
        return np.eye(len(matrix))
    return Bordered(np.eye(len(matrix.border)), np.zeros(matrix.side.shape), np.ones(len(matrix.side)), matrix.border)
