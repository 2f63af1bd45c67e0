"""Fit a distribution to data."""

import contextlib
from collections.abc import Mapping

import jax
import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._estimators.methods import Auto, Method, check_method, whole_number
from relsub_jax._fitting.attempts import Call, checked_fit
from relsub_jax._fitting.robust import robust_fit
from relsub_jax._model.regression import AbstractRegression, Distribution
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.arrays import is_traced
from relsub_jax._runtime.devices import own_settings
from relsub_jax._runtime.errors import FitWarning, warn
from relsub_jax._runtime.progress import doing
from relsub_jax._runtime.threads import one_blas_thread
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.source import Source


def fit(
    data: Data,
    distribution: Distribution,
    *,
    method: Method = Auto(),
    seed: int = 0,
    start: Mapping[str, float] | None = None,
    robust: bool = False,
    cluster: ArrayLike | str | None = None,
) -> Fit:
    """Estimate the parameters that a distribution leaves out.

    Parameters
    ----------
    data : Lifetimes, Scan or Digest
    distribution : AbstractDistribution, AFT or PH
        Such as ``Weibull()``, or ``Weibull(shape=2)`` to hold the shape fixed.
    method : Auto, Full, Uniform, RDS or RDCS
    seed : int
        The same seed gives the same subsample.
    start : mapping, optional
        Starting values for some or all parameters. Where the likelihood has several maxima, the fit then returns the
        one found from there instead of searching for the highest.
    robust : bool
        Give sandwich errors, which hold even if the family is wrong. Data with sampling weights always get them.
    cluster : array_like or str, optional
        Give sandwich errors for rows that are independent only between clusters, such as the parts of one engine. It
        is a label for each row, or the name of a covariate, which is then not one of the regression's.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the data do not suit the call.
    FitError
        If no trustworthy estimate exists or was found.

    Warns
    -----
    FitWarning
        If the estimate needs care. The same messages are in `Fit.warnings`.

    Examples
    --------
    >>> from relsub_jax import Lifetimes, Weibull
    >>> data = Lifetimes([1, 2, 3, 4, 5, 6], failed=[1, 1, 1, 1, 1, 0], count=[1, 1, 1, 1, 1, 100])
    >>> round(fit(data, Weibull()).params["shape"], 4)
    1.2155
    """
    check_method(method)
    seed = whole_number("seed", seed, 0)
    source = open_source(data, f"{distribution!r} {method} {seed} {start} {robust}")
    with doing(f"fitting {distribution!r}"):
        result = fit_source(source, distribution, method, seed, start, robust, cluster)
    for message in result.warnings:
        warn(message, FitWarning)
    return result


def fit_source(
    source: Source,
    distribution: Distribution,
    method: Method,
    seed: int = 0,
    start: Mapping[str, float] | None = None,
    robust: bool = False,
    cluster: ArrayLike | str | None = None,
) -> Fit:
    """`fit`, with its warnings left in the result."""
    has_matrices = isinstance(distribution, AbstractRegression)
    with own_settings(), np.errstate(all="ignore"), one_blas_thread() if has_matrices else contextlib.nullcontext():
        if is_traced((jax.device_put(0), distribution, start)):
            raise TypeError("`fit` checks its data and raises errors, so JAX cannot trace it. Use fit_arrays here.")
        if not (robust or cluster is not None or source.is_weighted):
            return checked_fit(source, Call(distribution, method, seed, start))[0]
        return robust_fit(source, Call(distribution, method, seed, start), cluster)
