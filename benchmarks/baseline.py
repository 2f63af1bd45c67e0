"""What one would write first in JAX: damped Newton on `jax.hessian` of the whole sum, from one rough start."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

NAMES = {"Exponential": ["rate"], "Weibull": ["shape", "scale"], "GLFP": ["shape1", "scale1", "shape2", "scale2"]}


def _terms(family: str, p: Any, pi: float, t: Any) -> tuple[Any, Any]:
    """The cumulative hazard and the hazard."""
    if family == "Exponential":
        return p[0] * t, p[0] + 0 * t
    wear = (t / p[-1]) ** p[-2]
    if family == "Weibull":
        return wear, p[0] * wear / t
    defect = (t / p[1]) ** p[0]
    spared = 1 + pi * jnp.expm1(-defect)
    return wear - jnp.log(spared), (p[2] * wear + pi * p[0] * defect * jnp.exp(-defect) / spared) / t


@functools.partial(jax.jit, static_argnums=0)
def _derivatives(family: str, theta: Any, pi: float, time: Any, failed: Any, entry: Any) -> Any:
    def loglik(point: Any) -> Any:
        cumulative, hazard = _terms(family, jnp.exp(point), pi, time)
        before = 0.0 if entry is None else _terms(family, jnp.exp(point), pi, entry)[0]
        return jnp.sum(jnp.where(failed, jnp.log(hazard), 0.0) - cumulative + before)

    return *jax.value_and_grad(loglik)(theta), jax.hessian(loglik)(theta)


def fit(family: str, pi: float, time: Any, failed: Any, entry: Any) -> dict[str, float]:
    mean = time.sum() / failed.sum()
    early, late = np.quantile(time[failed], 0.25), 2 * time.max()
    theta = np.log({"Exponential": [1 / mean], "Weibull": [1, mean], "GLFP": [1, early, 3, late]}[family])
    jax.config.update("jax_enable_x64", True)
    columns = jax.device_put((time, failed, entry))
    step, best = np.zeros_like(theta), -np.inf
    for _ in range(200):
        value, gradient, hessian = map(np.asarray, _derivatives(family, theta + step, pi, *columns))
        if not value >= best:
            step /= 2
            continue
        theta, best = theta + step, value
        curvature, axes = np.linalg.eigh(-hessian)
        step = axes @ (gradient @ axes / np.abs(curvature))
        if gradient @ step < 1e-4:
            return dict(zip(NAMES[family], np.exp(theta + step).tolist(), strict=True))
        step /= max(1.0, np.abs(step).max())
    raise RuntimeError("no convergence")
