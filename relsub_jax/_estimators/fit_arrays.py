"""The estimators as one pure function of JAX arrays."""

import collections
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from relsub_jax._engine.draws import GROUP_SIZE
from relsub_jax._engine.newton import Status
from relsub_jax._engine.passes import rounded_up
from relsub_jax._engine.population import ArrayPopulation, census_of
from relsub_jax._estimators import implicit
from relsub_jax._estimators import traced as pure
from relsub_jax._estimators.methods import RDCS, RDS, Auto, Full, Plan, Uniform, check_method, plan_of
from relsub_jax._model.coordinates import Model, Solver
from relsub_jax._model.predictor import Predictor
from relsub_jax._model.problem import Start, pose
from relsub_jax._model.regression import AbstractRegression, Distribution, baseline_of
from relsub_jax._model.rows import RawRows
from relsub_jax._model.shape_by import shape_levels
from relsub_jax._model.terms import ShapeLevels, level_name
from relsub_jax._runtime.arrays import Array, is_traced, require_float64, stacked
from relsub_jax._runtime.devices import chosen_devices, devices
from relsub_jax._runtime.errors import DataError


class ArrayFit(NamedTuple):
    """What `fit_arrays` returns: a pytree of JAX arrays."""

    params: dict[str, Float[jax.Array, ""]]
    cov: Float[jax.Array, "p p"]
    subsampling_cov: Float[jax.Array, "p p"]
    loglik: Float[jax.Array, ""]
    status: Int[jax.Array, ""]
    ok: Bool[jax.Array, ""]


def fit_arrays(
    distribution: Distribution,
    time: ArrayLike,
    failed: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    count: ArrayLike | None = None,
    covariates: Mapping[str, ArrayLike] | None = None,
    method: Full | Uniform | RDS | RDCS = Full(),
    key: PRNGKeyArray | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    solver: Solver = "newton",
    truncated_at: ArrayLike | None = None,
) -> ArrayFit:
    """Fit JAX arrays, as a pure function for `jax.jit`, `jax.vmap`, `jax.shard_map` and `jax.grad`.

    JAX must be in 64-bit mode. Bad values and failed fits raise nothing: they show in `status` and `ok`. With `Full`,
    the result has derivatives by the ages, counts, covariates and fixed parameters; those of a failed fit are 0.

    Parameters
    ----------
    distribution : AbstractDistribution, AFT or PH
    time, failed, entry, count, truncated_at : arrays of shape (n,)
        As for `Lifetimes`, but a count need not be whole. To pad a data set, give rows a count of 0.
    covariates : mapping, optional
        Named columns of numbers, for `AFT` and `PH`.
    method : Full, Uniform, RDS or RDCS
    key : a key from `jax.random`
        For the methods that draw a subsample.
    start : mapping, optional
        As for `fit`.
    solver : {"newton", "lbfgs"}
        Newton's method in a trust region, or the L-BFGS of optax.

    Returns
    -------
    params : dict
        The estimates; NaN if no maximum was found.
    cov, subsampling_cov : arrays of shape (p, p)
        Their covariance about the true values and about the exact MLE, in the order of `params`; NaN unless `ok`.
    loglik : array
    status : array
        0 is a regular maximum, 1 one on a boundary, 2 a mixture's spike and 3 a flat one. The rest are failures: 4 ran
        off, 5 did not settle, 6 not finite, 7 no failure in the pilot, 8 none in the subsample, 9 too many for RDCS,
        10 none in the data, 11 invalid data.
    ok : array
        Whether the status is 0.

    Examples
    --------
    >>> from relsub_jax import Exponential
    >>> def rate(time):
    ...     return fit_arrays(Exponential(), time, jnp.array([True, True, False])).params["rate"]
    >>> with jax.enable_x64(True):
    ...     print(*jax.value_and_grad(rate)(jnp.array([2.0, 3.0, 5.0])), sep=", ")  # doctest: +NUMBER
    0.200, [-0.02 -0.02 -0.02]
    """
    require_float64("fit_arrays")
    plan = _plan(method, key)
    if solver not in get_args(Solver):
        raise DataError(f"`solver` must be 'newton' or 'lbfgs', not {solver!r}.")
    named = _named(covariates) if baseline_of(distribution) is not distribution else {}
    columns = _columns(time, failed, entry, count, truncated_at, named)
    problem = pose(distribution, dict.fromkeys(named), _shape_levels(distribution, named, count))
    columns = _off_tpu(columns._replace(covariates=_coded(problem.predictor, named, columns.covariates)))
    # Tiles would cut across the shards of rows that lie on several devices.
    form = replace(problem.model.form, solver=solver, tiled=problem.model.form.tiled and len(jax.devices()) == 1)
    found = _fit(None if plan is None else key, replace(problem.model, form=form), columns, plan, problem.start(start))  # type: ignore[arg-type]
    # JAX sorts the keys of a plain dict, which would part the estimates from the order of their covariance.
    return found._replace(params=collections.OrderedDict(zip(problem.names, found.params, strict=True)))


