"""Run Newton's method on many groups of rows at once. Every group has its own parameters, and all take a step together.

Real groups differ in size by factors of thousands, so they cannot be padded to one length. Each is instead cut into
*strips* of a few rows. One kernel takes a fixed number of strips, each at its own group's parameters, and the host adds
up the strips of each group. The work is then in proportion to the rows, and the kernel is compiled only once.

A group drops out as soon as it has converged or failed. Its steps are those of `newton`, so it ends as it would alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from relsub_jax._engine.derivatives import Derivatives, derivatives
from relsub_jax._engine.newton import ClimbState, Solution, Stopping, advance, ending, first_state, goes_on
from relsub_jax._model.coordinates import Model
from relsub_jax._model.rows import Rows, take
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.kernels import kernel
from relsub_jax._runtime.threads import parallel_map

T = TypeVar("T")

_STRIP = 32
"""The number of rows in a strip. A group's last strip is padded."""
_STRIPS_PER_CALL = 512
_GROUPS_PER_CALL = 256
"""A kernel always takes this many strips, or this many groups. All three numbers were chosen by trial."""


class Strips:
    """The rows of many groups, with each group's rows cut into strips of one length."""

    def __init__(self, groups: Sequence[Rows]) -> None:
        """The groups must all have the same columns, and no covariates."""
        lengths = np.array([rows.length for rows in groups])
        self._n_strips = np.maximum(np.ceil(lengths / _STRIP).astype(int), 1)
        """The number of strips that each group has."""
        self._first_strip = np.cumsum(self._n_strips) - self._n_strips
        """The position of each group's first strip."""

        n_missing = (self._n_strips * _STRIP - lengths).tolist()
        padding = take(groups[0], slice(0)).padded(_STRIP)

        def joined(filler: np.ndarray, *columns: np.ndarray) -> np.ndarray:
            """Join one column of all the groups, with padding after each group to fill its last strip."""
            pieces = [piece for column, n in zip(columns, n_missing, strict=True) for piece in (column, filler[:n])]
            return np.concatenate(pieces).reshape(-1, _STRIP)

        self.rows: Rows = jax.tree.map(joined, padding, *groups)
        """Each column is a matrix, with a strip on each line."""

    def sums(self, values: Array) -> np.ndarray:
        """Add up, for each group, an array that is laid out as the rows are."""
        return np.add.reduceat(values.ravel(), self._first_strip * _STRIP)

    def maxima(self, values: Array) -> np.ndarray:
        """Give each group's greatest value, from an array that is laid out as the rows are."""
        return np.maximum.reduceat(values.ravel(), self._first_strip * _STRIP)

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """Lay out a value for each group so that it broadcasts against the rows."""
        return np.repeat(values, self._n_strips)[:, None]

    def failures(self) -> "GroupFailures":
        """Pick out the rows that hold a failure."""
        places = np.flatnonzero(self.rows.failed)
        rows = jax.tree.map(lambda column: column.ravel()[places], self.rows)
        group_of_strip = np.repeat(np.arange(len(self._n_strips)), self._n_strips)
        return GroupFailures(rows.failure_ends(), rows.weight, group_of_strip[places // _STRIP])

    def derivatives(
        self, model: Model, groups: Int[np.ndarray, " n"], anchors: Float[Array, " n"], theta: Float[Array, "n p"]
    ) -> Derivatives:
        """Give the log-likelihood of each of some groups, with its derivatives, at the group's own anchor and theta."""
        n_strips = self._n_strips[groups]
        strips = _ranges(self._first_strip[groups], n_strips)
        owners = np.repeat(np.arange(len(groups)), n_strips)

        def of_strips(some: np.ndarray) -> Derivatives:
            own = owners[some]
            return _strip_derivatives(model, anchors[own], theta[own], take(self.rows, strips[some]))

        by_strip = in_calls(of_strips, len(strips), _STRIPS_PER_CALL)
        first_of_each = np.cumsum(n_strips) - n_strips
        return jax.tree.map(lambda values: np.add.reduceat(values, first_of_each), by_strip)


class GroupFailures(NamedTuple):
    """The rows of failures of many groups, each of which has at least one. They are in order of group."""

    log_age: Float[np.ndarray, " n"]
    """The age by which the row's units had failed."""
    units: Float[np.ndarray, " n"]
    group: Int[np.ndarray, " n"]

    def sums(self, values: np.ndarray | float) -> np.ndarray:
        """Add up a value of each row over each group's failed units."""
        return np.bincount(self.group, weights=self.units * values)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Average a value of each row over each group's failed units."""
        return self.sums(values) / self.sums(1.0)


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Join ``arange(start, start + length)`` for each start and length."""
    earlier = np.cumsum(lengths) - lengths
    return np.arange(lengths.sum()) + np.repeat(starts - earlier, lengths)


def in_calls(function: Callable[[np.ndarray], T], n_items: int, per_call: int = _GROUPS_PER_CALL) -> T:
    """Call a function on the positions of some items, always `per_call` of them, and join its results for each item.

    A kernel is compiled anew for each size of input, so the size is fixed. The last call is filled up with repeats of
    the first items, whose results are dropped.
    """
    n_calls = int(np.ceil(n_items / per_call))
    positions = np.arange(n_calls * per_call) % n_items
    parts = parallel_map(function, list(positions.reshape(n_calls, per_call)))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:n_items], *parts)


@kernel
def _strip_derivatives(model: Model, anchors: Array, theta: Array, strips: Rows) -> Derivatives:
    """Give `derivatives` for each strip."""

    def of_strip(anchor: Array, own_theta: Array, rows: Rows) -> Derivatives:
        return derivatives(replace(model, anchor=anchor), own_theta, rows)

    return jax.vmap(of_strip)(anchors, theta, strips)


@kernel
def _advance_each(states: ClimbState, trials: Derivatives, tolerance: Any, limits: Array) -> ClimbState:
    """Take or refuse each climb's proposed step, and propose its next."""
    return jax.vmap(advance, in_axes=(0, 0, None, None))(states, trials, tolerance, limits)


@kernel
def _endings(states: ClimbState) -> Solution:
    return jax.vmap(ending)(states)


def climb_together(
    model: Model, strips: Strips, anchors: Float[Array, " n"], starts: Float[Array, "n p"], stopping: Stopping
) -> Solution:
    """Climb from each group's start, in the coordinates of its own anchor. Return the stack of their solutions."""
    n_groups = len(starts)
    states: ClimbState = jax.tree.map(lambda leaf: np.repeat(leaf[None], n_groups, axis=0), first_state(starts[0]))
    states = states._replace(theta=np.array(starts))
    limits = model.form.limits

    def step(climbing: np.ndarray) -> None:
        """Advance the groups at these indices by one step, and write their new states into `states`."""
        before = take(states, climbing)
        trials = strips.derivatives(model, climbing, anchors[climbing], before.theta + before.proposal.step)
        after = in_calls(
            lambda some: _advance_each(take(before, some), take(trials, some), stopping.tolerance, limits),
            len(climbing),
        )
        for of_all, of_climbing in zip(jax.tree.leaves(states), jax.tree.leaves(after), strict=True):
            of_all[climbing] = of_climbing

    while (is_climbing := goes_on(states, stopping)).any():
        step(np.flatnonzero(is_climbing))
    return in_calls(lambda some: _endings(take(states, some)), n_groups)
