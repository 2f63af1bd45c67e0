"""Find outliers: the few rows that drag a fit away from what all the others say.

There are three stages, each dearer than the last, so that clean data cost next to nothing.

1. Rows are suspected only if their age or a covariate is extreme, and a gap parts them from the rest.
2. One Newton step gives each set of suspects its *pull*: about how far the estimate would move without them.
3. The data are fitted again without the suspects that pull hard, to confirm it.

No row is ever left out of the user's fit. The outliers are only named in a warning.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relsub_jax._data.table import Table, ends_of
from relsub_jax._digest.quadrature import finest
from relsub_jax._engine.newton import inverse
from relsub_jax._engine.passes import in_blocks, sum_over
from relsub_jax._engine.solve import evaluate
from relsub_jax._estimators.result import Result
from relsub_jax._fitting.estimate import Outcome
from relsub_jax._model.predictor import NO_COVARIATES
from relsub_jax._model.rows import Rows, take
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._sources.chunk_population import ChunkPopulation
from relsub_jax._sources.chunks import as_columns
from relsub_jax._sources.picking import MOST_FAR_ROWS, Fences, Picked, fences_of, pick_rows
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import derived

_SERIOUS_MOVE = 3.0
"""Outliers are reported if they move the estimate by more than this many standard errors."""
_PULL_TO_REFIT = _SERIOUS_MOVE * 2 / 3
"""A pull is only an estimate of the move, so a somewhat smaller one is already worth a refit."""
_OLD_GAP = 0.75
"""The least gap below suspiciously old units, in standard deviations of the failures' log ages."""
_YOUNG_GAP = 2.0
"""The same above suspiciously young failures. It is wider, because the youngest of clean data lie far apart."""
_COVARIATE_GAP = np.log(2)
"""A suspected covariate is at least twice as far from the middle as the next."""
_MOST_GAPS = 5
_MOST_LOOKED_AT = MOST_FAR_ROWS + 1
_MOST_NAMED = 5
"""A warning names at most this many rows, and as many parameters."""


class Cutoffs(NamedTuple):
    """The limits beyond which rows are suspected. They are either of age or, if there are `fences`, of covariates."""

    young: float = -np.inf
    """Failures below this log age are suspected."""
    old: float = np.inf
    """Units above this log age are suspected, failed or not."""
    fences: Fences | None = None
    far: float = np.inf
    """Rows with a covariate beyond this distance are suspected. The fences are at a distance of 1."""

    def extends(self, other: "Cutoffs") -> bool:
        """Say whether these limits suspect every row that the others do."""
        return self.young >= other.young and self.old <= other.old and self.far <= other.far

    def of_rows(self, rows: Rows) -> Array:
        """Mark the suspects among weighted rows."""
        if self.fences is not None:
            return self.fences.distances(rows.covariates).max(axis=0) > self.far
        return (rows.log_time > self.old) | (rows.failure_ends() < self.young)

    def of_table(self, table: Table) -> np.ndarray:
        """Mark the suspects in a table. A row with a count of 0 is never one."""
        if self.fences is not None:
            return self.fences.of_table(table) > self.far
        too_old = table.time > np.exp(self.old)
        too_young = table.failed & (ends_of(table) < np.exp(self.young))
        beyond = too_old | too_young
        return beyond if table.counts is None else beyond & (table.counts > 0)


class _Outliers(NamedTuple):
    """Suspects that a refit has confirmed."""

    cutoffs: Cutoffs
    clean: Fit
    """The fit without them."""
    n_rows: int


def outlier_warnings(source: Source, outcome: Outcome, refit: Callable[[Source], Fit]) -> list[str]:
    """Warn if a few rows move the estimate by several standard errors, or are the reason why there is none."""
    pulls = _pulls(source, outcome)
    # This is written with `not` so that a pull of NaN counts as strong.
    strong = [cutoffs for cutoffs, pull in pulls.items() if not pull < _PULL_TO_REFIT]
    if not strong:
        return []
    if not source.has_rows:
        # A digest cannot be fitted again without some rows, so the pull alone must decide.
        is_serious = outcome.is_regular and pulls[strong[0]] > _SERIOUS_MOVE
        return [_warning_for_digest(strong[0])] if is_serious else []
    outliers = _confirm(source, outcome, strong, refit)
    return [] if outliers is None else [_warning(source, outcome, outliers)]


def without(source: Source, cutoffs: Cutoffs) -> Source:
    """Give the data without the suspected rows."""
    return derived(source, lambda table: table.take(~cutoffs.of_table(table)))


# Stage 1: find the suspects.


