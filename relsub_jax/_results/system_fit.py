"""The fits of a unit's failure modes, and the life of the unit that follows from them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast, final

import numpy as np

from relsub_jax._families.ages_and_fractions import as_ages
from relsub_jax._families.curve import Curve, CurvePoint, Sloped
from relsub_jax._model.regression import AbstractRegression, Covariates
from relsub_jax._model.regression_curve import CurveJacobian
from relsub_jax._results import storage, summary
from relsub_jax._results.predictions import AbstractPredictions, UncertainLaw
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.arrays import block_diagonal
from relsub_jax._runtime.errors import DataError

# Independent failure modes in series: a unit fails when the first of them strikes.

_GRID = np.geomspace(1e-12, 700, 1000)
"""Cumulative hazards, close enough that the modes' shares hardly change from one to the next."""


@dataclass(frozen=True)
class Series(Curve):
    """The law of a unit with several modes. Its gradients are those of one mode's curve after another."""

    parts: tuple[Curve, ...]

    @property
    def n_slopes(self) -> int:
        return sum(part.n_slopes for part in self.parts)

    def moved(self, change: np.ndarray) -> "Series":
        ends = np.cumsum([part.n_slopes for part in self.parts])
        return Series(tuple(part.moved(own) for part, own in zip(self.parts, np.split(change, ends[:-1]), strict=True)))

    @np.errstate(all="ignore")
    def at(self, log_t: np.ndarray) -> CurvePoint:
        cumulatives, log_hazards, slopes = zip(*(part.at(log_t) for part in self.parts), strict=True)
        log_hazard = np.logaddexp.reduce([own.value for own in log_hazards])

        shares = [np.exp(own.value - log_hazard)[..., None] for own in log_hazards]
        weighted = [np.where(s > 0, s * own.gradient, 0.0) for s, own in zip(shares, log_hazards, strict=True)]
        cumulative = Sloped(
            np.sum([own.value for own in cumulatives], axis=0),
            np.concatenate([own.gradient for own in cumulatives], axis=-1),
        )
        return CurvePoint(cumulative, Sloped(log_hazard, np.concatenate(weighted, axis=-1)), np.sum(slopes, axis=0))

    @np.errstate(all="ignore")
    def coming_failures(self, ages: np.ndarray, units: np.ndarray, horizon: float) -> np.ndarray:
        """How many of the units, which are running at these ages, each part will fail within a further time."""
        grid = np.unique(np.concatenate([[0], np.exp(self._reach(_GRID)), ages, ages + horizon]))
        own = np.minimum(np.nan_to_num([part.cumulative(grid).value for part in self.parts], nan=1e100), 1e100)
        rises, survival = np.diff(own), np.exp(-own.sum(axis=0))
        failing = survival[:-1] * -np.expm1(-rises.sum(axis=0)) * np.nan_to_num(rises / rises.sum(axis=0))
        later = np.pad(np.cumsum(failing[:, ::-1], axis=1)[:, ::-1], [(0, 0), (0, 1)])
        now, then = np.searchsorted(grid, [ages, ages + horizon])
        return np.nan_to_num((later[:, now] - later[:, then]) / survival[now]) @ units


def in_series(parts: Sequence[UncertainLaw]) -> UncertainLaw:
    """The estimates of different parts are independent, since the likelihood is a product over them."""
    if any(part.curve.shape for part in parts):
        raise DataError("For several modes together, `covariates` takes one value of each. Call again for others.")
    jacobian = block_diagonal([part.chain(np.eye(part.curve.n_slopes)) for part in parts])
    covariance = block_diagonal([part.covariance for part in parts])
    return UncertainLaw(Series(tuple(part.curve for part in parts)), CurveJacobian(jacobian), covariance)