def _plan(method: Any, key: Any) -> Plan | None:
    check_method(method)
    if isinstance(method, Auto):
        raise TypeError("Auto looks at the data to choose its work, so it cannot be traced. Use Full(), or call fit.")
    if isinstance(method, Full):
        return None
    if key is None:
        raise TypeError(f"{method} draws a subsample, so it needs a key, as in key=jax.random.key(0).")
    dtype = getattr(key, "dtype", np.dtype(int))
    if not (
        key.ndim == 0 if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) else dtype == np.uint32 and key.ndim == 1
    ):
        raise TypeError("`key` must be one key, such as jax.random.key(0). For several, use jax.vmap.")
    return plan_of(method)


def _named(covariates: Any) -> dict[str, ArrayLike]:
    if covariates is not None and not isinstance(covariates, Mapping):
        raise DataError("`covariates` must map names to columns, as in dict(zip(names, matrix.T)).")
    return dict(covariates or {})


def _shape_levels(distribution: Distribution, named: Mapping[str, Any], count: Any) -> ShapeLevels | None:
    if not isinstance(distribution, AbstractRegression) or (by := distribution.shape_by) is None:
        return None
    if by not in named or is_traced(named[by]):
        raise DataError(
            f"The values of {by!r} decide how many parameters there are, so it must be among the covariates, and JAX "
            "must not trace it. Close over that column instead of passing it as an argument."
        )
    counted = slice(None) if count is None or is_traced(count) else np.asarray(count) > 0
    return shape_levels(by, np.unique(1 * np.asarray(named[by])[counted]).tolist())


def _coded(predictor: Predictor, named: Mapping[str, Any], columns: tuple[Array, ...]) -> tuple[Array, ...]:
    """An impossible stress becomes NaN, and so invalid data."""
    codes = tuple(term.transformed(columns[position]) for position, term in predictor.numbers.items())
    if (by := predictor.shape_levels) is None:
        return codes
    # A row of padding may have a value that is no level. It is given the first.
    values, rows = np.unique(1 * np.asarray(named[by.column]), return_inverse=True)
    position = {level: code for code, level in enumerate(by.levels)}
    levels = np.array([position.get(level_name(value), 0) for value in values.tolist()])
    return *codes, jnp.asarray(levels[rows])


def _columns(time: Any, failed: Any, entry: Any, count: Any, limit: Any, covariates: Mapping[str, Any]) -> RawRows:
    import chex

    given = {"`time`": time, "`failed`": failed, "`entry`": entry, "`count`": count, "`truncated_at`": limit}
    given |= {f"covariate {name!r}": column for name, column in covariates.items()}
    arrays = {}
    for name, values in given.items():
        try:
            arrays[name] = (
                None if values is None and name in ("`entry`", "`count`", "`truncated_at`") else jnp.asarray(values)
            )
            if arrays[name] is not None:
                chex.assert_rank(arrays[name], 1)
                chex.assert_equal_shape([arrays["`time`"], arrays[name]])
                chex.assert_axis_dimension_gt(arrays[name], 0, 0)
        except (TypeError, ValueError) as error:
            raise DataError(f"{name} must be an array of numbers. For labels, use columns of 0 and 1.") from error
        except AssertionError:
            raise DataError(
                f"{name} has shape {np.shape(values)} and `time` has {np.shape(time)}. Give columns of one shape (n,), "
                "with a row or more. For several data sets, use jax.vmap."
            ) from None
    time, _, entry, count, limit, *numbers = jax.tree.map(lambda column: column.astype(float), [*arrays.values()])
    if limit is not None:
        # The engine takes 0 for no limit, so a true limit of 0 must be made invalid.
        limit = jnp.where(limit < jnp.inf, jnp.where(limit > 0, limit, -1.0), 0.0)
    return RawRows(time, arrays["`failed`"], count, entry, None, tuple(numbers), limit)  # type: ignore[arg-type]


