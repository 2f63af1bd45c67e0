"""Kernels for a forecast: the running units' risks of failing within a further time.

A unit's risk is ``p = 1 - exp(-R)``, where R is the rise of its cumulative hazard within the horizon. If it has several
independent failure modes, R is the sum over them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from relsub_jax._engine.passes import total
from relsub_jax._families.elementary import expm1
from relsub_jax._families.traits import LocationScale
from relsub_jax._model.coordinates import Model
from relsub_jax._model.likelihood import cumulative_where
from relsub_jax._model.links import UnitLaws
from relsub_jax._model.rows import AnyRows, Rows
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.kernels import kernel


class FittedMode(NamedTuple):
    """One way in which the units can fail. An ordinary fit has just one."""

    model: Model
    theta: Float[Array, " p"]
    covariance: Float[Array, "p p"]
    held_codes: tuple[Array | None, ...]
    """For each term, the one code that all units are given, or None if each unit has its own in the rows."""


class Risks(NamedTuple):
    """The sums over the running units that give the mean and the variance of their number of failures."""

    expected: Float[Array, ""]
    """The sum of the risks."""
    squares: Float[Array, ""]
    """The sum of their squares."""


class SlopedRisks(NamedTuple):
    """The sums of the risks, with two directions in which the parameters raise them.

    A prediction interval moves the parameters along a line that a gradient sets. The first gradient is that of the
    expected count, ``sum((1 - p) dR)``. Units that are nearly sure to fail add almost nothing to it, although a large
    error in the parameters could spare them. The second, ``sum(p d(log R))``, does not vanish as p nears 1, and so
    takes them into account. The two agree where all risks are small. Where risks are high, the forecast follows both
    lines and keeps the wider bounds.
    """

    risks: Risks
    gradients: Float[Array, "2 all_parameters"]
    """Row 0 is the sum of the gradient of p, and row 1 is the sum of p times the gradient of log R."""


@kernel
def sloped_risks(modes: tuple[FittedMode, ...], horizon: float, rows: AnyRows) -> SlopedRisks:
    """Sum the risks at the estimate. The gradients are by the parameters of one mode after another."""

    def of_tile(tile: Rows) -> SlopedRisks:
        codes = _codes_by_mode(modes, tile)

        def rise_at(thetas: list[Array]) -> Array:
            laws = [mode.model.laws(theta, own) for mode, theta, own in zip(modes, thetas, codes, strict=True)]
            return _rise(modes, laws, horizon, tile)

        rise, pull_back = jax.vjp(rise_at, [mode.theta for mode in modes])
        risk = _risk(rise)
        # dp = (1 - p) dR, and p d(log R) = (p / R) dR.
        by_rise = jnp.stack([1 - risk, risk / jnp.maximum(rise, 1e-300)])
        (gradients,) = jax.vmap(pull_back)(_running_units(tile)[None] * by_rise)
        return SlopedRisks(_summed(risk, tile), jnp.concatenate(gradients, axis=1))

    return total(of_tile, rows, modes[0].model.form.tile)


@kernel
def moved_risks(modes: tuple[FittedMode, ...], steps: Sequence[Array], horizon: Array | float, rows: AnyRows) -> Risks:
    """Sum the risks after a step away from the estimate. `steps` has one for each mode."""

    def of_tile(tile: Rows) -> Risks:
        codes = _codes_by_mode(modes, tile)
        laws = [_moved_laws(mode, step, own) for mode, step, own in zip(modes, steps, codes, strict=True)]
        return _summed(_risk(_rise(modes, laws, horizon, tile)), tile)

    return total(of_tile, rows, modes[0].model.form.tile)


def _running_units(rows: Rows) -> Array:
    return jnp.where(rows.failed, 0.0, rows.weight)


def _risk(rise: Array) -> Array:
    return -expm1(-jnp.maximum(jnp.asarray(rise), 0.0))


def _summed(risk: Array, rows: Rows) -> Risks:
    units = _running_units(rows)
    return Risks(units @ risk, units @ risk**2)


def _codes_by_mode(modes: Sequence[FittedMode], rows: Rows) -> list[tuple[Array, ...]]:
    """Deal the rows' codes out to the modes' terms, in order, passing over the terms that are held at one value."""
    own = iter(rows.covariates)
    return [
        tuple(next(own) if held is None else jnp.full(rows.length, held) for held in mode.held_codes) for mode in modes
    ]


def _rise(modes: Sequence[FittedMode], laws: Sequence[UnitLaws], horizon: Array | float, rows: Rows) -> Array:
    """Give the rise of each running unit's cumulative hazard from its present age, over all the modes."""
    is_running = _running_units(rows) > 0
    has_aged = is_running & (rows.log_time > -jnp.inf)
    log_then = jnp.log(jnp.exp(rows.log_time) + horizon)
    rise = jnp.zeros(rows.length)
    for mode, own in zip(modes, laws, strict=True):
        now = cumulative_where(has_aged, mode.model, own, rows.log_time)
        rise += cumulative_where(is_running, mode.model, own, log_then) - now
    return rise


