"""The likelihood of the data that were fitted, for bounds that need more of it than its curvature at the maximum."""

import functools
from dataclasses import replace

import numpy as np

from relsub_jax._digest.quadrature import Quadrature
from relsub_jax._engine.newton import Solution, Status
from relsub_jax._estimators.methods import Auto
from relsub_jax._estimators.starts import below_first_failure, calibrate
from relsub_jax._model.coordinates import Model
from relsub_jax._model.problem import conditioned
from relsub_jax._model.regression import Distribution, at_law
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._runtime.progress import doing
from relsub_jax._sources.chunk_population import ChunkPopulation
from relsub_jax._sources.source import Source
from relsub_jax._sources.weighted_rows import WeightedRows, weighted_rows


class FittedLikelihood:
    """The exact likelihood, or a digest's that is as good, with its maximum.

    Attributes
    ----------
    rows : WeightedRows
        What the likelihood is summed over.
    model : Model
        In the solver's coordinates, scaled to the data.
    top : Solution
        The maximum. A subsample's estimate is not quite there, so it is found again.
    """

    @doing("profiling the likelihood")
    @np.errstate(all="ignore")
    def __init__(self, source: Source, law: Distribution, names: list[str], slack: np.ndarray) -> None:
        """`slack` is how far the exact maximum may lie from the law, if these are the data that were fitted."""
        plain, fitted, self.predictor = at_law(law, names)
        self.source = source
        all_values = np.array(plain.given)
        all_values[plain.form.positions] = fitted
        model = replace(plain, form=conditioned(plain.form, self.predictor))
        if source.has_rows:
            model, _ = below_first_failure(model, ChunkPopulation(source, self.predictor))

        @functools.cache
        def climbed(rows: WeightedRows) -> tuple[Model, Solution]:
            scaled = calibrate(model, rows.typical_rows(model))
            return scaled, rows.solve(scaled, scaled.coordinates(all_values))

        def error_of(quadrature: Quadrature) -> float:
            return quadrature.error(*climbed(quadrature)).over(Auto().tolerance)

        self.rows, error = weighted_rows(source, self.predictor, error_of)
        if not error <= 1:
            raise DataError("The digest is too coarse for this law. Give the data that it was made from.")
        self.model, self.top = climbed(self.rows)

        if self.top.status not in (Status.REGULAR, Status.SPIKE):
            raise FitError("The exact likelihood has no regular maximum near this fit. Fit again with Full().")
        if (np.abs(self.model.working(self.top.theta) - fitted) > slack).any():
            raise DataError("The maximum for these data is far from this fit. Give the data that were fitted.")
