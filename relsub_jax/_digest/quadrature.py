"""A digest as weighted rows, on which a likelihood is summed, and the measure of that sum's error."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from relsub_jax._digest.bins import OCTAVE_SHIFT, Bins, coarsened, pooled
from relsub_jax._digest.digest import EXITS, FAILED, AgeKind, Digest
from relsub_jax._engine.derivatives import Derivatives
from relsub_jax._engine.newton import Solution, Status, Stopping, inverse
from relsub_jax._engine.passes import in_blocks, sum_over
from relsub_jax._engine.solve import climb, evaluate, solve
from relsub_jax._model.coordinates import Model
from relsub_jax._model.predictor import Predictor
from relsub_jax._model.rows import AnyRows, Rows
from relsub_jax._runtime.arrays import Array

# Quadrature rules: a few weighted ages for each bin, with the bin's count and its three moments.
#
# Both rules are exact for a cubic. Where a function's fourth derivative keeps its sign within a bin, its true sum lies
# between Gauss's and Lobatto's, so the gap between the two bounds the error of either.


class Points(NamedTuple):
    """Each array has a row for each node of the rule, and a column for each bin."""

    age: Float[np.ndarray, "nodes bins"]
    weight: Float[np.ndarray, "nodes bins"]
    width: Float[np.ndarray, "nodes bins"] | None
    """Of an inspection interval."""


def gauss(bins: Bins) -> Points:
    """Two points inside each bin, or one if all its ages are equal. A bin of two distinct ages gets just those."""
    varies = bins.variance > 0
    half = bins.third / np.where(varies, 2 * bins.variance, 1.0)
    reach = np.sqrt(bins.variance + half * half)
    low = np.where(varies, np.clip((reach + half) / np.where(varies, 2 * reach, 1.0), 0, 1), 1.0)
    offset = np.stack([half - reach, half + reach])
    return _points(bins, offset, np.stack([low, 1 - low]), skew=0.0)


def lobatto(bins: Bins) -> Points:
    """Each bin's two edges and one point between them, or one point if all its ages are equal."""
    varies = bins.variance > 0
    left, right = (
        np.where(varies, edge / np.where(varies, bins.mean, 1.0) - 1, side)
        for edge, side in zip(bins.edges(), (-1, 1), strict=True)
    )
    room, margin = np.maximum(-left * right - bins.variance, 1e-300), 1e-6 * (right - left)
    inner = np.where(
        varies, np.clip(((left + right) * bins.variance - bins.third) / room, left + margin, right - margin), 0
    )
    middle = room / ((inner - left) * (right - inner))
    last = (bins.variance + left * inner) / ((right - left) * (right - inner))
    return _points(bins, np.stack([left, inner, right]), np.stack([1 - middle - last, middle, last]), skew=1.0)


def _points(bins: Bins, offset: np.ndarray, share: np.ndarray, skew: float) -> Points:
    """From the nodes' offsets from the mean, as fractions of it, and their shares of the units."""
    age = np.minimum(bins.mean * (1 + offset), np.finfo(float).max)
    age, weight = np.maximum(age, 0.0), share * bins.units
    if bins.widths is None:
        return Points(age, weight, None)
    # The log width follows the age by regression, and what is left of its variance takes two points. A bin does not
    # know the skewness of that, so the two rules assume different ones, and the gap between them shows if it matters.
    slope = bins.widths.covariance / np.where(bins.variance > 0, bins.variance, np.inf)
    spread = np.sqrt(np.maximum(bins.widths.variance - slope * bins.widths.covariance, 0.0))
    below, above = skew / 2 + np.array([-1, 1]) * np.hypot(1, skew / 2)
    first = np.where(spread > 0, above / (above - below), 1.0)
    # A regression on a few units can be steep enough to lead far out of the bin.
    reach = 2.0 ** (bins.shift - OCTAVE_SHIFT)
    middle = bins.widths.mean + np.clip(slope * offset, -4 * reach, 4 * reach)
    width = np.concatenate([np.exp(middle + z * spread) for z in (below, above)])
    return Points(np.concatenate([age, age]), np.concatenate([weight * first, weight * (1 - first)]), width)


T = TypeVar("T")
_WORKING_BINS = 680
"""For each of three kinds of age. At two points a bin, they then fill one block."""
_SEARCH_BINS = {"failures": 128, "intervals": 64, "running": 64, "entries": 64, "windows": 64}
_SAFETY = 3.0
"""The gaps of different bins may cancel where their errors do not."""
_LEAST_DISTANCE = 1e-5
"""The solver's own precision, in standard errors."""


class Error(NamedTuple):
    """Bounds on how far a fit on a digest is from the exact one."""

    distance: float
    """Of the estimate, in standard errors."""
    information: float
    """As a fraction of it."""
    value: float
    """Of the log-likelihood."""

    def over(self, tolerance: float) -> float:
        """Give the error as a multiple of what a tolerance allows.

        The default tolerance of 0.1 allows 0.01 standard errors, 0.5% of those errors, and 0.05 in log-likelihood.
        """
        return max(10 * self.distance, 10 * self.information, 2 * self.value) / tolerance