def _moved_laws(mode: FittedMode, step: Array, codes: tuple[Array, ...]) -> UnitLaws:
    """Give each unit's law after a step in the free parameters.

    The step is taken in each unit's own parameters, to first order. A straight step in the reported parameters would
    lead somewhere else for each choice of origin or reference level, and this one does not.
    """
    laws = mode.model.laws(mode.theta, codes).absorbed()

    def own_parameters(theta: Array) -> tuple[list[Array], Array | None]:
        own = mode.model.laws(theta, codes).absorbed()
        return list(own.working), own.eta

    def change_along(direction: Array) -> tuple[list[Array], Array | None]:
        return jax.jvp(own_parameters, (mode.theta,), (direction,))[1]

    changes, eta_change = change_along(step)
    for pair in laws.family.traits.location_scales:
        location = laws.family.position(pair.location)
        shape = laws.family.position(pair.shape)
        lever = _lever(mode, pair, codes, lambda direction: change_along(direction)[0])
        # With few failures, the likelihood of a location and its shape has a curved ridge. To follow it, take as a
        # pivot the log age x0 = location - lever, where z = slope * (x0 - location) = -slope * lever is known best.
        # Hold x0, and move z and log(slope) linearly. If the step's first-order changes are d in the location and
        # s = `log_steepening` in log(slope), then
        #
        #     new slope    = slope * exp(s)
        #     new z        = z + s * z - slope * d = -slope * (lever + d + lever * s)
        #     new location = x0 - new z / new slope = location - lever + (lever + d + lever * s) * exp(-s).
        #
        # The change in the location is d to first order, and exactly d if the shape does not move.
        log_steepening = pair.power * changes[shape]
        changes[location] = (lever + changes[location] + lever * log_steepening) * jnp.exp(-log_steepening) - lever

    working = [value + change for value, change in zip(laws.working, changes, strict=True)]
    return replace(laws, working=working, eta=jax.tree.map(jnp.add, laws.eta, eta_change))


def _lever(
    mode: FittedMode, pair: LocationScale, codes: tuple[Array, ...], change_along: Callable[[Array], list[Array]]
) -> Array:
    """Give ``-cov(location, log slope) / var(log slope)`` for each unit, or 0 where its shape is fixed.

    At the log age ``location - lever``, the standardised log age z has the error
    ``-slope * (d(location) + lever * d(log slope))``. This lever minimises its variance, and makes it uncorrelated with
    the slope.

    By the delta method, a quantity with gradient g has the covariance ``g' V[:, k]`` with parameter k, where V is the
    covariance matrix. That is its derivative along column k of V, which `change_along` gives.
    """
    form = mode.model.form
    location = form.family.base.position(pair.location)
    level = mode.model.shape_level(codes)
    lever = jnp.zeros(())
    for own_level, position in enumerate(form.family.positions(pair.shape)):
        if not form.free[position]:
            continue
        shape = form.coordinate(position)
        with_location = change_along(mode.covariance[shape])[location]
        is_own = np.True_ if level is None else level == own_level
        lever = jnp.where(is_own, -pair.power * with_location / mode.covariance[shape, shape], lever)
    return lever