def _age_suspects(rows: Rows) -> list[Cutoffs]:
    """Find the cutoffs that part a few very old units, or a few very young failures, from the rest."""
    # A digest's entry ages are rows too, with negative weights.
    is_exit = rows.weight > 0
    is_failure = rows.failed & is_exit
    failure_ages = rows.failure_ends()[is_failure]
    failures = rows.weight[is_failure]
    n_failures = failures.sum()
    mean = failure_ages @ failures / n_failures
    spread = float(np.sqrt((failure_ages - mean) ** 2 @ failures / n_failures))

    exits = rows.weight[is_exit]
    old = _gaps_near_top(rows.log_time[is_exit], exits, _OLD_GAP * spread, _few_of(exits.sum(), one_in=1000))
    # The youngest failures are the top of the negated ages.
    young = _gaps_near_top(-failure_ages, failures, _YOUNG_GAP * spread, _few_of(n_failures, one_in=1000))
    return [Cutoffs(old=age) for age in old] + [Cutoffs(young=-age) for age in young]


def covariate_suspects(source: Source, outcome: Outcome) -> list[Cutoffs]:
    """Find the cutoffs that part off a few rows with an extreme covariate, such as a code for a missing value."""
    predictor = outcome.problem.predictor
    if not source.has_rows or not predictor.terms:
        return []
    typical = outcome.result.rows
    if typical is None:
        typical = ChunkPopulation(source, predictor).typical_rows(outcome.result.model)
    fences = fences_of(source, predictor, typical)
    if fences is None:
        return []

    far = fences.far_rows(source)
    distances = far.merit
    if len(distances) < MOST_FAR_ROWS:
        # Every row beyond the fence was picked, so one more point, halfway to the fence, stands for all the rest.
        distances = np.append(distances, 0.5)
    # That point is the lowest, so whatever count it gets here is never used.
    units = np.resize(1.0 if far.table.counts is None else far.table.counts, len(distances))
    few = _few_of(float(source.census.units), one_in=50)
    gaps = _gaps_near_top(np.log(distances), units, _COVARIATE_GAP, few)
    return [Cutoffs(fences=fences, far=float(np.exp(gap))) for gap in gaps]


def _few_of(n_units: Array | float, one_in: int) -> float:
    """Say how many units count as a few: a small share of them, or 10 if that is more, but never over a quarter."""
    return float(min(max(10, n_units / one_in), n_units / 4))


def _gaps_near_top(values: Array, units: Array, least_gap: float, few: float) -> list[float]:
    """Find the widest gaps that have at most `few` units above them. Return their middles, from the top down."""
    n_top = int(min(2 * few + 2, _MOST_LOOKED_AT))
    top = np.argpartition(-values, n_top)[:n_top] if len(values) > n_top else np.arange(len(values))
    top = top[np.argsort(-values[top])]
    units_above = np.cumsum(units[top])[:-1]
    # A digest's weights add up to whole numbers only to within rounding.
    has_few_above = units_above <= few + 1e-6
    gaps = np.where(has_few_above, -np.diff(values[top]), 0.0)
    widest = np.sort(np.argsort(-gaps)[:_MOST_GAPS])
    return [values[top[index]] - gaps[index] / 2 for index in widest if least_gap < gaps[index] < np.inf]


# Stage 2: estimate their pull.


def _pulls(source: Source, outcome: Outcome) -> dict[Cutoffs, float]:
    """Find all the suspects, and the pull of each. Where there is no regular estimate, it is taken to be infinite."""
    predictor = outcome.problem.predictor
    rows = _rows_at_hand(source, outcome)
    suspects = []
    if rows is not None:
        suspects += _age_suspects(rows)
    else:
        digest_of_ages = source.digest()
        if digest_of_ages is not None:
            suspects += _age_suspects(finest(digest_of_ages, NO_COVARIATES).rows)
    suspects += covariate_suspects(source, outcome)
    if not outcome.is_regular:
        return dict.fromkeys(suspects, np.inf)

    def suspected_rows(cutoffs: Cutoffs) -> Rows:
        if rows is not None:
            return take(rows, cutoffs.of_rows(rows))
        picked = _pick_suspects(source, cutoffs, _MOST_LOOKED_AT)
        return as_columns(picked.table, predictor).logged()

    return {cutoffs: _pull(outcome.result, suspected_rows(cutoffs)) for cutoffs in suspects}


def _rows_at_hand(source: Source, outcome: Outcome) -> Rows | None:
    """Give a few weighted rows that hold the extremes of the data. Return None for large data without a digest."""
    if outcome.digest is not None:
        return outcome.result.rows
    if source.is_small:
        return ChunkPopulation(source, outcome.problem.predictor).typical_rows(outcome.result.model)
    return None


def _pick_suspects(source: Source, cutoffs: Cutoffs, most: int) -> Picked:
    """Read up to `most` of the suspected rows from the data."""
    return pick_rows(source, lambda chunk: cutoffs.of_table(chunk.table).astype(float), most)


