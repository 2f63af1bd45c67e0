"""A lower bound on life at an assumed Weibull shape, which needs no failures."""

import numpy as np

from relsub_jax._digest.quadrature import finest
from relsub_jax._families.weibull import Weibull
from relsub_jax._model.predictor import NO_COVARIATES
from relsub_jax._results.predictions import critical_z
from relsub_jax._runtime.errors import DataError
from relsub_jax._sources.chunks import Chunk
from relsub_jax._sources.opening import Data, open_source


def weibayes(data: Data, shape: float, *, level: float = 0.9) -> Weibull:
    """The Weibull law at the one-sided lower bound of its scale, for a shape that is taken as known.

    Its quantiles, mean and survival are lower bounds at the same level. With r failures, none included, the scale is
    ``(2 * sum(time**shape - entry**shape) / chi2(level, 2 * r + 2)) ** (1 / shape)``. A failure between inspections
    counts at its lower end, which errs on the safe side. Covariates are ignored.

    Parameters
    ----------
    data : Lifetimes, Scan or Digest
    shape : float
        The bound is only as good as this assumption.
    level : float
        The one-sided confidence.

    Examples
    --------
    >>> from relsub_jax import Lifetimes
    >>> round(weibayes(Lifetimes([1000], failed=[0], count=[22]), shape=2).survival(1000), 2)
    0.9
    """
    from scipy.special import gammaincinv

    critical_z(level)
    if (shape := Weibull(shape=shape).shape) is None:  # type: ignore[assignment]
        raise DataError("`weibayes` needs a shape to assume, such as 2. To estimate it, use fit.")
    source = open_source(data, f"weibayes {shape} {level}")
    if source.is_weighted or source.is_truncated:
        raise DataError("This bound needs every unit that was watched. With weights or right truncation, use fit.")

    def log_exposure(chunk: Chunk) -> np.ndarray:
        time, _, entry, counts, *_ = chunk.table
        with np.errstate(all="ignore"):
            share = 1.0 if entry is None else -np.expm1(shape * np.log(entry / time))
            terms = shape * np.log(time) + np.log(share * (1.0 if counts is None else counts))
        return np.logaddexp.reduce(terms[terms > -np.inf])

    if source.has_rows:
        exposure = source.total(log_exposure, lambda first, second: np.logaddexp(first, second))
    else:
        rows = finest(source.digest(), NO_COVARIATES).rows  # type: ignore[arg-type]
        oldest = rows.log_time.max()
        exposure = shape * oldest + np.log(rows.weight @ np.exp(shape * (rows.log_time - oldest)))
    if not np.isfinite(exposure):
        raise DataError("No unit was watched for any time, so the data bound nothing. Check `time` and `entry`.")
    most = gammaincinv(source.census.failed_units + 1, level)
    return Weibull(shape=shape, scale=float(np.exp((exposure - np.log(most)) / shape)))