@final
@dataclass(frozen=True, eq=False, repr=False)
class SystemFit(AbstractPredictions):
    """What `fit_modes` returns. Its predictions are those of a `Fit`, for a unit that any mode may fail."""

    modes: dict[Any, Fit]
    _running: tuple[np.ndarray, np.ndarray]
    """A hundred ages or so that stand for the fitted data's running units, and the number of units at each."""

    @property
    def status(self) -> str:
        """It is "regular" if every mode's is."""
        return next((fit.status for fit in self.modes.values() if fit.status != "regular"), "regular")

    @property
    def n_units(self) -> int:
        return next(iter(self.modes.values())).n_units

    @property
    def n_failed(self) -> int:
        return sum(fit.n_failed for fit in self.modes.values())

    @property
    def loglik(self) -> float:
        return sum(fit.loglik for fit in self.modes.values())

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(f"Mode {mode!r}: {text}" for mode, fit in self.modes.items() for text in fit.warnings)

    def shares(
        self, horizon: float = np.inf, *, given: float | None = None, covariates: Covariates | None = None
    ) -> dict[Any, float]:
        """Each mode's share of the failures to come within a further time.

        They are those of the units that were running in the data, or of a unit that is running at age `given`.
        """
        ages, units = self._running if given is None else (as_ages(given, "given").reshape(1), np.ones(1))
        series = cast(Series, self._law_at(covariates).curve)
        failures = series.coming_failures(ages, units, float(as_ages(horizon, "horizon")))
        with np.errstate(invalid="ignore"):
            return dict(zip(self.modes, (failures / failures.sum()).tolist(), strict=True))

    def without(self, mode: Any) -> "SystemFit":
        """The unit as it would be if a mode were designed out."""
        if mode not in self.modes or len(self.modes) == 1:
            raise DataError(f"Cannot remove {mode!r} from the modes {list(self.modes)}. Name one, and leave another.")
        return replace(self, modes={other: fit for other, fit in self.modes.items() if other != mode})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fits as versioned JSON, whole or not at all. `load` reads it."""
        modes = {str(mode): storage.described(fit) for mode, fit in self.modes.items()}
        running = dict(zip(("ages", "units"), self._running, strict=True))
        storage.save({"format": storage.FORMAT, "version": storage.VERSION, "modes": modes, "running": running}, path)

    @property
    def _regressions(self) -> list[AbstractRegression]:
        return [fit.distribution for fit in self.modes.values() if isinstance(fit.distribution, AbstractRegression)]

    def _law_at(self, covariates: Covariates | None) -> UncertainLaw:
        # A mode that does not depend on the covariates ignores them, provided that another takes them.
        takes = [
            isinstance(fit.distribution, AbstractRegression) or not self._regressions for fit in self.modes.values()
        ]
        return in_series(
            [f._law_at(covariates if t else None) for f, t in zip(self.modes.values(), takes, strict=True)]
        )

    def _effects(self, covariates: Covariates | None) -> dict[Any, dict[str, float]]:
        """For each mode: its share of the coming failures, and the unit's lives without it."""
        found = {mode: {"share": share} for mode, share in self.shares(covariates=covariates).items()}
        for mode in self.modes if len(self.modes) > 1 else ():
            at = {"covariates": covariates if (rest := self.without(mode))._regressions else None}
            found[mode] |= {"b10_without": rest.quantile(0.1, **at).value, "mttf_without": rest.mttf(**at).value}  # type: ignore[arg-type]
        return found

    def _sections(self, level: float, lives: dict[str, Any], covariates: Covariates | None) -> summary.Sections:
        """Of the whole unit, without the modes' own."""
        head = [f"All modes together, on {self.n_units:,} units of which {self.n_failed:,} failed"]
        if not lives:
            return summary.Sections(head, [], ["For the unit's life, give a value of each covariate."])
        effects = [["mode", "share of coming failures", "B10 life without it", "MTTF without it"]]
        for mode, (share, *others) in ((mode, one.values()) for mode, one in self._effects(covariates).items()):
            effects.append([str(mode), f"{share:.1%}", *map(summary.number, others or (np.inf, np.inf))])
        return summary.Sections(head, [summary.prediction_table(level, lives), effects], [])

    def _overviews(self) -> list[summary.Sections]:
        lives = {} if self._regressions else {"MTTF": self.mttf(), "B10 life": self.quantile(0.1)}
        return [*map(summary.overview, self.modes.values()), self._sections(0.95, lives, None)]

    def __repr__(self) -> str:
        return f"<Fit of the modes {', '.join(f'{mode!r} ({summary.title(fit)})' for mode, fit in self.modes.items())}>"

    def __str__(self) -> str:
        return "\n\n".join(map(summary.as_text, self._overviews()))

    def _repr_html_(self) -> str:
        return "".join(map(summary.as_html, self._overviews()))
