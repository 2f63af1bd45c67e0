"""What a plot compares: a fitted curve, and the data that may fairly be set beside it.

Each plot of a curve starts from a `View`, which settles once what is to be shown:

| the fit and the call                    | the curve                  | the data beside it         |
|-----------------------------------------|----------------------------|----------------------------|
| covariates are given                    | the fit at those values    | none                       |
| no regression                           | the fit                    | their ages, if given       |
| a regression, without data              | its baseline               | none                       |
| a regression, with data                 | the exponential of rate 1  | their Cox-Snell residuals  |
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from relsub_jax._analysis.stand_in import table_of, without_truncation
from relsub_jax._data.table import Table, ends_of
from relsub_jax._model.regression import AbstractRegression, Covariates, Distribution
from relsub_jax._plots.empirical import Empirical, cox_snell
from relsub_jax._results import summary
from relsub_jax._results.predictions import Estimate, critical_z
from relsub_jax._results.single_fit import Fit
from relsub_jax._results.system_fit import SystemFit
from relsub_jax._runtime.errors import DataError
from relsub_jax._runtime.progress import doing
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.subsets import of_mode

_FRACTIONS_SHOWN = (0.001, 0.99)
"""Where no data give a range of ages, it runs between these fractions of the units that ever fail."""


def check_fit(fit: Any) -> None:
    """Refuse anything but a fit as the first argument of a plot."""
    if not isinstance(fit, Fit | SystemFit):
        raise TypeError(f"A plot takes the result of fit(...) first, not a {type(fit).__name__}.")


class View:
    """A fit with its data, on the scale of age or, where covariates differ between units, of Cox-Snell residuals."""

    @doing("preparing the plot")
    def __init__(self, fit: Fit | SystemFit, data: Data | None, level: float, covariates: Covariates | None) -> None:
        check_fit(fit)
        critical_z(level)  # This refuses an impossible level before any work is done.
        self.fit = fit
        self.level = level
        self.covariates = covariates
        """The values at which the curve is drawn, if it is a regression's."""
        self.evidence: Empirical | None = None
        """The nonparametric estimates to draw beside the curve, if any may be."""
        self.residual = False
        """Whether the horizontal axis holds Cox-Snell residuals, and not ages."""
        self._data = data
        self._is_right_truncated = False

        law: Distribution | None
        if isinstance(fit, SystemFit):
            self.label = "All modes"
            self._mode = None
            law = next(iter(fit._regressions), None)
        else:
            self.label = f"Fitted {summary.title(fit)}"
            self._mode = fit._mode
            law = fit.distribution

        # Regressions of several modes have no baseline or residuals in common.
        needs_covariates = isinstance(fit, SystemFit) and law is not None
        if covariates is not None or needs_covariates:
            self._show_at(covariates, law)
        elif not isinstance(law, AbstractRegression):
            self.evidence = None if data is None else self._evidence(data)
        elif data is None:
            self._show_baseline(law)
        else:
            self._show_residuals(law, data)

        if self._mode is not None:
            _, mode_name = self._mode
            self.label = f"Mode {mode_name}: {self.label}"
        if fit.status != "regular":
            self.label += f" ({fit.status} fit)"

    def _show_at(self, covariates: Covariates | None, law: Distribution | None) -> None:
        """Show a regression's curve at one value of each covariate."""
        # The fit itself refuses covariates that are missing, or that it has no use for.
        n_curves = np.prod(self.fit._law_at(covariates).curve.shape)
        if n_curves != 1:
            raise DataError("`covariates` takes one value of each. For several curves, call again with ax=.")
        assert isinstance(law, AbstractRegression) and covariates is not None
        values = {name: np.asarray(covariates[name]).item() for name in law._predictor.columns}
        self.covariates = values
        self.label += " at " + ", ".join(f"{name} = {_as_text(value)}" for name, value in values.items())

    def _show_baseline(self, law: AbstractRegression) -> None:
        """Show a regression's curve with every number at its origin, and every label at its reference level."""
        if law.stress or law.shape_by:
            raise DataError("Say which curve to draw with covariates= (--at), or give the data.")
        zeros = dict.fromkeys(law._predictor.columns, 0.0)
        self.covariates = zeros | law.origin | law.reference
        self.label += ", baseline"

    def _show_residuals(self, law: AbstractRegression, data: Data) -> None:
        """Show the data's Cox-Snell residuals beside the law that they follow if the regression is right."""
        self.residual = True
        self.label = f"Expected if {self.label.removeprefix('Fitted ')} is right"
        self.evidence = self._evidence(data, partial(cox_snell, law))

    def _evidence(self, data: Data, transform: Callable[[Table], Table] | None = None) -> Empirical:
        """Make the nonparametric estimates from the data, after any `transform` of their ages."""
        source = open_source(data, "rows")
        if self._mode is not None:
            source = of_mode(source, *self._mode)
        table = table_of(source, transform)
        if table.limit is not None:
            # Right-truncated data do not show how many units outlive their limits, so that is taken from the fit.
            self._is_right_truncated = True
            table = without_truncation(table, lambda ages: self.survival(ages).value)
        return Empirical(table)

    @property
    def _is_accelerated(self) -> bool:
        """Whether the fit is of an accelerated test, whose ages say nothing of those at the covariates shown."""
        laws = self.fit._regressions if isinstance(self.fit, SystemFit) else [self.fit.distribution]
        return any(isinstance(law, AbstractRegression) and law.stress for law in laws)

    @property
    def age_label(self) -> str:
        """The title of the horizontal axis."""
        return "Cox-Snell residual" if self.residual else "Age"

    def survival(self, ages: np.ndarray) -> Estimate:
        """Give the curve's survival with its bounds. The law of residuals is not estimated, so it has no bounds."""
        if self.residual:
            return Estimate(np.exp(-ages), ages * np.nan, ages * np.nan)
        return self.fit.survival(ages, level=self.level, covariates=self.covariates)

    def hazard(self, ages: np.ndarray) -> Estimate:
        """Give the curve's hazard with its bounds. That of residuals is 1, without bounds."""
        if self.residual:
            return Estimate(np.ones_like(ages), ages * np.nan, ages * np.nan)
        return self.fit.hazard(ages, level=self.level, covariates=self.covariates)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The ages to show: from the first failure to the last sight of a unit, as far as those are known."""
        first, last = self._first_and_last_ages()
        if not 0 < last < np.inf:
            raise DataError("There is no finite range of ages to draw. Give data in which units have run.")
        if not 0 < first < last:
            first = last / 10
        return float(first), float(last)

    def _first_and_last_ages(self) -> tuple[float, float]:
        """Take the range of ages from the data, or else from the rows that the fit kept, or else from the curve."""
        if self.evidence is not None:
            return self.evidence.steps.time.min(initial=np.inf), self.evidence.watch.last
        if self._data is not None and not self._is_accelerated:
            table = table_of(open_source(self._data, "rows"))
            ends = ends_of(table)
            return ends.min(where=table.failed, initial=np.inf), ends.max()
        kept = self.fit._subsample if isinstance(self.fit, Fit) else None
        if kept is not None and self.covariates is None:
            return kept.time.min(where=kept.failed > 0, initial=np.inf), kept.time.max()
        # In some families a part of the units never fails.
        ever_failing = 1 - self.survival(np.array(np.inf)).value
        first, last = self.fit.quantile(ever_failing * np.array(_FRACTIONS_SHOWN), covariates=self.covariates).value
        return first, last

    def empirical(self) -> tuple[np.ndarray, np.ndarray, str]:
        """Give some ages, the nonparametric survival from each on, and its label. The curve starts at the first age.

        Late entry hides what failed before the start, so that part is taken from the fit.
        """
        assert self.evidence is not None
        stretch = self.evidence.stretch
        label = self._empirical_label(self.evidence)
        ages = np.append(stretch.first, stretch.steps.time)
        at_start = self.survival(np.array(stretch.first)).value
        survival = at_start * np.exp(np.append(0, stretch.steps.log_survival))
        return ages, survival, label

    def _empirical_label(self, evidence: Empirical) -> str:
        """Name the nonparametric estimator, and say where its curve covers less than all the data."""
        if self._is_right_truncated:
            label = "Efron-Petrosian, scaled to the fit"
        elif evidence.inspected:
            label = "Turnbull"
        else:
            label = "Kaplan-Meier"

        stretch = evidence.stretch
        if stretch.first > 0:
            label += f", started on the fit at {summary.number(stretch.first, 4)}"
        if stretch.last < evidence.watch.last:
            label += f", until none is at risk at {summary.number(stretch.last, 4)}"
        failed_outside = evidence.steps.failed.sum() - stretch.steps.failed.sum()
        weights = evidence.table.weights
        n_outside = round(failed_outside if weights is None else failed_outside / weights[0])
        if n_outside:
            label += f"\n(without {n_outside:,} failed outside that range)"
        return label


def _as_text(value: Any) -> str:
    """Write a covariate's value for a legend."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)
