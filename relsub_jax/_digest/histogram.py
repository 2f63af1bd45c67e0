"""The kernel that bins many rows: one scatter of the ages' moments, with no model, logarithm or sort."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from relsub_jax._digest.bins import WIDEST, Bins
from relsub_jax._model.rows import Columns
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.kernels import kernel

BINS = 4096
"""The most bins that one cell's ages are spread over."""
MOST_CELLS = 128
_ROOM_FOR_CELLS = 2**16
_BITS_OF_ONE, _NO_AGE = 0x3FF << 52, 0x7FF << 52


@jax.tree_util.register_static
@dataclass(frozen=True)
class Tiles:
    rows: int


class Window(NamedTuple):
    """The narrowest bins of which few enough reach from the least age to the greatest."""

    shift: int
    first: int
    """The leading bits of the first bin."""
    length: int
    """The number of bins for each cell."""


class MomentSums(NamedTuple):
    """Of the terms in each bin."""

    failures: Float[Array, "room 4"]
    running: Float[Array, "room 4"]
    entries: Float[Array, "room 4"]


def bit_range(ages: np.ndarray) -> tuple[int, int]:
    """The bits of the least and the greatest age above 0. With no such age, the first is the greater."""
    bits = ages.view(np.int64)
    if (least := int(bits.min(initial=_NO_AGE))) <= 0:
        # Less 1 and unsigned, the bits of a zero are the greatest of all.
        least = int((bits - 1).view(np.uint64).min(initial=_NO_AGE - 1)) + 1
    return least, int(bits.max(initial=0))


def window(ranges: Sequence[tuple[int, int]], n_cells: int) -> Window:
    """If it has bins wider than an octave, the kernel cannot fill them."""
    greatest, length = max(high for _, high in ranges), min(_ROOM_FOR_CELLS // n_cells, BINS)
    least = min(greatest, *(low for low, _ in ranges))
    shift = next(shift for shift in range(64) if (greatest >> shift) - (least >> shift) < length)
    return Window(shift, least >> shift, length)


def _terms(ages: Array, units: Array, window: Window) -> tuple[Int[Array, " n"], Float[Array, "n 4"]]:
    """Each age's place in its window, and its units times the powers 0 to 3 of its excess over its bin's edge.

    The excess is the age's trailing bits, so it is exact, and a fraction of the power of two below the age.
    """
    bits = lax.bitcast_convert_type(ages, jnp.int64)
    excess = lax.bitcast_convert_type(bits & ((1 << window.shift) - 1) | _BITS_OF_ONE, jnp.float64)[:, None] - 1
    # XLA vectorises this over the four powers, which makes it four times as fast as a stack of them.
    power = np.arange(4)[None]
    terms = units[:, None] * jnp.where(power & 1, excess, 1.0) * jnp.where(power & 2, excess * excess, 1.0)
    place = (lax.shift_right_logical(bits, jnp.int64(window.shift)) - window.first).astype(jnp.int32)
    return jnp.clip(place, 0, jnp.int32(window.length - 1)), terms


@kernel
def histogram(
    columns: Columns, cell: Int[Array, " n"] | None, exits: Window, entries: Window, tiles: Tiles
) -> MomentSums:
    """Running units that have not been watched at all are left out."""
    room = BINS if cell is None else _ROOM_FOR_CELLS

    def add(sums: tuple[jax.Array, jax.Array], part: tuple[Columns, Array | None]) -> tuple[Any, None]:
        (of_exits, of_entries), (tile, cells) = sums, part
        # Padding has a negative age, so it is not watched.
        watched = tile.failed | (tile.time > (0.0 if tile.entry is None else tile.entry))
        units = jnp.where(watched, 1.0 if tile.counts is None else tile.counts, 0.0)
        start = 0 if cells is None else cells * exits.length
        place, terms = _terms(tile.time, units, exits)
        of_exits = _scatter(of_exits, jnp.where(tile.failed, 0, jnp.int32(room)) + start + place, terms)
        if tile.entry is not None:
            place, terms = _terms(tile.entry, jnp.where(tile.entry > 0, units, 0.0), entries)
            of_entries = _scatter(of_entries, start + place, terms)
        return (of_exits, of_entries), None

    parts = jax.tree.map(lambda column: column.reshape(-1, tiles.rows), (columns, cell))
    of_exits, of_entries = lax.scan(add, (jnp.zeros((2 * room, 4)), jnp.zeros((room, 4))), parts)[0]
    return MomentSums(of_exits[:room], of_exits[room:], of_entries)


def _scatter(sums: jax.Array, place: Array, terms: Array) -> jax.Array:
    return sums.at[place.astype(jnp.int32)].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def as_bins(sums: Float[Array, "room 4"], window: Window) -> Bins:
    """The bins of one kind of age that hold any units."""
    place, shift = np.flatnonzero(sums[:, 0]), window.shift
    units, *powers = np.take(sums, place, axis=0).T.copy()
    first, second, third = (power / units for power in powers)
    cell, key = np.divmod(place, window.length)
    least = (key + window.first) << shift
    octave = (np.maximum(least >> WIDEST, 1) << WIDEST).view(float)
    mean = np.minimum(least.view(float) + octave * first, (least + ((1 << shift) - 1)).view(float))
    variance, third = second - first * first, third - first * (3 * second - 2 * first * first)
    # Equal ages leave only rounding.
    scale = np.where(variance > 1e-11 * second, octave / mean, 0.0)
    return Bins(shift, cell, units, mean, np.abs(variance) * scale * scale, third * scale * scale * scale)
