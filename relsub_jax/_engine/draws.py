"""Draw units with replacement, by inverse CDF.

A subsample is drawn from a mixture of a few components, each of which picks units in proportion to a mass of its own.
One pass adds up the masses over small groups of rows. A draw picks a group, and then a row from that group's masses,
worked out again. So nothing as long as the data is stored, and many subsamples can be drawn under one `vmap`.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from relsub_jax._engine.scores import Scoring, Totals, UnitScores
from relsub_jax._model.rows import AnyRows, Columns, Rows, fold, take
from relsub_jax._runtime.arrays import Array, namespace, varying_like
from relsub_jax._runtime.kernels import device_kernel, kernel

GROUP = 32
"""The length of the rows is a multiple of this."""
_JUST_BELOW_ONE = 1 - 1e-15


class Component(IntEnum):
    """What a unit's mass is."""

    SCORE = 0
    """The norm of its score; but 0 for a failure, if the failures are kept."""
    UNITS = 1
    FAILURES = 2
    SURVIVORS = 3
    RARE_FAILURES = 4
    """Equal in total for the failures at each level of each covariate with labels."""
    RARE_SURVIVORS = 5
    KEPT = 6
    """Equal for each row of failures, whatever its count. These rows are all taken, not drawn."""


Rarity = tuple[Float[Array, "levels 2"] | None, ...]
"""For each covariate that has levels: one over the number of survivors, and of failures, at each."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """The probabilities with which a subsample is drawn."""

    draws: dict[Component, Float[Array, ""]]
    """The number of draws that each component is expected to make."""
    size: int = field(metadata={"static": True})
    """The room for the subsample, with any kept failures."""
    tile: int | None = field(metadata={"static": True})
    rarity: Rarity = ()
    scoring: Scoring | None = None
    keeps_failures: bool = field(default=False, metadata={"static": True})
    stratified: bool = field(default=False, metadata={"static": True})
    """Whether each component makes exactly its number of draws. If not, each draw picks its component at random."""
    with_totals: bool = field(default=False, metadata={"static": True})
    """Whether the pass also adds up the log-likelihood and its gradient, for the control variate."""

    group: int = field(default=GROUP, metadata={"static": True})
    """The rows in a group. Larger groups make a tally smaller, and a draw gather more."""

    @property
    def components(self) -> list[Component]:
        return sorted(self.draws) + [Component.KEPT] * self.keeps_failures

    @property
    def n_draws(self) -> Float[Array, ""]:
        return sum(self.draws.values())  # type: ignore[return-value]


class MassTotals(NamedTuple):
    """What one pass over the rows finds."""

    cumulative: Float[Array, "components groups"]
    mass: Float[Array, " components"]
    totals: Totals | None


class Drawn(NamedTuple):
    """Rows with their own counts as weights, and the mass of one of their units in each component."""

    rows: Rows
    unit_masses: Float[Array, "n components"]


class Subsample(NamedTuple):
    """Weighted rows that stand for the whole data."""

    rows: Rows
    design: Design
    totals: Totals | None
    """Of the whole data where they were scored, if the design asked for them."""
    finite: Bool[Array, ""]
    """Whether every score was finite."""


def unit_masses(design: Design, rows: Rows) -> tuple[list[Array], Totals | None]:
    """The mass of one unit of each row in each of the design's components, and the totals if it asks for them."""
    failed, totals = jnp.where(rows.failed, 1.0, 0.0), None
    masses = {Component.UNITS: jnp.ones_like(failed), Component.FAILURES: failed, Component.SURVIVORS: 1 - failed}
    masses[Component.KEPT] = failed / jnp.where(rows.failed, rows.weight, 1.0)
    if design.scoring is not None:
        scores = UnitScores(design.scoring.model, design.scoring.theta, rows)
        masses[Component.SCORE] = jnp.where(rows.failed & design.keeps_failures, 0.0, scores.norms(design.scoring))
        totals = scores.totals(rows.weight) if design.with_totals else None
    rarity = sum(
        table[codes.astype(int), rows.failed.astype(int)]
        for table, codes in zip(design.rarity, rows.covariates, strict=False)
        if table is not None
    )
    masses |= {Component.RARE_FAILURES: rarity * failed, Component.RARE_SURVIVORS: rarity * (1 - failed)}
    return [masses[component] for component in design.components], totals


@kernel
def masses_of_units(design: Design, rows: AnyRows) -> Float[Array, "n components"]:
    return fold(lambda tile: (None, jnp.stack(unit_masses(design, tile.logged())[0], axis=1)), rows, design.tile)[1]


