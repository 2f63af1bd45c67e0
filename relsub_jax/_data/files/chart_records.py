"""Find the age to which each shipment of a warranty chart was followed.

A blank cell may mean that nothing came back, or that nothing was recorded: the period lies ahead, or the warranty had
ended. Units that are counted as running through periods without a record make the product look far better than it
is. The two meanings are told apart by whether the chart writes its zeros, and by how many returns the blank cells
would hold at the rate of the others.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relsub_jax._runtime.errors import DataError, DataWarning, warn

_TOO_MANY_FOR_BLANKS = 4.0
"""Where this many returns are expected, the Poisson chance of none is below 2%."""
_TOO_MANY_FOR_ZEROS = 12.0
"""Written zeros are doubted only if this many returns were expected, since a falling hazard makes late returns rare.

The same number applies to the last blanks of a single shipment, when they are judged by its own rate of returns.
"""
_STEPS_OF_A_RUNNING_TOTAL = 10
"""Returns that never fall, in this many steps from one period to the next, may be running totals."""
_FITTING_ROUNDS = 10
"""A level for each shipment and one for each age are fitted in turn, and settle in a few rounds."""


class ChartCells(NamedTuple):
    """The body of a warranty chart, with a row for each shipment and a column for each period of returns."""

    returns: np.ndarray
    """The number of returns in each cell, or NaN for a blank."""
    ages: np.ndarray
    """The age of each cell's shipment at the end of its period. It is 0 or less before the shipment."""
    n_shipped: np.ndarray
    locate: Callable[[int], str]
    """A function that says where a shipment is in its file."""

    @property
    def n_returned(self) -> np.ndarray:
        """The returns in each cell, with 0 for a blank or invalid one."""
        return np.where(self.returns > 0, self.returns, 0)

    @property
    def n_running(self) -> np.ndarray:
        """The units of each shipment that have not come back."""
        return self.n_shipped - self.n_returned.sum(axis=1)

    def last_age(self, cells: np.ndarray | bool) -> np.ndarray:
        """Find each shipment's greatest age among the cells of a mask, or 0 if it has none."""
        return np.where(cells, self.ages, 0).max(axis=1, initial=0)

    def up_to(self, ends: np.ndarray) -> np.ndarray:
        """Mask the cells from each shipment's first period to its age in `ends`."""
        return (self.ages > 0) & (self.ages <= ends[:, None])

    def expected_between(self, ends: np.ndarray, later_ends: np.ndarray) -> float:
        """Estimate the total returns after each shipment's age in `ends`, and up to its age in `later_ends`.

        The rate, in returns per unit shipped and per period, is taken as constant. It comes from the cells up to `ends`
        whose ages are above ``max(ends) / 2``.
        """
        units = np.where(self.n_shipped > 0, self.n_shipped, 0)[:, None]
        known = self.up_to(ends) & (self.ages > ends.max(initial=0) / 2)
        known_exposure = (units * known).sum()
        if not known_exposure:
            return 0.0
        rate = self.n_returned[known].sum() / known_exposure
        unknown = self.up_to(later_ends) & ~self.up_to(ends)
        return float(rate * (units * unknown).sum())


def ends_in_calendar(cells: ChartCells) -> np.ndarray:
    """Find the age to which each shipment was followed, in a chart whose columns are periods of the calendar."""
    chart_ends = cells.last_age(True)
    record_ends = _record_ends(cells, chart_ends)
    ends_early = record_ends < chart_ends
    if ends_early.any():
        row = int(ends_early.argmax())
        warn(
            f"The returns are blank after age {record_ends[row]:g} at {cells.locate(row)}, as if the warranty had "
            f"ended. The units of {ends_early.sum():,} such shipments count as running only to where their record "
            "ends. If the blanks mean that none came back, write 0 in them.",
            DataWarning,
        )
    _warn_of_blanks_taken_for_zeros(cells, record_ends)
    _warn_of_zeros_beyond_warranty(cells, record_ends)
    return record_ends


def ends_in_service(cells: ChartCells, shipped_in: np.ndarray) -> np.ndarray:
    """Find the age to which each shipment was followed, in a chart whose columns are ages.

    `shipped_in` numbers the shipments' periods. Nothing but the blanks shows on which day such a chart was drawn up.
    """
    last_filled = cells.last_age(~np.isnan(cells.returns))
    reached = _ages_reached(cells, last_filled, shipped_in)
    blanks_are_zeros = (
        not _writes_its_zeros(cells, last_filled)
        and cells.expected_between(last_filled, reached) < _TOO_MANY_FOR_BLANKS
    )
    ends = reached if blanks_are_zeros else last_filled
    has_blanks_inside = np.isnan(cells.returns[cells.up_to(last_filled)]).any()
    if has_blanks_inside or (ends > last_filled).any():
        row = int(shipped_in.argmax())
        warn(
            "The chart has blanks both for no returns and for ages that lie ahead, so the shipments' ages had to be "
            f"inferred: the latest, at {cells.locate(row)}, counts as of age {ends[row]:g}. To be sure, write 0 for "
            "every period without returns, and leave blank only what lies ahead.",
            DataWarning,
        )
    _refuse_zeros_ahead(cells, ends, shipped_in)
    _warn_of_zeros_beyond_warranty(cells, ends)
    _warn_of_running_totals(cells, ends)
    return ends


def _writes_its_zeros(cells: ChartCells, last_filled: np.ndarray) -> bool:
    """Tell whether a chart has a 0, and no blank before a shipment's last filled cell."""
    recorded = cells.returns[cells.up_to(last_filled)]
    return bool((recorded == 0).any() and not np.isnan(recorded).any())


