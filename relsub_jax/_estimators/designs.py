"""The probabilities with which a pilot or a subsample is drawn."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from relsub_jax._engine.draws import Component, Rarity, SamplingDesign
from relsub_jax._engine.newton import Solution, inverse
from relsub_jax._engine.population import Population
from relsub_jax._engine.scores import Scoring
from relsub_jax._estimators.methods import Plan
from relsub_jax._families.parameters import slope
from relsub_jax._model.coordinates import Model
from relsub_jax._runtime.arrays import Array, namespace

_DRAWS_A_LEVEL = 16
"""With this many draws expected from its failures and from its survivors, a level is lost about once in 1e7."""
_FLOOR = 1e-2
"""On a pilot's curvature, so that a direction that it leaves flat does not take every draw."""


def _rare_draws(rarity: Rarity) -> int:
    return _DRAWS_A_LEVEL * sum(len(table) for table in rarity if table is not None)


def stratified(model: Model, data: Population, r0: int) -> SamplingDesign:
    """Half failures and half survivors, and on top of those as many draws as the rare levels need."""
    draws = {Component.FAILURES: r0 // 2, Component.SURVIVORS: r0 - r0 // 2}
    if rare := _rare_draws(data.rarity):
        draws |= {Component.RARE_FAILURES: rare, Component.RARE_SURVIVORS: rare}
    size = sum(draws.values())
    return SamplingDesign(
        {c: np.array(n, float) for c, n in draws.items()}, size, model.form.tile, data.rarity, stratified=True
    )


def _mixture(
    model: Model, data: Population, slots: int, n_draws: Array, shares: dict[Component, Array]
) -> SamplingDesign:
    """Independent draws in these shares, after as many as the rare levels need."""
    xp, draws = namespace(n_draws, shares), {}
    if rare := _rare_draws(data.rarity):
        strata = [Component.RARE_SURVIVORS] + [Component.RARE_FAILURES] * (Component.UNITS in shares)
        draws = dict.fromkeys(strata, xp.asarray(xp.minimum(rare, n_draws / 4)))
    left = n_draws - sum(draws.values())
    draws |= {component: xp.asarray(left * share) for component, share in shares.items()}
    return SamplingDesign(draws, slots, model.form.tile, data.rarity)


def uniform(model: Model, data: Population, r: int, slots: int) -> SamplingDesign:
    return _mixture(model, data, slots, r * np.ones(()), {Component.UNITS: np.ones(())})


def pilot_probabilities(model: Model, data: Population, plan: Plan) -> SamplingDesign:
    return stratified(model, data, plan.r0) if plan.pilot == "stratified" else uniform(model, data, plan.r0, plan.r0)


def optimal_probabilities(model: Model, pilot: Solution, data: Population, plan: Plan) -> SamplingDesign:
    """In proportion to a norm of each unit's score at the pilot's estimate, with the share `xi` of equal ones.

    RDS draws from all units (Theorem 4). RDCS keeps the failures, and draws the rest from the survivors (Theorem 5).
    """
    n_draws, even = plan.r * np.ones(()), Component.UNITS
    if plan.keeps_failures:
        census = data.census
        n_draws = namespace(census, plan).maximum(n_draws - census.failed_rows, 0.0) * (census.running_rows > 0)
        even = Component.SURVIVORS
    design = _mixture(model, data, plan.slots, n_draws, {Component.SCORE: 1 - plan.xi, even: plan.xi})  # type: ignore[dict-item]
    scoring = Scoring(model, pilot.theta, _metric(plan.criterion, model, pilot))
    return replace(design, scoring=scoring, keeps_failures=plan.keeps_failures, with_totals=plan.control_variate)


def _metric(criterion: str, model: Model, at: Solution) -> Float[Array, "p p"]:
    """The matrix whose product with a score, in the solver's coordinates, has the criterion's norm."""
    xp, floor = namespace(model, at), _FLOOR if model.form.conditioned else 1e-300
    if criterion == "invariant":
        metric = inverse(at.information, 0.5, floor)
    else:
        working, jacobian = model.working(at.theta), model.jacobian(at.theta)
        slopes = xp.stack([slope(kind, xp.clip(working[i], -300, 300)) for i, kind in enumerate(model.form.kinds)])
        if criterion == "L":
            metric = xp.linalg.inv(jacobian).T / slopes[:, None]
        else:
            metric = slopes[:, None] * (jacobian @ inverse(at.information, 1.0, floor))
    return metric / xp.abs(metric).max()
