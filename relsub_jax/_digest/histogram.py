"""The kernel that bins many rows: one scatter of the ages' moments, with no model, logarithm or sort."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from relsub_jax._arrays import Array
from relsub_jax._digest.bins import Bins
from relsub_jax._engine.rows import Columns
from relsub_jax._kernels import kernel

BINS = 4096
"""The most bins that one cell's ages are spread over."""
MOST_CELLS = 128
_ROOM_FOR_CELLS = 2**16


@jax.tree_util.register_static
@dataclass(frozen=True)
class Tiles:
    rows: int


class Window(NamedTuple):
    """The narrowest bins of which few enough reach from the least age to the greatest."""

    shift: Int[Array, ""]
    first: Int[Array, ""]
    """The leading bits of the first bin."""
    length: Int[Array, ""]
    """The number of bins for each cell."""


class Histogram(NamedTuple):
    sums: Float[Array, "3 room 4"]
    """For failures, running units and entries: the sums of the powers 0 to 3 of each age's excess over its bin's edge,
    as a fraction of the edge. About the edge, a variance loses few digits."""
    exits: Window
    entries: Window
    any_idle: Bool[Array, ""]
    """Whether some running units have not been watched at all. They are left out."""


def _bits(ages: Array) -> jax.Array:
    return lax.bitcast_convert_type(ages, jnp.int64)


def _window(ages: Array, present: Array, length: Array) -> Window:
    # The leading 32 bits are enough to place the window, and vectorise where 64 do not.
    leading = (_bits(ages) >> 32).astype(jnp.int32)
    least = jnp.where(present, leading, np.iinfo(np.int32).max).min().astype(int) << 32
    greatest = (jnp.where(present, leading, 0).max().astype(int) << 32) + (2**32 - 1)
    shifts = jnp.arange(63)
    shift = ((greatest >> shifts) - (least >> shifts) >= length).sum()
    return Window(shift, least >> shift, length)


def _moments(ages: Array, units: Array, window: Window) -> tuple[Array, Array]:
    """Each age's place in its window, and its four terms."""
    key = _bits(ages) >> window.shift
    edge = lax.bitcast_convert_type(key << window.shift, jnp.float64)
    excess = jnp.where((units > 0) & (edge > 0), (ages - edge) / edge, 0.0)
    terms = jnp.stack([units, units * excess, units * excess**2, units * excess**3], axis=1)
    return jnp.where(units > 0, key - window.first, 0), terms


def _watched(columns: Columns) -> Float[Array, " n"]:
    """The units of each row that have failed or have run for some time."""
    return jnp.where(
        columns.failed | (columns.time > (0.0 if columns.entry is None else columns.entry)), columns.weight, 0.0
    )


@kernel
def histogram(columns: Columns, cell: Int[Array, " n"] | None, n_cells: int, tiles: Tiles) -> Histogram:
    room = BINS if cell is None else _ROOM_FOR_CELLS
    length, watched = jnp.minimum(room // n_cells, BINS), _watched(columns)
    exits = _window(columns.time, watched > 0, length)
    entries = exits if columns.entry is None else _window(columns.entry, (watched > 0) & (columns.entry > 0), length)

    def add(sums: jax.Array, part: tuple[Columns, Array | None]) -> tuple[jax.Array, None]:
        tile, cells = part
        units, start = _watched(tile), 0 if cells is None else cells * length
        place, terms = _moments(tile.time, units, exits)
        sums = _scatter(sums, jnp.where(tile.failed, 0, room) + start + place, terms)
        if tile.entry is not None:
            place, terms = _moments(tile.entry, jnp.where(tile.entry > 0, units, 0.0), entries)
            sums = _scatter(sums, 2 * room + start + place, terms)
        return sums, None

    parts = jax.tree.map(lambda column: column.reshape(-1, tiles.rows), (columns, cell))
    sums = lax.scan(add, jnp.zeros((3 * room, 4)), parts)[0]
    return Histogram(sums.reshape(3, room, 4), exits, entries, jnp.any(watched < columns.weight))


def _scatter(sums: jax.Array, place: Array, terms: Array) -> jax.Array:
    return sums.at[place.astype(jnp.int32)].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def as_bins(sums: Float[np.ndarray, "room 4"], window: Window) -> Bins:
    """The bins of one kind of age that hold any units."""
    place, shift = np.flatnonzero(sums[:, 0]), int(window.shift)
    units, *powers = sums[place].T
    first, second, third = (power / units for power in powers)
    cell, key = np.divmod(place, int(window.length))
    least = (key + int(window.first)) << shift
    mean = np.minimum(least.view(float) * (1 + first), (least + ((1 << shift) - 1)).view(float))
    variance, third, scale = second - first * first, third - first * (3 * second - 2 * first * first), 1 / (1 + first)
    # Equal ages leave only rounding.
    scale *= variance > 1e-11 * second
    return Bins(shift, cell, units.copy(), mean, np.abs(variance) * scale * scale, third * scale * scale * scale)
