"""Maximise a model's likelihood from a start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from relsub_jax._engine.derivatives import Derivatives, derivatives, log_likelihood
from relsub_jax._engine.newton import FLAT, Solution, Status, Stopping, newton
from relsub_jax._engine.passes import BLOCK, in_standard_length
from relsub_jax._model.coordinates import Form, Model
from relsub_jax._model.rows import AnyRows
from relsub_jax._runtime.arrays import Array, is_traced, namespace, select, stacked, varying_like, while_loop
from relsub_jax._runtime.kernels import kernel
from relsub_jax._runtime.threads import parallel_map

_STEPS_AFTER_LBFGS = 3
"""The Hessian is needed at the end in any case. It tells what kind of point was reached, and gives the last digits."""

_AT_THE_FIRST_FAILURE = 20.0
"""The logit of a threshold that is within two parts in a billion of it."""
_STEEP, _ROUGHLY_KNOWN = 20.0, 0.15
"""The least shape of a spike, and the least standard error of its logarithm: that of about 30 failures."""


class Tilt(NamedTuple):
    """The term ``constant + slope . theta``, to be added to a log-likelihood."""

    constant: Float[Array, ""]
    slope: Float[Array, " p"]

    def at(self, theta: Float[Array, " p"]) -> Float[Array, ""]:
        return self.constant + self.slope @ theta


def climb(model: Model, objective: Callable[[Array], Derivatives], start: Array, stopping: Stopping) -> Solution:
    """Newton's method for a model, which knows where its coordinates end."""
    form, xp = model.form, namespace(model, start, stopping)
    if form.has_moving_threshold:
        # Near the first failure, a tiny step may be a long way.
        stopping = stopping._replace(tolerance=xp.minimum(stopping.tolerance, 1e-8))
    found = _in_order(model, newton(objective, start, stopping, form.limits))
    xp, threshold = namespace(found), np.array([kind == "threshold" and form.has_ceiling for kind in form.kinds])
    found = found.unless((threshold & (found.theta > _AT_THE_FIRST_FAILURE)).any(), Status.RAN_OFF)
    # One long step can take a probability so near 0 or 1 that no slope is left to show the way it came.
    far = (np.array([kind == "probability" for kind in form.kinds]) | threshold) & (xp.abs(found.theta) > 12)
    found = found.unless((found.status == Status.SINGULAR) & far.any(), Status.BOUNDARY)
    return found.unless((found.status <= Status.SINGULAR) & _is_spike(model, found), Status.SPIKE)


def _modes(form: Form) -> list[tuple[int, int]]:
    """Give the positions of the scale and the shape of each of the family's modes."""
    family = form.family
    return [(family.position(pair.location), family.position(pair.shape)) for pair in form.traits.location_scales]


def _in_order(model: Model, found: Solution) -> Solution:
    """With the smaller scale in the first of two like parts. If fixed values forbid a swap, it is no maximum."""
    form, mixture = model.form, model.form.traits.mixture
    if mixture is None or not mixture.has_interchangeable_parts:
        return found
    modes = _modes(form)
    if not any(form.free[scale] for scale, _ in modes):
        return found
    first, second = (model.baseline(found.theta)[scale] for scale, _ in modes)
    if form.n_free_base < form.n_base:
        return found.unless((first > second) & (found.status <= Status.SINGULAR), Status.RAN_OFF)
    matrix = np.eye(form.size)
    one, other = map(list, modes)
    matrix[one + other] = matrix[other + one]
    # The share of the one part becomes that of the other, which negates its logit.
    matrix[form.kinds.index("probability")] *= -1
    moved = {"theta": matrix @ found.theta, "gradient": matrix @ found.gradient}
    return select(first > second, found._replace(**moved, information=matrix @ found.information @ matrix.T), found)


