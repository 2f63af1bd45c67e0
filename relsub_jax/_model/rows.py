"""Rows as the kernels see them, and passes over them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Shaped

from relsub_jax._families.elementary import log
from relsub_jax._runtime.arrays import Array, namespace, varying_like

T = TypeVar("T")
U = TypeVar("U")


class Rows(NamedTuple):
    """Weighted rows, with ages as logarithms.

    A row that adds nothing to the likelihood, padding included, is a survivor of age 0, which no law overflows on.
    """

    log_time: Float[Array, " n"]
    failed: Bool[Array, " n"]
    weight: Float[Array, " n"]
    log_entry: Float[Array, " n"] | None
    log_upper: Float[Array, " n"] | None
    covariates: tuple[Shaped[Array, " n"], ...]
    log_limit: Float[Array, " n"] | None = None
    """For right truncation, the age by which a unit had to fail to be listed. Age 0 stands for none."""

    @property
    def length(self) -> int:
        return len(self.failed)

    @property
    def _ages(self) -> tuple[Any, ...]:
        return self.log_time, self.log_entry, self.log_upper, self.log_limit

    def failure_ends(self) -> Float[Array, " n"]:
        """The log age by which each row had failed; infinite for any other row."""
        ends = self.log_time if self.log_upper is None else self.log_upper
        return namespace(self).where(self.failed & (self.weight > 0), ends, math.inf)

    def logged(self) -> "Rows":
        return self

    def padded(self, length: int) -> "Rows":
        time, entry, upper, limit = _extended(self._ages, length, -math.inf)
        failed, weight, covariates = _extended((self.failed, self.weight, self.covariates), length, 0)
        return Rows(time, failed, weight, entry, upper, covariates, limit)

    def only(self, used: Bool[Array, " n"]) -> "Rows":
        """The same rows, with padding in place of those that are not used."""
        xp = namespace(self, used)
        time, entry, upper, limit = jax.tree.map(lambda age: xp.where(used, age, -math.inf), self._ages)
        return Rows(time, self.failed & used, xp.where(used, self.weight, 0.0), entry, upper, self.covariates, limit)

    def is_padding(self) -> Bool[Array, ""]:
        return ~(self.weight != 0).any()


class RawRows(NamedTuple):
    """Rows with their ages as they were given, so that data go to a device once and need no pass to prepare them.

    Padding comes last, and has a negative age.
    """

    time: Float[Array, " n"]
    failed: Bool[Array, " n"]
    counts: Float[Array, " n"] | None
    entry: Float[Array, " n"] | None
    upper: Float[Array, " n"] | None
    covariates: tuple[Shaped[Array, " n"], ...]
    limit: Float[Array, " n"] | None = None

    @property
    def length(self) -> int:
        return len(self.failed)

    @property
    def weight(self) -> Float[Array, " n"]:
        return namespace(self).where(self.time < 0, 0.0, 1.0 if self.counts is None else self.counts)

    def logged(self) -> Rows:
        """As `Rows`. Those with no units, and survivors that leave as they enter, are set to age 0."""
        xp, weight = namespace(self), self.weight
        counted = weight > 0
        adds = counted if self.entry is None else counted & (self.failed | (self.time > self.entry))
        with np.errstate(divide="ignore"):
            time, entry, upper, limit = (
                None if age is None else (np.log if xp is np else log)(xp.where(adds, age, 0.0))
                for age in (self.time, self.entry, self.upper, self.limit)
            )
        assert time is not None
        return Rows(time, self.failed & counted, weight, entry, upper, self.covariates, limit)

    def padded(self, length: int) -> "RawRows":
        return _extended(self._replace(time=None), length, 0)._replace(time=_extended(self.time, length, -1.0))  # type: ignore[arg-type]

    def is_padding(self) -> Bool[Array, ""]:
        return self.time[0] < 0


AnyRows: TypeAlias = Rows | RawRows


def _extended(columns: T, length: int, filler: float) -> T:
    def extend(column: Array) -> Array:
        xp, extra = namespace(column), length - len(column)
        return xp.concatenate([column, xp.full(extra, filler, column.dtype)]) if extra else column

    return jax.tree.map(extend, columns)


def take(rows: T, index: Array | slice | int) -> T:
    return jax.tree.map(lambda column: column[index], rows)


def rounded_up(length: int, multiple: int) -> int:
    return -(-length // multiple) * multiple


def fold(function: Callable[[AnyRows], tuple[T, U]], rows: AnyRows, tile: int | None) -> tuple[T, U]:
    """One pass. Of the two results of `function` on each tile, add up the first and join the second end to end.

    The number of tiles is compiled in, so that no loop waits on a traced bound. Tiles of padding are skipped.
    """
    if tile is None or rows.length <= tile:
        return function(rows)
    tiles = jax.tree.map(lambda column: column.reshape(-1, tile), rows.padded(rounded_up(rows.length, tile)))
    function = jax.jit(function)
    shapes = jax.eval_shape(function, take(tiles, 0))
    zeros = jax.tree.map(lambda like: varying_like(like, jnp.zeros(like.shape, like.dtype)), shapes)

    def add(total: T, part: AnyRows) -> tuple[T, U]:
        sums, pieces = lax.cond(part.is_padding(), lambda _: zeros, function, part)
        return jax.tree.map(jnp.add, total, sums), pieces

    total, pieces = lax.scan(add, zeros[0], tiles)
    return total, jax.tree.map(lambda piece: piece.reshape(-1, *piece.shape[2:]), pieces)


def total(function: Callable[[Rows], T], rows: AnyRows, tile: int | None) -> T:
    """The sum of a function over the tiles of the rows."""
    return fold(lambda part: (function(part.logged()), None), rows, tile)[0]