def _off_tpu(columns: RawRows) -> RawRows:
    if chosen_devices()[0].platform != "tpu":
        return columns
    if is_traced(columns):
        raise RuntimeError(
            "A TPU lacks the 64-bit arithmetic that fit_arrays needs. Put the outermost call inside "
            "`with jax.default_device(jax.devices('cpu')[0]):`."
        )
    return jax.device_put(columns, devices()[0])


def _is_valid(columns: RawRows) -> Bool[jax.Array, ""]:
    """The rules of `Lifetimes`. A row with a count of 0 is exempt."""
    time, failed, counts, entry, _, covariates, limit = columns
    valid = jnp.isfinite(time) & jnp.where(failed == 0, time >= 0, (failed == 1) & (time > 0))
    if entry is not None:
        valid &= (entry >= 0) & (entry <= time)
    if limit is not None:
        valid &= (limit == 0) | ((failed == 1) & (time <= limit))
    for column in covariates:
        valid &= jnp.isfinite(column)
    return (valid if counts is None else (counts == 0) | (valid & (counts > 0) & jnp.isfinite(counts))).all()


def _cleaned(columns: RawRows) -> RawRows:
    """With harmless values in place of any that a row with a count of 0 may hold."""
    if columns.counts is not None:
        columns = jax.tree.map(
            lambda c: jnp.where(jnp.isfinite(c) | (columns.counts != 0), c, 0).astype(c.dtype), columns
        )
    return columns._replace(failed=columns.failed != 0)


@jax.jit
def _fit(key: PRNGKeyArray | None, model: Model, columns: RawRows, plan: Plan | None, start: Start | None) -> ArrayFit:
    """Its `params` are a tuple."""
    if jax.sharding.AxisType.Explicit not in (mesh := jax.typeof(columns.time).sharding.mesh).axis_types:
        return _fit_on_any_devices(key, model, columns, plan, start)
    # The compiler is left to share out the work on sharded rows, and every device gets the result.
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(_fit_on_any_devices, out_sharding=jax.P())(key, model, columns, plan, start)


def _fit_on_any_devices(
    key: PRNGKeyArray | None, model: Model, columns: RawRows, plan: Plan | None, start: Start | None
) -> ArrayFit:
    valid, columns = _is_valid(columns), _cleaned(columns)
    if plan is not None:
        model, columns = implicit.without_derivatives((model, columns))
    held_model, rows, start = jax.lax.stop_gradient((model, columns, start))
    rows = rows.padded(rounded_up(rows.length, GROUP_SIZE))
    result = pure.estimate(key, held_model, ArrayPopulation(rows, census_of(rows)), plan, start)
    result = result.unless(~valid, Status.INVALID_DATA)
    if plan is None:
        model = replace(result.model, given=model.given)
        result = result._replace(model=model, maxima=stacked([implicit.with_derivatives(result.best, model, columns)]))
    params, _, slopes, sampling, subsampling, status = pure.reported(result)
    ok, found = (
        status == Status.REGULAR,
        status <= (Status.SINGULAR if model.form.traits.may_end_on_edge else Status.REGULAR),
    )
    cov, added = (
        jnp.where(ok, v * slopes[:, None] * slopes[None], jnp.nan) for v in (sampling + subsampling, subsampling)
    )
    params, loglik = (jnp.where(found, value, jnp.nan) for value in (params, result.best.value))
    return ArrayFit(tuple(params), cov, added, loglik, status, ok)  # type: ignore[arg-type]