def _is_spike(model: Model, found: Solution) -> Array:
    """Whether one of two modes is steep, far steeper than the other, and rests on few failures."""
    modes, spike = _modes(model.form), np.array(False)
    if len(modes) != 2:
        return spike
    working, place = model.baseline(found.theta), {position: i for i, position in enumerate(model.form.positions)}
    for (scale, shape), (_, other) in (modes, modes[::-1]):
        if shape in place:
            known = found.information[place[shape], place[shape]]
            if scale in place:
                mixed, own = (found.information[place[scale], place[i]] for i in (shape, scale))
                known = known - mixed**2 / (own + FLAT)
            steep = (working[shape] > np.log(_STEEP)) & (working[shape] - working[other] > np.log(4))
            # A mode that no failure comes from has any shape, and no information.
            spike = spike | (steep & (known > 0.01) & (known < _ROUGHLY_KNOWN**-2))
    return spike


def solve(
    model: Model, rows: AnyRows, start: Array, stopping: Stopping = Stopping(), tilt: Tilt | None = None
) -> Solution:
    """The whole climb on rows in one piece, as one kernel."""
    tilt = Tilt(np.array(0.0), np.zeros(len(start))) if tilt is None else tilt
    return _solve(model, in_standard_length(model, rows), start, stopping, tilt)


@kernel
def _solve(model: Model, rows: AnyRows, start: Array, stopping: Stopping, tilt: Tilt) -> Solution:
    def tilted(theta: Array) -> Derivatives:
        value, gradient, information = derivatives(model, theta, rows)
        return Derivatives(value + tilt.at(theta), gradient + tilt.slope, information)

    # Inside `shard_map`, a loop's state must differ between devices from the start if its data do.
    start = varying_like((model, rows, tilt), start)
    if model.form.solver == "lbfgs":
        start = lbfgs(lambda theta: log_likelihood(model, theta, rows) + tilt.at(theta), start)
        stopping = stopping._replace(max_steps=_STEPS_AFTER_LBFGS)
    return climb(model, tilted, start, stopping)


def evaluate(model: Model, theta: Float[Array, " p"], rows: AnyRows) -> Derivatives:
    """`derivatives` for the host. A search compiles the whole climb for a block, so a climb of no steps serves."""
    if not (model.form.traits.needs_search and rows.length == BLOCK) or model.form.solver == "lbfgs":
        return derivatives(model, theta, rows)
    at = solve(model, rows, theta, Stopping(tolerance=0.0, max_steps=0))
    return Derivatives(at.value, at.gradient, at.information)


def solve_each(model: Model, rows: AnyRows, starts: Float[Array, "starts p"], stopping: Stopping) -> Solution:
    """`solve` from each start: on a CPU one to a core, and elsewhere all at once."""
    rows = in_standard_length(model, rows)
    if not model.form.tiled:
        return _solve_at_once(model, rows, starts, stopping)
    if is_traced((model, rows, starts)):
        return jax.lax.map(lambda start: solve(model, rows, start, stopping), starts)
    return stacked(parallel_map(lambda start: solve(model, rows, start, stopping), list(starts)))


@kernel
def _solve_at_once(model: Model, rows: AnyRows, starts: Float[Array, "starts p"], stopping: Stopping) -> Solution:
    return jax.vmap(lambda start: solve(model, rows, start, stopping))(starts)


# L-BFGS from optax, which needs no second derivatives on its way.

_MAX_STEPS = 500


def lbfgs(objective: Callable[[Array], Array], start: Float[Array, " p"]) -> Float[Array, " p"]:
    """The point at which a climb stops gaining. It must be traced."""
    import optax

    def loss(theta: Array) -> Array:
        value = -objective(theta)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    solver, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        theta, state, _ = carry
        value, gradient = value_and_grad(theta, state=state)
        update, state = solver.update(gradient, state, theta, value=value, grad=gradient, value_fn=loss)
        gain = value - optax.tree.get(state, "value")
        return jnp.where(gain > 0, theta + update, theta), state, gain > 1e-15 * jnp.abs(value)

    def go_on(carry: tuple[Array, Any, Array]) -> Array:
        _, state, gaining = carry
        return gaining & (optax.tree.get(state, "count") < _MAX_STEPS)

    first = jax.lax.stop_gradient(jnp.asarray(start))
    carry: tuple[Array, Any, Array] = first, solver.init(first), jnp.array(True)
    return while_loop(go_on, step, carry)[0]
