"""Find the few rows that drag a fit away from what all the others say.

Only extreme ages and covariates are suspected, and only if a gap parts them from the rest. So clean data cost next to
nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relsub_jax._data.table import Table, ends_of
from relsub_jax._digest.quadrature import finest
from relsub_jax._engine.newton import Status, inverse
from relsub_jax._engine.passes import in_blocks, sum_over
from relsub_jax._engine.solve import evaluate
from relsub_jax._estimators.result import Result
from relsub_jax._fitting.estimate import Outcome
from relsub_jax._model.predictor import NO_COVARIATES
from relsub_jax._model.problem import Problem
from relsub_jax._model.rows import Rows, take
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._sources.chunk_population import ChunkPopulation
from relsub_jax._sources.chunks import as_columns
from relsub_jax._sources.picking import MOST_FAR_ROWS, Fences, Picked, fences_of, pick_rows
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import derived

_SEVERAL = 3.0
"""In standard errors."""
_OLD_GAP, _YOUNG_GAP = 0.75, 2.0
"""In standard deviations of the failures' log ages. The youngest failures of clean data lie far apart."""
_FAR_GAP = np.log(2)
_LOOKED_AT = MOST_FAR_ROWS + 1
_NAMED = 5


class Cutoffs(NamedTuple):
    """Units are suspected above one log age, failures below another, and any at a distance beyond the fences."""

    young: float = -np.inf
    old: float = np.inf
    fences: Fences | None = None
    far: float = np.inf

    def extends(self, other: "Cutoffs") -> bool:
        return self.young >= other.young and self.old <= other.old and self.far <= other.far

    def of_rows(self, rows: Rows) -> Array:
        if self.fences is not None:
            return self.fences.distances(rows.covariates).max(axis=0) > self.far
        return (rows.log_time > self.old) | (rows.failure_ends() < self.young)

    def of_table(self, table: Table) -> np.ndarray:
        if self.fences is not None:
            return self.fences.of_table(table) > self.far
        beyond = (table.time > np.exp(self.old)) | (table.failed & (ends_of(table) < np.exp(self.young)))
        return beyond if table.counts is None else beyond & (table.counts > 0)


def _beyond_gaps(ages: Array, units: Array, least_gap: float, few: float = 0) -> list[float]:
    """The middles of the gaps that part a few units from the lesser ones, each taking in more units than the last."""
    few = few or float(min(max(10, units.sum() / 1000), units.sum() / 4))
    most = int(min(2 * few + 2, _LOOKED_AT))
    top = np.argpartition(-ages, most)[:most] if len(ages) > most else np.arange(len(ages))
    top = top[np.argsort(-ages[top])]
    gaps = np.where(np.cumsum(units[top])[:-1] <= few + 1e-6, -np.diff(ages[top]), 0.0)
    return [ages[top[i]] - gaps[i] / 2 for i in np.sort(np.argsort(-gaps)[:5]) if least_gap < gaps[i] < np.inf]


def _suspects(rows: Rows) -> list[Cutoffs]:
    exits, failures = rows.weight > 0, rows.failed & (rows.weight > 0)
    ends, units = rows.failure_ends()[failures], rows.weight[failures]
    spread = float(np.sqrt((ends - ends @ units / units.sum()) ** 2 @ units / units.sum()))
    old = [Cutoffs(old=age) for age in _beyond_gaps(rows.log_time[exits], rows.weight[exits], _OLD_GAP * spread)]
    return old + [Cutoffs(young=-age) for age in _beyond_gaps(-ends, units, _YOUNG_GAP * spread)]


def far_suspects(source: Source, outcome: Outcome) -> list[Cutoffs]:
    """Of rows with an extreme covariate, such as a code for a missing value."""
    problem, _, _, result = outcome
    if not source.has_rows or not problem.predictor.terms:
        return []
    rows = result.rows or ChunkPopulation(source, problem.predictor).typical_rows(result.model)
    if (fences := fences_of(source, problem.predictor, rows)) is None:
        return []
    far, units = fences.far_rows(source), float(source.census.units)
    # The fence itself stands for the nearer rows, unless some that are beyond it were not picked.
    distances = np.append(far.merit, [0.5] * (len(far.merit) < MOST_FAR_ROWS))
    counts = np.resize(1.0 if far.table.counts is None else far.table.counts, len(distances))
    gaps = _beyond_gaps(np.log(distances), counts, _FAR_GAP, few=min(max(10, units / 50), units / 4))
    return [Cutoffs(fences=fences, far=float(np.exp(gap))) for gap in gaps]


def without(source: Source, cutoffs: Cutoffs) -> Source:
    return derived(source, lambda table: table.take(~cutoffs.of_table(table)))


