"""L-BFGS from optax, which needs no second derivatives on its way."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from relsub_jax._arrays import Array, while_loop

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
