"""What a plot compares: a fitted curve, and the data that may fairly be set beside it."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from relsub_jax._analysis.stand_in import table_of, without_truncation
from relsub_jax._data.table import Table, ends_of
from relsub_jax._model.regression import AbstractRegression, Covariates
from relsub_jax._plots.empirical import Empirical, cox_snell
from relsub_jax._results import summary
from relsub_jax._results.predictions import Estimate, critical_z
from relsub_jax._results.single_fit import Fit
from relsub_jax._results.system_fit import SystemFit
from relsub_jax._runtime.errors import DataError
from relsub_jax._runtime.progress import doing
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.subsets import of_mode


def check_fit(fit: Any) -> None:
    if not isinstance(fit, Fit | SystemFit):
        raise TypeError(f"A plot takes the result of fit(...) first, not a {type(fit).__name__}.")


class View:
    """A fit with its data, on the scale of age or, where covariates differ between units, of Cox-Snell residuals."""

    @doing("preparing the plot")
    def __init__(self, fit: Fit | SystemFit, data: Data | None, level: float, covariates: Covariates | None) -> None:
        check_fit(fit)
        critical_z(level)
        self.fit, self.level, self.covariates = fit, level, covariates
        self.evidence: Empirical | None = None
        self.residual = False
        self._data = data
        if isinstance(fit, SystemFit):
            self.label, self._mode, law = "All modes", None, next(iter(fit._regressions), None)
        else:
            self.label, self._mode, law = f"Fitted {summary.title(fit)}", fit._mode, fit.distribution  # type: ignore[assignment]
        if covariates is not None or (isinstance(fit, SystemFit) and law is not None):
            if np.prod(fit._law_at(covariates).curve.shape) != 1:
                raise DataError("`covariates` takes one value of each. For several curves, call again with ax=.")
            assert isinstance(law, AbstractRegression) and covariates is not None
            self.covariates = {name: np.asarray(covariates[name]).item() for name in law._predictor.columns}
            self.label += " at " + ", ".join(f"{name} = {_shown(value)}" for name, value in self.covariates.items())
        elif not isinstance(law, AbstractRegression):
            self.evidence = None if data is None else self._evidence(data)
        elif data is None:
            if law.stress or law.shape_by:
                raise DataError("Say which curve to draw with covariates= (--at), or give the data.")
            self.covariates = dict.fromkeys(law._predictor.columns, 0.0) | law.origin | law.reference
            self.label += ", baseline"
        else:
            self.residual, self.label = True, f"Expected if {self.label.removeprefix('Fitted ')} is right"
            self.evidence = self._evidence(data, partial(cox_snell, law))
        if self._mode is not None:
            self.label = f"Mode {self._mode[1]}: {self.label}"
        if fit.status != "regular":
            self.label += f" ({fit.status} fit)"

    def _evidence(self, data: Data, transform: Callable[[Table], Table] | None = None) -> Empirical:
        source = open_source(data, "rows")
        table = table_of(source if self._mode is None else of_mode(source, *self._mode), transform)
        self._scaled_to_fit = table.limit is not None
        return Empirical(
            table if table.limit is None else without_truncation(table, lambda ages: self.survival(ages).value)
        )

    @property
    def _is_accelerated(self) -> bool:
        """Then the ages in the test say nothing of those at the covariates that are shown."""
        laws = self.fit._regressions if isinstance(self.fit, SystemFit) else [self.fit.distribution]
        return any(isinstance(law, AbstractRegression) and law.stress for law in laws)

    @property
    def age_label(self) -> str:
        return "Cox-Snell residual" if self.residual else "Age"

    def survival(self, ages: np.ndarray) -> Estimate:
        if self.residual:
            return Estimate(np.exp(-ages), ages * np.nan, ages * np.nan)
        return self.fit.survival(ages, level=self.level, covariates=self.covariates)

    def hazard(self, ages: np.ndarray) -> Estimate:
        if self.residual:
            return Estimate(np.ones_like(ages), ages * np.nan, ages * np.nan)
        return self.fit.hazard(ages, level=self.level, covariates=self.covariates)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The ages to show: from the first failure to the last sight of a unit, as far as those are known."""
        if self.evidence is not None:
            first, last = self.evidence.steps.time.min(initial=np.inf), self.evidence.watch.last
        elif self._data is not None and not self._is_accelerated:
            ends = ends_of(table := table_of(open_source(self._data, "rows")))
            first, last = ends.min(where=table.failed, initial=np.inf), ends.max()
        elif (drawn := getattr(self.fit, "_subsample", None)) is not None and self.covariates is None:
            first, last = drawn.time.min(where=drawn.failed > 0, initial=np.inf), drawn.time.max()
        else:
            # In some families a part of the units never fails.
            ever = 1 - self.survival(np.array(np.inf)).value
            first, last = self.fit.quantile(ever * np.array([0.001, 0.99]), covariates=self.covariates).value
        if not 0 < last < np.inf:
            raise DataError("There is no finite range of ages to draw. Give data in which units have run.")
        return float(first if 0 < first < last else last / 10), float(last)

    def empirical(self) -> tuple[np.ndarray, np.ndarray, str]:
        """Ages, the nonparametric survival from each on, and its name. The first age is where the curve starts.

        Late entry hides what failed before the start, so that part is taken from the fit.
        """
        assert self.evidence is not None
        first, last, steps = self.evidence.stretch
        label = "Turnbull" if self.evidence.inspected else "Kaplan-Meier"
        label = "Efron-Petrosian, scaled to the fit" if self._scaled_to_fit else label
        if first > 0:
            label += f", started on the fit at {summary.number(first, 4)}"
        if last < self.evidence.watch.last:
            label += f", until none is at risk at {summary.number(last, 4)}"
        weights = self.evidence.table.weights
        if hidden := round(
            (self.evidence.steps.failed.sum() - steps.failed.sum()) / (1 if weights is None else weights[0])
        ):
            label += f"\n(without {hidden:,} failed outside that range)"
        start = self.survival(np.array(first)).value
        return np.append(first, steps.time), start * np.exp(np.append(0, steps.log_survival)), label


def _shown(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
