"""The units that are still running, and the sums of their risks under a fitted law or one near it."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._digest.digest import EXITS
from relsub_jax._digest.quadrature import present_ages
from relsub_jax._engine.passes import sum_over
from relsub_jax._engine.risks import Risks, risks
from relsub_jax._model import coding
from relsub_jax._model.problem import at_law
from relsub_jax._model.regression import Covariates, as_column
from relsub_jax._model.rows import AnyRows
from relsub_jax._results.single_fit import Fit
from relsub_jax._results.system_fit import SystemFit
from relsub_jax._runtime.arrays import Array, stacked
from relsub_jax._runtime.errors import DataError, FitWarning, warn
from relsub_jax._sources.chunks import Chunk
from relsub_jax._sources.source import Source

Columns = Mapping[str, np.ndarray | Categorical]
Point = tuple[Array, float]
"""A step from the estimate in the free working parameters, and a horizon."""


class Ridge(NamedTuple):
    """Among the free parameters: a location, the shape that sets the slope there, and that shape's power."""

    location: int
    shape: int
    power: int


class Fleet(Protocol):
    covariance: np.ndarray
    ridges: list[Ridge]

    def risks(self, points: list[Point]) -> Risks:
        """At each point, in one pass."""


def _ridges(fit: Fit, first: int = 0) -> list[Ridge]:
    family, place = fit.distribution._family, {name: first + index for index, name in enumerate(fit._names)}
    named = (
        (family.names[location], family.names[shape], power) for location, (shape, power) in family.steepness.items()
    )
    return [
        Ridge(place[location], place[shape], power) for location, shape, power in named if {location, shape} <= {*place}
    ]


class OneLawFleet:
    """It is summed on its digest, if that gives the expected failures within the horizons, and else on its rows."""

    def __init__(self, fit: Fit, source: Source, covariates: Covariates | None, horizons: list[float]) -> None:
        self._source, self.covariance, self.ridges = source, fit._covariance, _ridges(fit)
        self._model, self._theta, self._scheme = at_law(fit.distribution, list(fit._names))
        self._overrides = _overrides(coding.names(self._scheme), covariates)
        self._blocks: Sequence[AnyRows] | None = None
        if (digest := source.digest_if_large({*coding.names(self._scheme)} - self._overrides.keys())) is None:
            return
        units, points = digest._units_by_cell(EXITS), [(0 * self._theta, horizon) for horizon in horizons]
        codes = coding.encode(self._scheme, self._overridden(digest._cells.columns(), len(units)), units)
        ages = present_ages(digest, codes)
        first, second = (self._over(blocks, points).expected for blocks in (ages.blocks, ages.check_blocks))
        gaps = np.abs(second - first)
        if not source.has_rows or (gaps <= np.minimum(1e-6 * first, 0.01 * np.sqrt(first))).all():
            self._blocks = ages.blocks
        if not source.has_rows and not (gaps <= 0.01 * np.sqrt(first)).all():
            message = (
                f"The digest is too coarse for this law, and may be off by {gaps.max():.2g} failures. Give the data."
            )
            warn(message, FitWarning)

    def _overridden(self, columns: Columns, n: int) -> dict[str, np.ndarray | Categorical]:
        return {**columns, **{name: _repeated(column, n) for name, column in self._overrides.items()}}

    def _over(self, blocks: Sequence[AnyRows], points: list[Point]) -> Risks:
        kernels = (functools.partial(risks, self._model, self._theta + step, horizon) for step, horizon in points)
        return stacked([sum_over(kernel, blocks) for kernel in kernels])

    def risks(self, points: list[Point]) -> Risks:
        def of_chunk(chunk: Chunk) -> Risks:
            # Only a unit's present age matters here, even if it has not been watched at all.
            columns = self._overridden(chunk.table.covariates, chunk.table.n_rows)
            present = Chunk(chunk.table._replace(entry=None, upper=None, covariates=columns), chunk.key)
            return self._over(present.blocks(self._scheme), points)

        return self._source.total(of_chunk) if self._blocks is None else self._over(self._blocks, points)


class ModesFleet:
    """Units that any of several modes may fail. They are summed on their digest, at one value of each covariate."""

    def __init__(self, system: SystemFit, source: Source, covariates: Covariates | None) -> None:
        self._law, fits = system._law_at(covariates), list(system.modes.values())
        firsts = np.cumsum([0, *(len(fit._names) for fit in fits)])
        self.covariance = self._law.covariance
        self.ridges = [ridge for fit, first in zip(fits, firsts, strict=False) for ridge in _ridges(fit, first)]
        rows = present_ages(source.digest(), ()).rows  # type: ignore[arg-type]
        self._ages, self._units = np.exp(rows.log_time[~rows.failed]), rows.weight[~rows.failed]

    @np.errstate(all="ignore")
    def risks(self, points: list[Point]) -> Risks:
        def at(step: Array, horizon: float) -> Risks:
            log_rise, gradient = self._law.moved(np.asarray(step)).curve.log_rise(self._ages, self._ages + horizon)
            risk, gradient = -np.expm1(-np.exp(log_rise)), np.nan_to_num(self._law.chain(gradient))
            slopes = np.stack([np.nan_to_num((1 - risk) * np.exp(log_rise)), risk]) * self._units
            return Risks(self._units @ risk, self._units @ risk**2, slopes @ gradient)

        return stacked([at(*point) for point in points])


def _overrides(known: list[str], covariates: Covariates | None) -> dict[str, np.ndarray | Categorical]:
    given = {} if covariates is None else dict(covariates)
    for name, value in given.items():
        if name not in known or np.ndim(value):
            raise DataError(f"`covariates` takes one value for any of {known}, not {name!r}: {value!r:.40}.")
    return {name: as_column(name, value) for name, value in given.items()}


def _repeated(column: np.ndarray | Categorical, n: int) -> np.ndarray | Categorical:
    return (
        column._replace(codes=np.repeat(column.codes, n)) if isinstance(column, Categorical) else np.repeat(column, n)
    )
