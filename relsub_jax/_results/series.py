"""Independent failure modes in series: a unit fails when the first of them strikes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from relsub_jax._distributions.curve import Curve, Sloped
from relsub_jax._errors import DataError
from relsub_jax._results.bounds import Uncertain

_GRID = np.geomspace(1e-12, 700, 1000)
"""Cumulative hazards, close enough that the modes' shares hardly change from one to the next."""


@dataclass(frozen=True)
class Series(Curve):
    """Its working parameters are a step in the free ones of each part, one part after another."""

    parts: tuple[Uncertain, ...] = ()

    def _moved_parts(self) -> list[Uncertain]:
        ends = np.cumsum([len(part.covariance) for part in self.parts])
        return [part.moved(step) for part, step in zip(self.parts, np.split(self.working, ends[:-1]), strict=True)]

    @np.errstate(all="ignore")
    def _at(self, log_t: np.ndarray) -> tuple[Sloped, Sloped, np.ndarray]:
        parts = self._moved_parts()
        cumulatives, log_hazards, slopes = zip(*(part.curve._at(log_t) for part in parts), strict=True)
        log_hazard = np.logaddexp.reduce([own.value for own in log_hazards])

        def joined(gradients: Sequence[np.ndarray]) -> np.ndarray:
            chained = [part.chain(gradient) for part, gradient in zip(parts, gradients, strict=True)]
            return np.concatenate([*chained, np.zeros((*log_hazard.shape, 1))], axis=-1)

        shares = [np.exp(own.value - log_hazard)[..., None] for own in log_hazards]
        weighted = [np.where(s > 0, s * own.gradient, 0.0) for s, own in zip(shares, log_hazards, strict=True)]
        cumulative = Sloped(
            np.sum([own.value for own in cumulatives], axis=0), joined([own.gradient for own in cumulatives])
        )
        return cumulative, Sloped(log_hazard, joined(weighted)), np.sum(slopes, axis=0)

    @np.errstate(all="ignore")
    def coming_failures(self, ages: np.ndarray, units: np.ndarray, horizon: float) -> np.ndarray:
        """How many of the units, which are running at these ages, each part will fail within a further time."""
        grid = np.unique(np.concatenate([[0], np.exp(self._reach(_GRID)), ages, ages + horizon]))
        own = np.minimum(np.nan_to_num([part.curve.cumulative(grid).value for part in self.parts], nan=1e100), 1e100)
        rises, survival = np.diff(own), np.exp(-own.sum(axis=0))
        failing = survival[:-1] * -np.expm1(-rises.sum(axis=0)) * np.nan_to_num(rises / rises.sum(axis=0))
        later = np.pad(np.cumsum(failing[:, ::-1], axis=1)[:, ::-1], [(0, 0), (0, 1)])
        now, then = np.searchsorted(grid, [ages, ages + horizon])
        return np.nan_to_num((later[:, now] - later[:, then]) / survival[now]) @ units


def in_series(parts: Sequence[Uncertain]) -> Uncertain:
    """The estimates of different parts are independent, since the likelihood is a product over them."""
    if any(np.ndim(part.curve.eta) for part in parts):
        raise DataError("For several modes together, `covariates` takes one value of each. Call again for others.")
    ends = np.cumsum([0, *(len(part.covariance) for part in parts)])
    covariance = np.zeros((ends[-1], ends[-1]))
    for part, (first, stop) in zip(parts, itertools.pairwise(ends), strict=True):
        covariance[first:stop, first:stop] = part.covariance
    curve = Series(parts[0].curve.family, np.zeros(ends[-1]), parts=tuple(parts))
    return Uncertain(curve, None, np.ones(ends[-1], bool), covariance)
