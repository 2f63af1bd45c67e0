"""Which rows a pilot or a subsample keeps, and with what probabilities it draws the rest."""

from typing import Any

import numpy as np

from relsub_jax._distributions.parameters import slope
from relsub_jax._engine.model import Model
from relsub_jax._engine.newton import Solution, inverse
from relsub_jax._engine.passes import Scoring
from relsub_jax._flow import Array
from relsub_jax._methods.choices import RDCS, AbstractOptimal
from relsub_jax._sources.interface import Census, Design

_DRAWS_A_LEVEL = 16
"""With this many draws expected from its failures and from its survivors, a level is lost about once in 1e7."""
_FLOOR = 1e-2
"""On a pilot's curvature, so that a direction that it leaves flat does not take every draw."""


def stratified(size: int, census: Census, xp: Any) -> Design:
    """Half failures and half survivors. A stratum that is smaller than its half is kept whole."""
    keep = census.rows <= size // 2
    left = size - (census.rows * keep).sum()
    plain = xp.where(keep, 0.0, xp.where(keep.any(), left, size // 2))
    rare = xp.where(keep, 0.0, _DRAWS_A_LEVEL * census.n_levels)
    expected = xp.concatenate([xp.zeros(1), plain, rare])
    return Design(size + 2 * _DRAWS_A_LEVEL * census.n_levels, keep, expected, stratified=True)


def _mixture(size: int, keep_failures: bool, xi: float, census: Census, xp: Any) -> Design:
    """Independent draws: by score, but for the share `xi` of uniform ones and as many as the rare levels need."""
    keep = np.array([keep_failures, False])
    n_draws = xp.maximum(size - census.rows[0], 0.0) if keep_failures else xp.asarray(size, dtype=float)
    units = xp.where(keep, 0.0, census.units)
    n_draws = xp.where(units.sum() > 0, n_draws, 0.0)
    rare = xp.where(units > 0, xp.minimum(_DRAWS_A_LEVEL * census.n_levels, n_draws / 4), 0.0)
    shares = xp.concatenate([xp.full(1, 1 - xi), xi * units / xp.maximum(units.sum(), 1.0)])
    return Design(size, keep, xp.concatenate([(n_draws - rare.sum()) * shares, rare]), stratified=False)


def uniform(size: int, census: Census, xp: Any) -> Design:
    return _mixture(size, False, 1.0, census, xp)


def pilot(method: AbstractOptimal, census: Census, xp: Any) -> Design:
    return (stratified if method.pilot == "stratified" else uniform)(method.r0, census, xp)


def optimal(method: AbstractOptimal, model: Model, at: Solution, census: Census, xp: Any) -> Design:
    keep_failures = isinstance(method, RDCS)
    scoring = Scoring(model, at.theta, _metric(method.criterion, model, at, xp), np.bool_(keep_failures))
    design = _mixture(method.r, keep_failures, method.xi, census, xp)
    return design._replace(scoring=scoring, with_totals=method.control_variate)


def cheapened(design: Design, at: Solution, xp: Any) -> Design:
    """The invariant criterion without the coefficients' correlations, which cost as much as a Hessian to allow for."""
    assert design.scoring is not None
    k = design.scoring.model.form.n_free_base
    information = xp.where(
        np.eye(len(at.theta), dtype=bool) | np.outer(*[np.arange(len(at.theta)) < k] * 2), at.information, 0.0
    )
    metric = inverse(information, xp, 0.5, _FLOOR)
    return design._replace(scoring=design.scoring._replace(metric=metric, diagonal=xp.diag(metric)[k:]))


def _metric(criterion: str, model: Model, at: Solution, xp: Any) -> Array:
    """The matrix whose product with a score, in the solver's coordinates, has the criterion's norm."""
    floor = _FLOOR if model.form.conditioned else 1e-300
    if criterion == "invariant":
        metric = inverse(at.information, xp, 0.5, floor)
    else:
        working, jacobian = model.working(at.theta, xp), model.jacobian(at.theta, xp)
        slopes = xp.stack([slope(kind, xp.clip(working[i], -300, 300), xp) for i, kind in enumerate(model.form.kinds)])
        if criterion == "L":
            metric = xp.linalg.inv(jacobian).T / slopes[:, None]
        else:
            metric = slopes[:, None] * (jacobian @ inverse(at.information, xp, 1.0, floor))
    return metric / xp.abs(metric).max()