def _pull(result: Result, rows: Rows) -> float:
    """Give the length, in standard errors, of one Newton step from the estimate once these rows are taken out.

    At the maximum, the other rows' gradient is minus these rows' own, g. With J the other rows' information, the
    length is the norm of ``J ** -0.5 @ g``.
    """
    best = result.best
    own = sum_over(lambda block: evaluate(result.model, best.theta, block), in_blocks(rows))
    # If they hold nearly all the information on something, what is left of it is mostly rounding.
    share_of_information = np.trace(inverse(best.information) @ own.information)
    if not share_of_information < 0.9:
        return np.inf
    inverse_root = inverse(best.information - own.information, 0.5, floor=1e-2)
    return float(np.linalg.norm(inverse_root @ own.gradient))


# Stage 3: confirm by fitting without them.


def _confirm(
    source: Source, outcome: Outcome, suspects: list[Cutoffs], refit: Callable[[Source], Fit]
) -> _Outliers | None:
    """Fit the data without each set of suspects in turn. Return the widest set that matters, or None if none does."""
    confirmed: _Outliers | None = None
    for cutoffs in suspects:
        if confirmed is not None and not cutoffs.extends(confirmed.cutoffs):
            continue
        try:
            rest = without(source, cutoffs)
            clean = refit(rest)
        except (FitError, DataError):
            continue
        is_comparable = clean.status == "regular" and clean._names == tuple(outcome.problem.names)
        if not is_comparable:
            continue
        # The worst row may hide a lesser one, so further rows are named if they move the fit again.
        moves_it_further = confirmed is None or _moves(confirmed.clean._working, clean).max() > _SERIOUS_MOVE
        if moves_it_further and _rest_rejects_estimate(rest, outcome, clean):
            confirmed = _Outliers(cutoffs, clean, n_rows=int(source.census.rows - rest.census.rows))
    return confirmed


def _moves(working: Array, clean: Fit) -> np.ndarray:
    """Give the distance of each working value from the clean fit's, in that fit's standard errors."""
    return np.abs(working - clean._working) / np.sqrt(np.diag(clean._sampling))


def _rest_rejects_estimate(rest: Source, outcome: Outcome, clean: Fit) -> bool:
    """Say whether a likelihood-ratio test on the other rows rejects the estimate from all the rows."""
    result = outcome.result
    data = ChunkPopulation(rest, outcome.problem.predictor)
    loglik_at_estimate = data.derivatives(result.model, result.best.theta).value
    statistic = 2 * (clean.loglik - loglik_at_estimate)
    # Few failures need stronger evidence, as they do in a t-test.
    critical_value = _SERIOUS_MOVE**2 * (1 + 10 / clean.n_failed)
    # This is written with `not` so that a likelihood of NaN rejects.
    return not statistic <= critical_value


# The wording of the warning.


def _warning(source: Source, outcome: Outcome, outliers: _Outliers) -> str:
    """Name the outliers, and give the estimates that change most without them."""
    problem = outcome.problem
    moves = _moves(problem.model.working(outcome.result.best.theta), outliers.clean)
    most_moved = [problem.names[index] for index in np.sort(np.argsort(-moves)[:_MOST_NAMED])]
    estimates = ", ".join(f"{name} = {outliers.clean.params[name]:.5g}" for name in most_moved)

    picked = _pick_suspects(source, outliers.cutoffs, _MOST_NAMED)
    described = _describe_rows(picked, outliers.cutoffs.fences)
    listed = ", ".join(described)
    if outliers.n_rows > len(described):
        listed += f" and {outliers.n_rows - len(described):,} more"
    them = "it" if outliers.n_rows == 1 else "them"
    return (
        f"The fit hangs on {listed}, counting the rows read from 0. Without {them}, it is {estimates}. "
        f"Nothing was left out: check {them} against the records, and correct or remove what is wrong."
    )


def _describe_rows(picked: Picked, fences: Fences | None) -> list[str]:
    """Describe each row by its position, state and age, and by its most extreme covariate if that is the suspicion."""
    table = picked.table
    extreme_columns = None if fences is None else _most_extreme_columns(table, fences)
    described = []
    for index, position in enumerate(picked.positions):
        state = "failed" if table.failed[index] else "running"
        about = f"{state} at age {table.time[index]:g}"
        if extreme_columns is not None:
            column = extreme_columns[index]
            about += f", with {column} = {table.covariates[column][index]:g}"
        described.append(f"row {position} ({about})")
    return described


def _most_extreme_columns(table: Table, fences: Fences) -> list[str]:
    """Name, for each row, the covariate that lies farthest out."""
    distances = fences.distances(as_columns(table, fences.predictor).covariates)
    return [fences.predictor.terms[fences.positions[which]].column for which in distances.argmax(axis=0)]


def _warning_for_digest(cutoffs: Cutoffs) -> str:
    """Give the range of the outliers' ages, which is all that a digest knows of them."""
    ages = f"above {np.exp(cutoffs.old):.3g}" if cutoffs.old < np.inf else f"below {np.exp(cutoffs.young):.3g}"
    return f"The fit hangs on a few units with ages {ages}. Fit the data that the digest was made from to name them."
