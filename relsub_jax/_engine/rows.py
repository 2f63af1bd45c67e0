"""Rows as the kernels see them, and the loop over their tiles."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax

from relsub_jax._distributions.elementary import log
from relsub_jax._flow import Array

T = TypeVar("T")


class Rows(NamedTuple):
    """Columns of equal length. Ages are logarithms.

    A row that adds nothing to the likelihood, padding included, is a survivor of age 0, which no law overflows on.
    """

    log_time: Array
    failed: Array
    weight: Array
    log_entry: Array | None
    log_upper: Array | None
    covariates: tuple[Array, ...]


def pad(rows: Rows, extend: Callable[[Array, float], Array]) -> Rows:
    """Lengthen each column by ``extend(column, filler)``."""
    time, entry, upper = (
        None if age is None else extend(age, -math.inf) for age in (rows.log_time, rows.log_entry, rows.log_upper)
    )
    failed, weight, *covariates = (extend(column, 0) for column in (rows.failed, rows.weight, *rows.covariates))
    return Rows(time, failed, weight, entry, upper, tuple(covariates))


class Tiling(NamedTuple):
    """How many rows a kernel takes in one turn of its loop. The number of turns is not compiled in.

    Each is a power of two, so that a length that the largest divides is whole tiles for every kernel.
    """

    newton: int
    score: int
    draw: int
    vectorise: bool
    """Whether many small problems run under one `vmap`, or one to a core."""

    @property
    def middling(self) -> int:
        """For matrix products, and for scoring passes that hand several arrays from one loop to the next."""
        return 4 * self.newton


CPU = Tiling(newton=512, score=2**14, draw=512, vectorise=False)
"""Small enough for a pass's intermediate arrays to stay in the cache."""
GPU = Tiling(newton=2**14, score=2**16, draw=2**13, vectorise=True)


def tiling() -> Tiling:
    return CPU if jax.default_backend() == "cpu" else GPU


def over_tiles(step: Callable[[T, Any, Array], T], state: T, columns: Any, n: Array, tile: int) -> T:
    """Fold ``step(state, tile of the columns, its position)`` over the tiles that hold the first `n` rows."""
    tile = min(tile, len(jax.tree.leaves(columns)[0]))

    def turn(index: Array, state: T) -> T:
        at = index * tile
        piece = jax.tree.map(lambda c: lax.dynamic_slice(c, (at,), (tile,), allow_negative_indices=False), columns)
        return step(state, piece, at)

    return lax.fori_loop(0, (n + tile - 1) // tile, turn, state)


def put(buffer: Array, piece: Array, at: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(buffer, piece, at, buffer.ndim - 1, allow_negative_indices=False)


logarithm = jax.jit(log)