class Quadrature:
    """Some bins of a digest, as rows. An entry is a survivor of negative weight, since it adds ``H(entry)``."""

    def __init__(self, bins: Mapping[AgeKind, Bins], covariates: tuple[np.ndarray, ...]) -> None:
        """`covariates` has each one's codes for each cell."""
        self._bins, self._covariates = bins, covariates

    def _rows(self, rule: Callable[[Bins], Points]) -> Rows:
        parts = [self._rows_of(kind, bins, rule(bins)) for kind, bins in self._bins.items()]
        return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)

    @np.errstate(divide="ignore")
    def _rows_of(self, kind: AgeKind, bins: Bins, points: Points) -> Rows:
        present = points.weight != 0
        age, weight, cell = points.age[present], points.weight[present], bins.cell[np.nonzero(present)[1]]
        log_age, none = np.log(age), np.full(len(age), -np.inf)
        end = log_age if points.width is None else np.log(age + points.width[present])
        failed, covariates = np.full(len(age), kind in FAILED), tuple(codes[cell] for codes in self._covariates)
        rows = Rows(log_age, failed, -weight if kind == "entries" else weight, None, None, covariates)
        rows = rows._replace(log_upper=end) if "intervals" in self._bins else rows
        if "windows" not in self._bins:
            return rows
        # A window is a survivor that leaves as it enters, so that only its limit counts.
        entry, limit = (log_age, end) if kind == "windows" else (none, none)
        return rows._replace(log_entry=entry, log_limit=limit)

    @functools.cached_property
    def rows(self) -> Rows:
        return self._rows(gauss)

    @functools.cached_property
    def blocks(self) -> list[Rows]:
        return in_blocks(self.rows)

    @functools.cached_property
    def check_blocks(self) -> list[Rows]:
        """By the second rule."""
        return in_blocks(self._rows(lobatto))

    def total(self, kernel: Callable[[AnyRows], T]) -> T:
        """Add up a kernel's results over the rows."""
        return sum_over(kernel, self.blocks)

    def second_total(self, kernel: Callable[[AnyRows], T]) -> T:
        """Add up a kernel's results by the second rule. The gap from `total` bounds the error of either."""
        return sum_over(kernel, self.check_blocks)

    def typical_rows(self, model: Model) -> Rows:
        """Give all the rows, which are few."""
        return self.rows

    def derivatives(self, model: Model, theta: Float[Array, " p"]) -> Derivatives:
        return self.total(functools.partial(evaluate, model, theta))

    def solve(self, model: Model, start: Float[Array, " p"], stopping: Stopping = Stopping(1e-6)) -> Solution:
        # A search has compiled the whole climb already. For other models the derivatives alone compile sooner.
        if (model.form.traits.needs_search and len(self.blocks) == 1) or model.form.solver == "lbfgs":
            return solve(model, self.rows, start, stopping)
        return climb(model, functools.partial(self.derivatives, model), start, stopping)

    @np.errstate(all="ignore")
    def error(self, model: Model, at: Solution) -> Error:
        second = self.second_total(functools.partial(evaluate, model, at.theta))
        value, gradient, information = jax.tree.map(np.subtract, second, self.derivatives(model, at.theta))
        # Along a flat direction there is no standard error to measure in.
        root = inverse(at.information, 0.5, floor=1e-300 if at.status == Status.REGULAR else 1.0)
        distance = max(_SAFETY * np.linalg.norm(root @ gradient), _LEAST_DISTANCE)
        found = np.array([distance, np.linalg.norm(root @ information @ root), abs(value)])
        return Error(*np.where(np.isfinite(value + gradient.sum() + information.sum()), found, np.inf).tolist())


def _likelihood_bins(digest: Digest) -> dict[AgeKind, Bins]:
    return {kind: bins for kind, bins in digest._bins.items() if kind != "idle"}


def cell_codes(digest: Digest, predictor: Predictor) -> tuple[np.ndarray, ...]:
    units = digest._units_by_cell(EXITS)
    return predictor.encode(digest._cells.columns(), units)


def finest(digest: Digest, predictor: Predictor) -> Quadrature:
    return Quadrature(_likelihood_bins(digest), cell_codes(digest, predictor))


def ever_finer(digest: Digest, predictor: Predictor) -> Iterator[Quadrature]:
    """Bins that serve nearly all data, and then the digest's own if they are finer."""
    limit, own = max(_WORKING_BINS, 64 * len(digest._cells.values)), _likelihood_bins(digest)
    # Ages that are kept as they are take one point each, not two.
    fewer = {
        kind: bins if bins.size <= limit * (2 - (bins.shift > 0)) else coarsened(bins, limit)
        for kind, bins in own.items()
    }
    yield Quadrature(fewer, cell_codes(digest, predictor))
    if any(fewer[kind] is not own[kind] for kind in own):
        yield finest(digest, predictor)


def present_ages(digest: Digest, predictor: Predictor) -> Quadrature:
    """Every unit at its last age, whether or not it has been watched."""
    return Quadrature(
        {kind: bins for kind, bins in digest._bins.items() if kind in EXITS}, cell_codes(digest, predictor)
    )


def for_search(digest: Digest, predictor: Predictor, coarser: int = 1) -> Rows:
    """A few hundred rows on which to look for maxima. Their bins are narrowest where the units are densest."""
    fewer = {kind: _thinned(bins, _SEARCH_BINS[kind] // coarser) for kind, bins in _likelihood_bins(digest).items()}
    return Quadrature(fewer, cell_codes(digest, predictor)).rows


def _thinned(bins: Bins, limit: int) -> Bins:
    limit = max(limit, 8 * len(np.unique(bins.cell)))
    if bins.size <= limit * (2 - (bins.shift > 0)):
        return bins
    if bins.widths is not None:
        return coarsened(bins, limit)
    # The arcsine gives both tails more bins than their share of the units.
    units = np.arcsin(np.sqrt(np.minimum((np.cumsum(bins.units) - bins.units / 2) / bins.units.sum(), 1))) * 2 / np.pi
    group = np.floor(limit * (0.75 * units + 0.25 * np.arange(bins.size) / bins.size))
    return pooled(bins, (np.diff(group) != 0) | (np.diff(bins.cell) != 0))
