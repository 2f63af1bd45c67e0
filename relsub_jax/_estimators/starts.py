"""Scale a model to a sample, and find points from which to climb."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from relsub_jax._engine.draws import Rarity, SamplingDesign, Subsample
from relsub_jax._engine.newton import Solution, Stopping
from relsub_jax._engine.population import Census, Population
from relsub_jax._engine.scores import Totals
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._model.coordinates import Form, Model
from relsub_jax._model.predictor import design_matrix
from relsub_jax._model.problem import Start
from relsub_jax._model.rows import Rows
from relsub_jax._runtime.arrays import Array, is_traced, namespace
from relsub_jax._runtime.errors import DataError


def _summary(rows: Rows) -> SampleSummary:
    xp, age = namespace(rows), rows.log_time
    if rows.log_upper is not None:
        middle = xp.logaddexp(age, xp.where(rows.failed, rows.log_upper, age)) - np.log(2)
        age = xp.where(rows.failed, middle, age)
    return SampleSummary(age, rows.log_entry, rows.failed, rows.weight)


def calibrate(model: Model, rows: Rows) -> Model:
    """The model with ages measured from the sample's typical failure, and its covariates standardised."""
    xp = namespace(rows)
    model = replace(model, anchor=xp.asarray(_summary(rows).typical))
    if model.form.has_ceiling and model.ceiling is None:
        model = replace(model, ceiling=xp.asarray(rows.failure_ends().min()))
    if model.form.link is None or model.form.keeps_scaling:
        return model
    # Failures and survivors count alike, since a coefficient is told by the contrast between them.
    weights = xp.stack([rows.failed, ~rows.failed]) * xp.maximum(rows.weight, 0.0)[None]
    share = (weights / xp.maximum(weights.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
    share, matrix = share / xp.maximum(share.sum(), 1e-300), design_matrix(model.form.blocks, rows.covariates)
    centre = xp.where(_is_centred(model.form), matrix @ share, model.origin)
    spread = xp.sqrt((matrix - centre[:, None]) ** 2 @ share)
    labels = np.concatenate([np.full(block.width, not block.is_standardised) for block in model.form.blocks])
    return replace(model, centre=centre, spread=xp.where(labels | (spread <= 1e-14 * xp.abs(centre)), 1.0, spread))


def _is_centred(form: Form) -> np.ndarray:
    """Say for each coefficient whether the solver measures its covariate from the centre, or from the origin."""
    is_centred = np.full(len(form.free) - form.n_base, form.centring is not None)
    if form.centring is not None:
        # These coefficients take up part of the shift, so they must not be part of it themselves.
        is_centred[[level.coefficient for level in form.centring.other_levels]] = False
    return is_centred


def starts(model: Model, rows: Rows, start: Start | None, most: int | None = None) -> Float[Array, "starts p"]:
    """Starts in the solver's coordinates: the family's own, or the user's completed from the first of those."""
    form, xp = model.form, namespace(model, rows)
    given = [None if form.free[i] else model.given[i] for i in range(form.n_base)]
    guesses = xp.stack(form.family.starts(_summary(rows), given), axis=1)[:most]
    guesses = xp.concatenate([guesses, xp.zeros((len(guesses), len(form.free) - form.n_base))], axis=1)
    at_centre = replace(model, origin=model.centre)
    if start is None:
        return (
            jax.vmap(at_centre.coordinates)(guesses)
            if is_traced(guesses)
            else np.stack([*map(at_centre.coordinates, guesses)])
        )
    # The guess for the baseline holds at the centre of the covariates, and the user's values at their origin.
    coefficients = start.given & (np.arange(len(form.free)) >= form.n_base)
    theta = at_centre.coordinates(xp.where(coefficients, start.values, guesses[0]))
    moved = model.working(theta) @ np.eye(len(form.free))[form.positions]
    return model.coordinates(xp.where(start.given, start.values, moved))[None]


# A threshold lies below the first failure of the whole data, which a subsample or a digest need not hold.


class _WithFirstFailure(NamedTuple):
    """A population whose every subsample holds its first failure."""

    data: Population
    first: Rows

    @property
    def census(self) -> Census:
        return self.data.census

    @property
    def rarity(self) -> Rarity:
        return self.data.rarity

    def draw(self, key: PRNGKeyArray, design: SamplingDesign) -> Subsample:
        drawn = self.data.draw(key, design)
        xp = namespace(drawn.rows, self.first)
        missed = drawn.rows.failure_ends().min() > self.first.failure_ends() + 1e-14
        first = self.first._replace(weight=xp.ones(1)).only(missed)
        return drawn._replace(rows=jax.tree.map(lambda a, b: xp.concatenate([a, b]), drawn.rows, first))

    def first_failure(self) -> Rows:
        return self.first

    def totals(self, model: Model, theta: Float[Array, " p"]) -> Totals:
        return self.data.totals(model, theta)

    def solve(self, model: Model, start: Float[Array, " p"], stopping: Stopping) -> Solution:
        return self.data.solve(model, start, stopping)


def below_first_failure(model: Model, data: Population) -> tuple[Model, Population]:
    """The model and the population as they are, unless a threshold is estimated."""
    if not model.form.has_ceiling:
        return model, data
    first = data.first_failure()
    return replace(model, ceiling=namespace(first).asarray(first.failure_ends()[0])), _WithFirstFailure(data, first)


def check_subsampling(model: Model) -> None:
    if model.form.has_moving_threshold:
        raise DataError(
            "Under AFT, which failure bounds the threshold depends on the coefficients, so no subsample can be sure "
            "to hold it. Use Auto or Full."
        )
