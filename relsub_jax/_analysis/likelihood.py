"""The likelihood and the subsampling probabilities at a given law."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from relsub_jax._compat import float64
from relsub_jax._data.lifetimes import Lifetimes
from relsub_jax._distributions import parameters
from relsub_jax._distributions.regression import Distribution
from relsub_jax._engine import draws, passes
from relsub_jax._engine.newton import Solution, Status
from relsub_jax._engine.rows import tiling
from relsub_jax._errors import DataError
from relsub_jax._fitting.problem import Data, at_law, check_data, open_source
from relsub_jax._flow import is_traced, require_float64
from relsub_jax._methods import designs
from relsub_jax._methods.choices import RDCS, RDS, Uniform
from relsub_jax._sources import workers
from relsub_jax._sources.chunks import Chunk, as_rows

# So that the data can be an argument of a jitted function, which then holds them as constants.
jax.tree_util.register_static(Lifetimes)


def log_likelihood(law: Distribution, data: Data) -> Any:
    """The total log-likelihood of the data under a law with every parameter given.

    For plain numbers the result is a float. It also works under `jax.grad`, `jax.jit` and `jax.vmap`, for data in
    memory; JAX must then be in 64-bit mode.

    Examples
    --------
    >>> from relsub_jax import Exponential
    >>> round(log_likelihood(Exponential(rate=1), Lifetimes([2, 3], failed=[1, 0])), 9)
    -5.0
    """
    check_data(data)
    if is_traced(law):
        require_float64("log_likelihood")
        if not isinstance(data, Lifetimes):
            raise DataError("Files cannot be streamed under a JAX transformation. Use read instead of scan.")
        model, theta, scheme = at_law(law, xp=jnp)
        return passes.value(jax.tree.map(jax.lax.stop_gradient, model), theta, as_rows(data._table, scheme))
    model, theta, scheme = at_law(law)

    def one(chunk: Chunk) -> float:
        return float(passes.tiled_value(model, theta, chunk.rows(scheme), chunk.n, tiling()))

    with float64(), jax.ensure_compile_time_eval():
        return open_source(data, law, call="log_likelihood").total(one)


def probabilities(data: Lifetimes, law: Distribution, method: Uniform | RDS | RDCS) -> np.ndarray:
    """The probability that one draw picks each row, if the pilot's estimate is `law`.

    They include the share `xi` of uniform draws, and a row's count. They add up to 1 over the rows that are drawn
    from; under `RDCS` each failure is kept, and has 1. The score is that of all the law's parameters.

    Examples
    --------
    >>> from relsub_jax import Exponential
    >>> data = Lifetimes([5, 1, 3], failed=[1, 0, 0])
    >>> probabilities(data, Exponential(rate=0.1), RDCS(r=100, xi=0)).round(6).tolist()
    [1.0, 0.25, 0.75]
    """
    if not isinstance(data, Lifetimes):
        raise TypeError("`probabilities` returns a value for every row, so it takes Lifetimes, such as from read.")
    if not isinstance(method, Uniform | RDS | RDCS):
        raise TypeError(f"Expected a method that draws rows (Uniform, RDS or RDCS), not {method!r}.")
    model, theta, scheme = at_law(law)
    with float64():
        source = open_source(data, law)
        source.coding, census = scheme, source.census
        if isinstance(method, Uniform):
            design = designs.uniform(method.r, census, np)
        else:
            information = np.eye(len(theta))
            if method.criterion != "L":
                # Away from the maximum, the Hessian in the natural parameters has a term in the gradient.
                _, gradient, information = source.evaluate(model, theta)
                information = information + np.diag(gradient * list(map(parameters.bend, model.form.kinds, theta)))
            # The probabilities hold for any r that leaves room for draws.
            roomy = replace(method, r=max(method.r, int(census.rows[0]) + 2))
            design = designs.optimal(roomy, model, Solution(theta, 0, 0, information, Status.REGULAR), census, np)
        chunks, scoring = source._blocks, design.scoring

        def weigh(chunk: Chunk) -> np.ndarray:
            return np.asarray(passes.score_norms(scoring, chunk.rows(scheme), chunk.n, tiling()))[: chunk.n]

        scored = np.zeros(len(data)) if scoring is None else np.concatenate(workers.spread(weigh, chunks))
    strata, norms = [source.strata(chunk) for chunk in chunks], scored / np.maximum(data.count, 1)
    mass = np.concatenate([[scored.sum()], np.sum([one.mass[1:] for one in strata], axis=0)])
    if not np.isfinite(mass).all():
        raise DataError(f"Some rows' scores are not finite under {law!r}. Give a law nearer to the data.")
    shares = design.expected * (mass > 0)
    rarity = np.concatenate([one.rarity for one in strata]) if source.levels else None
    chances = data.count * draws.rates(shares / max(shares.sum(), 1e-300), mass, data.failed, rarity, norms, np)
    return np.where(data.failed & (data.count > 0), 1.0, chances) if isinstance(method, RDCS) else chances