def _pull(result: Result, rows: Rows) -> float:
    """How far one Newton step without these rows would go, in standard errors."""
    best = result.best
    own = sum_over(lambda block: evaluate(result.model, best.theta, block), in_blocks(rows))
    # If they hold nearly all the information on something, what is left of it is mostly rounding.
    if not np.trace(inverse(best.information) @ own.information) < 0.9:
        return np.inf
    return float(np.linalg.norm(inverse(best.information - own.information, 0.5, floor=1e-2) @ own.gradient))


def _pulls(source: Source, outcome: Outcome) -> dict[Cutoffs, float]:
    """The suspects, and the pull of each. Where there is no regular estimate, it is taken to be infinite."""
    problem, digest, _, result = outcome
    data = ChunkPopulation(source, problem.predictor)
    rows = result.rows if digest is not None else data.typical_rows(result.model) if source.is_small else None

    def own_rows(cutoffs: Cutoffs) -> Rows:
        if rows is not None:
            return take(rows, cutoffs.of_rows(rows))
        return as_columns(_picked(source, cutoffs, _LOOKED_AT).table, problem.predictor).logged()

    ages = finest(plain, NO_COVARIATES).rows if rows is None and (plain := source.digest()) is not None else rows
    suspects = [] if ages is None else _suspects(ages)
    suspects += far_suspects(source, outcome)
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
    culprits: tuple[Cutoffs, Fit, int] | None = None
    for cutoffs in strong:
        if culprits is not None and not cutoffs.extends(culprits[0]):
            continue
        try:
            clean = refit(rest := without(source, cutoffs))
        except (FitError, DataError):
            continue
        if clean.status != "regular" or clean._names != tuple(problem.names):
            continue
        # The worst row may hide a lesser one, so further rows are named if they move the fit again.
        further = culprits is None or _moves(culprits[1]._working, clean).max() > _SEVERAL
        if further and _is_dragged(rest, problem, result, clean):
            culprits = cutoffs, clean, int(source.census.rows - rest.census.rows)
    if culprits is None:
        return []
    cutoffs, clean, n_rows = culprits
    most_moved = np.sort(np.argsort(-_moves(problem.model.working(result.best.theta), clean))[:_NAMED])
    estimates = {problem.names[i]: clean.params[problem.names[i]] for i in most_moved}
    return [_warning(_named(_picked(source, cutoffs, _NAMED), cutoffs.fences), n_rows, estimates)]


def _moves(working: Array, clean: Fit) -> np.ndarray:
    """From some working values to a fit's, in its standard errors."""
    return np.abs(working - clean._working) / np.sqrt(np.diag(clean._sampling))


def _is_dragged(rest: Source, problem: Problem, result: Result, clean: Fit) -> bool:
    """Whether the other rows reject the estimate. Few failures need stronger evidence, as they do in a t-test."""
    at_estimate = ChunkPopulation(rest, problem.predictor).derivatives(result.model, result.best.theta).value
    return not (2 * (clean.loglik - at_estimate) <= _SEVERAL**2 * (1 + 10 / clean.n_failed))


def _named(picked: Picked, fences: Fences | None) -> list[str]:
    table = picked.table
    about = [
        f"{'failed' if failed else 'running'} at age {t:g}" for failed, t in zip(table.failed, table.time, strict=True)
    ]
    if fences is not None:
        farthest = fences.distances(as_columns(table, fences.predictor).covariates).argmax(axis=0)
        names = [fences.predictor.terms[fences.positions[which]].column for which in farthest]
        about = [f"{about[i]}, with {name} = {table.covariates[name][i]:g}" for i, name in enumerate(names)]
    return [f"row {row} ({text})" for row, text in zip(picked.positions, about, strict=True)]


def _warning(named: list[str], n_rows: int, estimates: dict[str, float]) -> str:
    listed = ", ".join(named) + f" and {n_rows - len(named):,} more" * (n_rows > len(named))
    values = ", ".join(f"{name} = {value:.5g}" for name, value in estimates.items())
    them = "it" if n_rows == 1 else "them"
    return (
        f"The fit hangs on {listed}, counting the rows read from 0. Without {them}, it is {values}. "
        f"Nothing was left out: check {them} against the records, and correct or remove what is wrong."
    )


def _unnamed(cutoffs: Cutoffs) -> str:
    ages = f"above {np.exp(cutoffs.old):.3g}" if cutoffs.old < np.inf else f"below {np.exp(cutoffs.young):.3g}"
    return f"The fit hangs on a few units with ages {ages}. Fit the data that the digest was made from to name them."
