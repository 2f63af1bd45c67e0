"""Refuse data that can be seen to have no estimate."""

from typing import NamedTuple

import numpy as np

from relsub_jax._arrays import Array
from relsub_jax._data.table import Table
from relsub_jax._digest.digest import EXITS, Digest
from relsub_jax._digest.quadrature import cell_codes
from relsub_jax._distributions import coding
from relsub_jax._errors import DataError, FitError
from relsub_jax._methods.choices import RDCS, Method
from relsub_jax._methods.problem import Problem, shape_levels
from relsub_jax._sources.groups import values_of
from relsub_jax._sources.messages import exchanged
from relsub_jax._sources.source import Source

_FIRST_ROWS = 2048


def check_counts(source: Source, problem: Problem, method: Method) -> None:
    """Refuse data with too few failures, or too many for the method."""
    census = source.census
    if not census.failed_rows:
        raise FitError(
            f"None of the {source.sampled[0]:,} units has failed, so there is no estimate. The data only bound "
            "the life. For that bound, assume a Weibull shape: weibayes(data, shape=2) (--fix shape=2)."
        )
    if isinstance(method, RDCS) and method.r < census.failed_rows + 2 * (census.running_rows > 0):
        n_rows = int(census.failed_rows)
        raise DataError(
            f"RDCS keeps all {n_rows:,} rows of failures, and r = {method.r:,} includes them. It needs r of at least "
            f"{n_rows + 2:,}, and does well from {2 * n_rows + 100:,}. Raise r, or use RDS or Auto."
        )
    _check_levels(source, problem)
    _check_shapes(source, problem)


def _check_levels(source: Source, problem: Problem) -> None:
    barren = [
        f"{covariate.name} = {label!r} ({units[0]:,.0f} units)"
        for covariate in problem.coding
        if covariate.terms and set(covariate.terms) <= set(problem.names)
        for label, units in (source.levels[covariate.name].units or {}).items()
        if not units[1]
    ]
    if barren:
        raise FitError(
            f"No unit has failed at {', '.join(barren)}, so a coefficient would be infinite. "
            "Merge each such level with another, or leave its rows out with where=."
        )


def _check_shapes(source: Source, problem: Problem) -> None:
    if not (problem.coding and (by := problem.coding[-1]).sets_shape and source.has_rows):
        return
    with_failures = shape_levels(by.name, values_of(source, by.name, only_failed=True))
    barren = [f"[{level}]" for level in by.levels or () if level not in with_failures]
    if names := [name for name in problem.names[: problem.model.form.n_free_base] if name.endswith(tuple(barren))]:
        raise FitError(
            f"No unit has failed to show {', '.join(names)}. Leave those rows out with where=, or hold each such "
            "shape fixed among the coefficients (--fix)."
        )


@exchanged
class _Scatter(NamedTuple):
    """Of the columns of a design matrix: their length, their means, and their products about the means."""

    n: int
    mean: Array
    products: Array


def _scatter(matrix: Array) -> _Scatter:
    if not (n := matrix.shape[1]):
        return _Scatter(0, np.zeros(len(matrix)), matrix @ matrix.T)
    # Measured from one row, a constant column is exactly 0 and a huge offset costs no precision.
    shifted = matrix - matrix[:, :1]
    mean = shifted.mean(axis=1)
    shifted -= mean[:, None]
    return _Scatter(n, matrix[:, 0] + mean, shifted @ shifted.T)


def _pooled(first: _Scatter, second: _Scatter) -> _Scatter:
    n, gap = first.n + second.n, second.mean - first.mean
    share = second.n / max(n, 1)
    return _Scatter(
        n, first.mean + share * gap, first.products + second.products + first.n * share * np.outer(gap, gap)
    )


def _fault(scatter: _Scatter, terms: np.ndarray) -> str | None:
    spread = np.sqrt(np.diag(scatter.products))
    if (constant := spread <= 1e-15 * np.abs(scatter.mean) * np.sqrt(scatter.n)).any():
        return f"The covariates {terms[constant].tolist()} are constant. Leave them out."
    variances, axes = np.linalg.eigh(scatter.products / np.outer(spread, spread))
    if (tied := (np.abs(axes[:, variances < 1e-11]) > 1e-4).any(axis=1)).any():
        return f"The covariates {terms[tied].tolist()} are collinear: one follows from the rest. Leave it out."
    return None


def check_columns(source: Source, digest: Digest | None, problem: Problem) -> None:
    """Refuse constant and collinear covariates."""
    form = problem.model.form
    if not (free := np.array(form.free[form.n_base :], bool)).any():
        return
    terms = np.array(coding.terms(problem.coding))[free]

    def of_table(table: Table) -> _Scatter:
        matrix = coding.design(form.widths, coding.encode(problem.coding, table.covariates, table.counts))[free]
        return _scatter(matrix if table.counts is None else matrix[:, table.counts > 0])

    if digest is not None:
        occupied = digest._units_by_cell(EXITS) > 0
        scatter = _scatter(coding.design(form.widths, cell_codes(digest, problem.coding))[free][:, occupied])
    elif source.table is not None and not _fault(of_table(source.table.take(slice(_FIRST_ROWS))), terms):
        return
    else:
        scatter = source.total(lambda chunk: of_table(chunk.table), _pooled)
    if message := _fault(scatter, terms):
        raise DataError(message)
