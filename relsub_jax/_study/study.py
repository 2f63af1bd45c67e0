"""`Study`, which holds the replicates that `simulate` ran, and summarises each method's error and coverage."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, final

import numpy as np

from relsub_jax._results.predictions import critical_z
from relsub_jax._runtime.arrays import Array
from relsub_jax._study.replicates import Replicate

if TYPE_CHECKING:
    import pandas as pd

_ROUNDING_ALLOWANCE = 1e-4
"""An exact fit claims no subsampling error, so intervals are widened by this many standard errors for its rounding."""


@final
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Study:
    """What `simulate` returns. Arrays are in dicts by method, with a row for each replicate.

    Attributes
    ----------
    parameters : tuple of str
        The names of the arrays' columns.
    target : dict
        What errors are measured from: the exact MLE of the one data set, or the scenario's true values.
    status : dict of arrays
        ``"regular"``, or why the replicate failed.
    seconds : dict of float
        Each method's wall-clock time, compilation included.
    """

    parameters: tuple[str, ...]
    target: dict[str, float]
    status: dict[str, np.ndarray]
    seconds: dict[str, float]
    _replicates: dict[str, Replicate]
    _working_target: np.ndarray
    """The target on the working scale, on which confidence intervals are formed."""
    _fresh: bool
    """Whether each replicate drew fresh data from a scenario, rather than a subsample of one data set."""

    def _field(self, name: str) -> dict[str, np.ndarray]:
        """Collect one field of the replicates for each method, with NaN where a replicate failed."""
        arrays = {}
        for method, replicates in self._replicates.items():
            is_regular = self.status[method] == "regular"
            arrays[method] = np.where(is_regular[:, None], getattr(replicates, name), np.nan)
        return arrays

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        """The estimates, NaN where a replicate failed."""
        return self._field("params")

    @property
    def stderr(self) -> dict[str, np.ndarray]:
        """Each replicate's standard errors about the true values."""
        return self._field("stderr")

    @property
    def subsampling_stderr(self) -> dict[str, np.ndarray]:
        """Each replicate's standard errors about its data's exact MLE."""
        return self._field("subsampling_stderr")

    @np.errstate(over="ignore", invalid="ignore")
    def table(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each method and parameter, over the replicates that did not fail.

        `rmse` and `bias` are about `target`. `coverage` is the share of intervals that hold it: those of
        `Fit.confint` with fresh data, and the estimate plus or minus a multiple of `subsampling_stderr` with one data
        set. `se` is the estimates' standard deviation, and `mean_stderr` is the mean of the standard errors that the
        replicates report. `failed` counts the replicates left out, and `seconds` is the time for all.
        """
        import pandas as pd

        z = critical_z(level)
        rows = {}
        for method in self._replicates:
            for parameter, row in self._summarise(method, z).items():
                rows[method, parameter] = row
        index = pd.MultiIndex.from_tuples(list(rows), names=["method", "parameter"])
        return pd.DataFrame(list(rows.values()), index)

    def _summarise(self, method: str, z: float) -> dict[str, dict[str, float]]:
        """Make one method's rows of `table`, by parameter, for intervals of `z` standard errors."""
        is_regular = self.status[method] == "regular"
        regular = Replicate(*(column[is_regular] for column in self._replicates[method]))
        n_regular = len(regular.params)
        target = np.array(list(self.target.values()))
        error = regular.params - target
        if self._fresh:
            claimed_stderr = regular.stderr
            covered = np.abs(regular.working - self._working_target) <= z * regular.working_stderr
        else:
            claimed_stderr = regular.subsampling_stderr
            covered = np.abs(error) <= z * claimed_stderr + _ROUNDING_ALLOWANCE * regular.stderr

        rows = {}
        for i, parameter in enumerate(self.parameters):
            estimates = regular.params[:, i]
            rows[parameter] = {
                "rmse": _root_mean_square(error[:, i], n_regular),
                "bias": _mean(error[:, i]),
                "coverage": _mean(covered[:, i]) if np.isfinite(target[i]) else np.nan,
                "se": _root_mean_square(estimates - _mean(estimates), n_regular - 1),
                "mean_stderr": _mean(claimed_stderr[:, i]),
                "failed": int((~is_regular).sum()),
                "seconds": self.seconds[method],
            }
        return rows

    def _heading(self) -> str:
        """Write the line that is printed above the table."""
        statuses = next(iter(self.status.values()))
        about = "on fresh data, about the true values" if self._fresh else "on one data set, about its exact MLE"
        return f"Study of {len(statuses):,} replicates {about}"

    def __repr__(self) -> str:
        table = self.table().to_string(float_format=_four_digits)
        return f"{self._heading()}\n{table}"

    def _repr_html_(self) -> str:
        table = self.table().to_html(float_format=_four_digits)
        return f"<p>{self._heading()}</p>{table}"


def _four_digits(value: float) -> str:
    return f"{value:.4g}"


def _root_mean_square(values: Array, divisor: int) -> float:
    """Compute ``sqrt(sum(values**2) / divisor)``, or NaN if the divisor is not positive.

    The squares are never formed, because a subsample with one failure can give an estimate whose square overflows.
    """
    return float(np.hypot.reduce(values) / np.sqrt(divisor)) if divisor > 0 else np.nan


def _mean(values: Array) -> float:
    """Compute the mean, or NaN without a warning if there are no values."""
    return float(values.mean()) if len(values) else np.nan
