"""The results of a simulation study."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, final

import numpy as np

from relsub_jax._results.predictions import critical
from relsub_jax._study.replicates import Replicate

if TYPE_CHECKING:
    import pandas as pd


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
    _fresh: bool

    def _field(self, name: str) -> dict[str, np.ndarray]:
        return {
            method: np.where((self.status[method] == "regular")[:, None], getattr(found, name), np.nan)
            for method, found in self._replicates.items()
        }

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
        set. `se` is the estimates' standard deviation, and `mean_stderr` the mean of their own estimates of it.
        `failed` counts the replicates left out, and `seconds` is the time for all.
        """
        import pandas as pd

        z, target, rows = critical(level), np.array(list(self.target.values())), {}
        for method, every in self._replicates.items():
            good = self.status[method] == "regular"
            found = Replicate(*(column[good] for column in every))
            error, claimed = found.params - target, found.stderr if self._fresh else found.subsampling_stderr
            if self._fresh:
                covered = np.abs(found.working - self._working_target) <= z * found.working_stderr
            else:
                # An exact fit claims no error, and has none but rounding.
                covered = np.abs(error) <= z * claimed + 1e-4 * found.stderr
            for i, parameter in enumerate(self.parameters):
                rows[method, parameter] = {
                    "rmse": _root_mean_square(error[:, i], len(error)),
                    "bias": _mean(error[:, i]),
                    "coverage": _mean(covered[:, i]) if np.isfinite(target[i]) else np.nan,
                    "se": _root_mean_square(found.params[:, i] - _mean(found.params[:, i]), len(error) - 1),
                    "mean_stderr": _mean(claimed[:, i]),
                    "failed": int((~good).sum()),
                    "seconds": self.seconds[method],
                }
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=["method", "parameter"]))

    def _heading(self) -> str:
        count = len(next(iter(self.status.values())))
        about = "on fresh data, about the true values" if self._fresh else "on one data set, about its exact MLE"
        return f"Study of {count:,} replicates {about}"

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.table().to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._heading()}</p>{self.table().to_html(float_format='{:.4g}'.format)}"


def _root_mean_square(values: Any, count: int) -> float:
    """A subsample with one failure can give an estimate whose square overflows."""
    return float(np.hypot.reduce(values) / np.sqrt(count)) if count > 0 else np.nan


def _mean(values: Any) -> float:
    return float(values.mean()) if len(values) else np.nan