def _row_masses(design: Design, rows: Rows, units: list[Array]) -> list[Array]:
    # Kept rows are counted by whole numbers, which no rounding can then skip.
    pairs = zip(design.components, units, strict=True)
    return [jnp.where(rows.failed, 1.0, 0.0) if c == Component.KEPT else rows.weight * unit for c, unit in pairs]


def _running_total(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """`cumsum`, with most of its work in a matrix product, which a CPU runs four times as fast."""
    within = jnp.pad(values, (0, -len(values) % 16)).reshape(-1, 16) @ jnp.triu(jnp.ones((16, 16)))
    before = jnp.cumsum(within[:, -1]) - within[:, -1]
    return (within + before[:, None]).ravel()[: len(values)]


@device_kernel
def tally(design: Design, rows: AnyRows) -> MassTotals:
    size = design.group

    def of(tile: AnyRows) -> tuple[Totals | None, list[Array]]:
        logged = tile.logged()
        units, totals = unit_masses(design, logged)
        return totals, [mass.reshape(-1, size) @ jnp.ones(size) for mass in _row_masses(design, logged, units)]

    totals, groups = fold(of, rows, design.tile)
    cumulative = jnp.stack([*map(_running_total, groups)])
    return MassTotals(cumulative, cumulative[:, -1], totals)


def _first_above(lines: Float[Array, "lines length"], line: Int[Array, " n"], value: Float[Array, " n"]) -> Array:
    """Binary search for each value in its own rising line. The last place is given if none is above it."""
    length, flat = lines.shape[1], jnp.ravel(lines)
    levels = (length - 1).bit_length()

    def halve(place: jax.Array, stride: Array) -> tuple[jax.Array, None]:
        further = jnp.minimum(place + stride, length - 1)
        before = flat.at[line * length + further - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(before <= value, further, place), None

    return jax.lax.scan(
        halve, varying_like((lines, line, value), jnp.zeros(len(value), int)), 2 ** np.arange(levels)[::-1]
    )[0]


@kernel
def locate(
    design: Design, rows: AnyRows, cumulative: Array, component: Int[Array, " slots"], place: Float[Array, " slots"]
) -> Drawn:
    """The rows that lie at some places in the cumulative masses of some components, given by their positions."""
    if design.components == [Component.UNITS] and isinstance(rows, Columns) and rows.counts is None:
        index = jnp.minimum(place, cumulative[0, -1] - 1).astype(int)
        return Drawn(take(rows, index).logged(), jnp.ones((len(place), 1)))
    size, slot = design.group, jnp.arange(len(place))
    place = jnp.minimum(place, cumulative[component, -1] * _JUST_BELOW_ONE)
    group = _first_above(cumulative, component, place)
    members = jax.tree.map(lambda column: column.reshape(-1, size)[group].ravel(), rows)
    logged = members.logged()
    units = unit_masses(design, logged)[0]
    by_component = enumerate(_row_masses(design, logged, units))
    masses = sum(jnp.where(component[:, None] == i, mass.reshape(-1, size), 0.0) for i, mass in by_component)
    within = masses @ jnp.triu(jnp.ones((size, size)))
    rest = place - jnp.where(group > 0, cumulative[component, group - 1], 0.0)
    # Rounding may carry the place past the group's end. The last row that has any mass is taken then.
    member = (within <= jnp.minimum(rest, within[:, -1] * _JUST_BELOW_ONE)[:, None]).sum(axis=1)
    chosen = slot * size + jnp.minimum(member, size - 1)
    return Drawn(take(members, chosen).logged(), jnp.stack(take(units, chosen), axis=1))


def expected_draws(design: Design, mass: Float[Array, " components"], units: Float[Array, "n components"]) -> Array:
    """The number of times that all components together are expected to draw a unit."""
    xp = namespace(mass, units)
    draws = xp.stack([design.draws.get(component, 0.0) for component in design.components])
    return units @ xp.where(mass > 0, draws / xp.where(mass > 0, mass, 1.0), 0.0)


def weighted(design: Design, drawn: Drawn, mass: Float[Array, " components"], used: Bool[Array, " n"]) -> Rows:
    """The drawn rows, each with the number of units that it stands for. Slots that are not `used` become padding."""
    xp, rows = namespace(drawn, mass), drawn.rows
    expected = expected_draws(design, mass, drawn.unit_masses)
    weight = xp.where((expected > 0) & (rows.weight > 0), 1 / xp.where(expected > 0, expected, 1.0), 0.0)
    weight = xp.where(rows.failed & design.keeps_failures, rows.weight, weight)
    return rows._replace(weight=weight).only(used)
