"""The simulated laws that the benchmarks and studies share."""

import numpy as np

import relsub_jax as rs


def law(family: str, censoring: float) -> rs.AbstractDistribution:
    """The paper gives no GLFP values. In these, both modes show within the window, so the data can identify them."""
    if family == "GLFP":
        return rs.GLFP(0.054, 1.5, 1, 4, 10) if censoring < 0.995 else rs.GLFP(0.0004, 1.5, 1, 4, 40)
    return rs.Weibull(shape=2, scale=4) if family == "Weibull" else rs.Exponential(rate=0.1)


def to_fit(truth: rs.AbstractDistribution) -> rs.AbstractDistribution:
    """As in the paper, GLFP's `pi` is held fixed."""
    return rs.GLFP(pi=truth.pi) if isinstance(truth, rs.GLFP) else type(truth)()


def regression(n: int, p: int, censoring: float) -> rs.Scenario:
    """Weibull lives under correlated normal covariates."""
    rng = np.random.default_rng(0)
    shared = rng.normal(size=n)
    columns = {f"x{j}": 0.5 * shared + rng.normal(size=n) for j in range(p)}
    coefficients = {name: 0.1 * (-1) ** j for j, name in enumerate(columns)}
    return rs.Scenario(rs.AFT(rs.Weibull(shape=2, scale=4), coefficients), n, censoring, covariates=columns)


def vector(values: dict[str, float]) -> np.ndarray:
    return np.array(list(values.values()))


def distance(fit: rs.Fit, exact: rs.Fit) -> np.ndarray:
    """From the exact fit, in its standard errors."""
    return (vector(fit.params) - vector(exact.params)) / vector(exact.stderr)
