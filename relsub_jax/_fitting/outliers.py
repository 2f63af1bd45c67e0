"""Find the few rows that drag a fit away from what all the others say.

Only extreme ages are suspected, and only if a gap parts them from the rest. So clean data cost next to nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relsub_jax._arrays import Array
from relsub_jax._data.table import Table
from relsub_jax._digest.quadrature import finest
from relsub_jax._engine.blocks import in_blocks, sum_over
from relsub_jax._engine.newton import Status, inverse
from relsub_jax._engine.rows import Rows, take
from relsub_jax._engine.solve import evaluate
from relsub_jax._errors import DataError, FitError
from relsub_jax._fitting.estimate import Outcome
from relsub_jax._methods.problem import Problem
from relsub_jax._methods.result import Result
from relsub_jax._results.fit import Fit
from relsub_jax._sources.chunks import as_columns
from relsub_jax._sources.derived import derived
from relsub_jax._sources.picking import Picked, pick_rows
from relsub_jax._sources.population import ChunkPopulation
from relsub_jax._sources.source import Source

_SEVERAL = 3.0
"""In standard errors."""
_OLD_GAP, _YOUNG_GAP = 0.75, 2.0
"""In standard deviations of the failures' log ages. The youngest failures of clean data lie far apart."""
_LOOKED_AT = 512
_NAMED = 5


class Cutoffs(NamedTuple):
    """Units are suspected above one log age, and failures below another."""

    young: float = -np.inf
    old: float = np.inf

    def of_rows(self, rows: Rows) -> Array:
        return (rows.log_time > self.old) | (rows.failure_ends() < self.young)

    def of_table(self, table: Table) -> np.ndarray:
        ends = table.time if table.upper is None else table.upper
        beyond = (table.time > np.exp(self.old)) | (table.failed & (ends < np.exp(self.young)))
        return beyond if table.counts is None else beyond & (table.counts > 0)


def _beyond_gaps(ages: Array, units: Array, least_gap: float) -> list[float]:
    """The middles of the gaps that part a few units from the younger ones, the widest first."""
    few = min(max(10, units.sum() / 1000), units.sum() / 4)
    top = np.argpartition(-ages, _LOOKED_AT)[:_LOOKED_AT] if len(ages) > _LOOKED_AT else np.arange(len(ages))
    top = top[np.argsort(-ages[top])]
    gaps = np.where(np.cumsum(units[top])[:-1] <= few + 1e-6, -np.diff(ages[top]), 0.0)
    return [ages[top[i]] - gaps[i] / 2 for i in np.argsort(-gaps)[:3] if least_gap < gaps[i] < np.inf]


def _suspects(rows: Rows) -> list[Cutoffs]:
    exits, failures = rows.weight > 0, rows.failed & (rows.weight > 0)
    ends, units = rows.failure_ends()[failures], rows.weight[failures]
    spread = float(np.sqrt((ends - ends @ units / units.sum()) ** 2 @ units / units.sum()))
    old = [Cutoffs(old=age) for age in _beyond_gaps(rows.log_time[exits], rows.weight[exits], _OLD_GAP * spread)]
    return old + [Cutoffs(young=-age) for age in _beyond_gaps(-ends, units, _YOUNG_GAP * spread)]


def _pull(result: Result, rows: Rows) -> float:
    """How far one Newton step without these rows would go, in standard errors."""
    best = result.best
    own = sum_over(lambda block: evaluate(result.model, best.theta, block), in_blocks(rows))
    return float(np.linalg.norm(inverse(best.information - own.information, 0.5, floor=1e-2) @ own.gradient))


def _pulls(source: Source, outcome: Outcome) -> dict[Cutoffs, float]:
    """The suspects, and the pull of each. Where there is no regular estimate, it is taken to be infinite."""
    problem, digest, _, result = outcome
    data = ChunkPopulation(source, problem.coding)
    rows = result.rows if digest is not None else data.typical_rows(result.model) if source.is_small else None

    def own_rows(cutoffs: Cutoffs) -> Rows:
        if rows is not None:
            return take(rows, cutoffs.of_rows(rows))
        return as_columns(_picked(source, cutoffs, _LOOKED_AT).table, problem.coding).logged()

    ages = finest(plain, ()).rows if rows is None and (plain := source.digest()) is not None else rows
    suspects = [] if ages is None else _suspects(ages)
    return {c: _pull(result, own_rows(c)) if result.best.status == Status.REGULAR else np.inf for c in suspects}


def _picked(source: Source, cutoffs: Cutoffs, most: int) -> Picked:
    return pick_rows(source, lambda chunk: 1.0 * cutoffs.of_table(chunk.table), most)


def ruinous_rows(source: Source, outcome: Outcome, refit: Callable[[Source], Fit]) -> list[str]:
    """A warning, if a few rows move the estimate by several standard errors, or are why there is none."""
    (problem, _, _, result), pulls = outcome, _pulls(source, outcome)
    found = result.best.status == Status.REGULAR
    if not (strong := [cutoffs for cutoffs, pull in pulls.items() if not pull < _SEVERAL * 2 / 3]):
        return []
    if not source.has_rows:
        return [_unnamed(strong[0])] * bool(found and pulls[strong[0]] > _SEVERAL)
    for cutoffs in strong:
        rest = derived(source, lambda table, cutoffs=cutoffs: table.take(~cutoffs.of_table(table)))  # type: ignore[misc]
        try:
            without = refit(rest)
        except (FitError, DataError):
            continue
        if without.status == "regular" and _is_dragged(rest, problem, result, without):
            picked = _picked(source, cutoffs, _NAMED)
            return [_warning(picked, int(source.census.rows - rest.census.rows), problem, result, without)]
    return []


def _is_dragged(rest: Source, problem: Problem, result: Result, without: Fit) -> bool:
    """Whether the other rows reject the estimate. Few failures need stronger evidence, as they do in a t-test."""
    at_estimate = ChunkPopulation(rest, problem.coding).derivatives(result.model, result.best.theta).value
    return not (2 * (without.loglik - at_estimate) <= _SEVERAL**2 * (1 + 10 / without.n_failed))


def _warning(picked: Picked, n_rows: int, problem: Problem, result: Result, without: Fit) -> str:
    table = picked.table
    states = np.where(table.failed, "failed", "running")
    named = [f"row {row} ({s} at age {t:g})" for row, s, t in zip(picked.positions, states, table.time, strict=True)]
    listed = ", ".join(named) + f" and {n_rows - len(named):,} more" * (n_rows > len(named))
    values = ", ".join(f"{name} = {value:.5g}" for name, value in _most_moved(problem, result, without).items())
    them = "it" if n_rows == 1 else "them"
    return (
        f"The fit hangs on {listed}, counting the rows read from 0. Without {them}, it is {values}. "
        f"Nothing was left out: check {them} against the records, and correct or remove what is wrong."
    )


def _most_moved(problem: Problem, result: Result, without: Fit) -> dict[str, float]:
    """Of many estimates without the rows, the few that differ most."""
    moved = np.abs(problem.model.working(result.best.theta) - without._working) / np.sqrt(np.diag(without._sampling))
    return {name: without.params[name] for name in np.take(problem.names, np.sort(np.argsort(-moved)[:5])).tolist()}


def _unnamed(cutoffs: Cutoffs) -> str:
    ages = f"above {np.exp(cutoffs.old):.3g}" if cutoffs.old < np.inf else f"below {np.exp(cutoffs.young):.3g}"
    return f"The fit hangs on a few units with ages {ages}. Fit the data that the digest was made from to name them."
