"""The likelihood of the data that were fitted, for bounds that need more of it than its curvature."""

from dataclasses import replace

import numpy as np

from relsub_jax._digest.quadrature import Quadrature, ever_finer
from relsub_jax._engine.newton import Solution, Status
from relsub_jax._estimators.methods import Auto
from relsub_jax._estimators.starts import below_first_failure, calibrate
from relsub_jax._model import coding
from relsub_jax._model.coding import Coding
from relsub_jax._model.model import Model
from relsub_jax._model.problem import at_law, conditioned
from relsub_jax._model.regression import Distribution
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._runtime.progress import doing
from relsub_jax._sources.chunk_population import ChunkPopulation
from relsub_jax._sources.source import Source


class FittedLikelihood:
    """The exact one, or a digest's that is as good, with its maximum."""

    def __init__(self, source: Source, law: Distribution, names: list[str], slack: np.ndarray) -> None:
        """`slack` is how far the exact maximum may lie from the law, if these are the data that were fitted."""
        plain, self.fitted, self.coding = at_law(law, names)
        values = plain.given.copy()
        values[plain.form.positions] = self.fitted
        # A subsample's estimate is first taken to the exact maximum.
        self.source, model = source, replace(plain, form=conditioned(plain.form))
        self.sums, self.model, self.top = _climbed(source, self.coding, model, values)
        if self.top.status > Status.REGULAR and self.top.status != Status.SPIKE:
            raise FitError("The exact likelihood has no regular maximum near this fit. Fit again with Full().")
        if (np.abs(self.model.working(self.top.theta) - self.fitted) > slack).any():
            raise DataError("The maximum for these data is far from this fit. Give the data that were fitted.")


@doing("profiling the likelihood")
@np.errstate(all="ignore")
def _climbed(
    source: Source, scheme: Coding, model: Model, values: Array
) -> tuple[Quadrature | ChunkPopulation, Model, Solution]:
    """The cheapest likelihood that is accurate, the model scaled to it, and its maximum nearest to working `values`."""
    digest, population = source.digest_if_large(coding.names(scheme)), ChunkPopulation(source, scheme)
    model = below_first_failure(model, population)[0] if source.has_rows else model
    for points in () if digest is None else ever_finer(digest, scheme):
        scaled = calibrate(model, points.rows)
        top = points.solve(scaled, scaled.coordinates(values))
        if points.error(scaled, top).within(Auto().tolerance):
            return points, scaled, top
    if not source.has_rows:
        raise DataError("The digest is too coarse for this law. Give the data that it was made from.")
    scaled = calibrate(model, population.typical_rows(model))
    return population, scaled, population.solve(scaled, scaled.coordinates(values))