def _record_ends(cells: ChartCells, chart_ends: np.ndarray) -> np.ndarray:
    """Find where each shipment's record ends, which is at its age in `chart_ends` unless the blanks say otherwise."""
    last_filled = cells.last_age(~np.isnan(cells.returns))
    if _writes_its_zeros(cells, last_filled):
        return last_filled
    # A blank may be a zero here. The warranty is at least as long as the greatest age that has an entry.
    warranty_ends = np.minimum(chart_ends, last_filled.max(initial=0))
    has_blanks_for_zeros = np.isnan(cells.returns[cells.up_to(warranty_ends)]).any()
    few_are_expected = cells.expected_between(warranty_ends, chart_ends) < _TOO_MANY_FOR_BLANKS
    has_no_entry = not last_filled.any()
    blanks_are_zeros = has_no_entry or (has_blanks_for_zeros and few_are_expected)
    ends = (chart_ends if blanks_are_zeros else warranty_ends).copy()
    # Shipments may also have warranties of their own.
    for row in np.flatnonzero(last_filled < ends):
        own_rate = cells.n_returned[row].sum() / max(cells.up_to(last_filled)[row].sum(), 1)
        n_blanks = (cells.up_to(ends) & ~cells.up_to(last_filled))[row].sum()
        if own_rate * n_blanks >= _TOO_MANY_FOR_ZEROS:
            ends[row] = last_filled[row]
    return ends


def _ages_reached(cells: ChartCells, seen_at: np.ndarray, shipped_in: np.ndarray) -> np.ndarray:
    """Find the last age in the chart that each shipment must have reached, given the ages `seen_at` of all.

    A shipment of period s that was seen at age a shows that the chart was drawn up in period ``s + a`` or later.
    """
    # A shipment is in the chart only once it is a period old.
    latest_period = (shipped_in + np.maximum(seen_at, 1)).max(initial=0)
    return cells.last_age(cells.up_to(latest_period - shipped_in))


def _refuse_zeros_ahead(cells: ChartCells, ends: np.ndarray, shipped_in: np.ndarray) -> None:
    """Refuse a chart by age whose young shipments have zeros at ages that they seem not to have reached."""
    reached = _ages_reached(cells, cells.last_age(cells.returns > 0), shipped_in)
    if cells.expected_between(np.minimum(reached, ends), ends) >= _TOO_MANY_FOR_BLANKS:
        row = int((ends - reached).argmax())
        raise DataError(
            f"The latest shipments have only zeros at the greater ages, as after age {reached[row]:g} at "
            f"{cells.locate(row)}. They seem not to be that old yet. Leave blank the ages that lie ahead."
        )


def _warn_of_blanks_taken_for_zeros(cells: ChartCells, ends: np.ndarray) -> None:
    """Warn if units count as running beyond the greatest age that has an entry, where a warranty may have ended."""
    oldest_entry = cells.last_age(~np.isnan(cells.returns)).max(initial=0)
    if 0 < oldest_entry < ends.max(initial=0):
        warn(
            f"Every cell after age {oldest_entry:g} is blank, and returns are too few to show why. The blanks are "
            f"taken to mean that none came back, so units count as running up to age {ends.max():g}. If the warranty "
            "ended earlier, write 0 for every period within it that had no returns, and leave the rest blank. If it "
            "did not, write 0 in those later cells too.",
            DataWarning,
        )


def _warn_of_zeros_beyond_warranty(cells: ChartCells, ends: np.ndarray) -> None:
    """Warn if the returns stop at some age, though many were to be expected after it."""
    oldest_return = cells.last_age(cells.returns > 0).max(initial=0)
    n_expected = cells.expected_between(np.minimum(ends, oldest_return), ends)
    if n_expected >= _TOO_MANY_FOR_ZEROS:
        warn(
            f"The chart has only zeros after age {oldest_return:g}, where about {n_expected:,.0f} returns were to be "
            "expected. If the warranty ends there, leave those cells blank: a 0 says that no unit failed.",
            DataWarning,
        )


def _warn_of_running_totals(cells: ChartCells, ends: np.ndarray) -> None:
    """Warn if the cells seem to be running totals. Charts by age are often cumulative.

    Running totals never fall, but under wear-out each period's own returns may not either. The scatter tells them
    apart: a running total carries its chance excess on to the next age, and a period's own count does not.
    """
    recorded = cells.up_to(ends)
    returns = np.where(recorded, cells.n_returned, 0)
    increases = np.where(recorded, np.diff(returns, axis=1, prepend=0), 0)
    steps = increases[:, 1:][recorded[:, 1:] & (returns[:, :-1] > 0)]
    only_rise = len(steps) >= _STEPS_OF_A_RUNNING_TOTAL and (steps >= 0).all() and (steps > 0).any()
    if only_rise and _poisson_log_likelihood(increases, recorded) > _poisson_log_likelihood(returns, recorded):
        warn(
            "No shipment's returns ever fall from one age to the next. If they are running totals, units are counted "
            "many times over: give each period's own returns.",
            DataWarning,
        )


def _poisson_log_likelihood(counts: np.ndarray, recorded: np.ndarray) -> float:
    """Measure how well the recorded cells pass for independent Poisson counts. The other cells must be 0.

    Each mean is a level for the shipment times a level for the age, found by iterative proportional fitting.
    """
    tiny = np.finfo(float).tiny
    by_shipment = np.ones(len(counts))
    for _ in range(_FITTING_ROUNDS):
        by_age = counts.sum(axis=0) / np.maximum(by_shipment @ recorded, tiny)
        by_shipment = counts.sum(axis=1) / np.maximum(recorded @ by_age, tiny)
    means = np.outer(by_shipment, by_age)
    positive = counts > 0
    log_factorials = sum(math.lgamma(count + 1) for count in counts[positive])
    return float(counts[positive] @ np.log(means[positive]) - means[recorded].sum() - log_factorials)
