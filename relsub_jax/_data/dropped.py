"""Account for the rows that ``drop_invalid=True`` leaves out, and refuse where that would ruin the fit."""

from typing import NamedTuple

from relsub_jax._runtime.errors import DataError, DataWarning, warn

_FEWEST_OF_A_KIND = 3
"""Fewer units show no convention, unless they are all that there are."""


class Tally(NamedTuple):
    """Some rows and their units."""

    rows: int = 0
    failed: float = 0
    running: float = 0
    unknown: float = 0
    """Units whose state could not be read."""
    unobserved: float = 0
    """Units that ended before observation began, and so are no part of the sample."""

    def plus(self, other: "Tally") -> "Tally":
        return Tally(self.rows + other.rows, *(a + b for a, b in zip(self[1:], other[1:], strict=True)))


def objection(dropped: Tally, kept: Tally) -> str | None:
    """Why these rows cannot be dirt, if they hold all or most of the failures or of the running units."""
    for kind, lost, left in (("failed", dropped.failed, kept.failed), ("running", dropped.running, kept.running)):
        if lost > left and (not left or lost >= _FEWEST_OF_A_KIND):
            return f"They hold {lost:,.0f} of the {lost + left:,.0f} {kind} units"
        if dropped.unknown > left and (not left or dropped.unknown >= _FEWEST_OF_A_KIND):
            return (
                f"They hold {dropped.unknown:,.0f} units of unknown state, and only {left:,.0f} {kind} units are left"
            )
    return None


def _rows(dropped: Tally, kept: Tally) -> str:
    return f"{dropped.rows:,} invalid of {dropped.rows + kept.rows:,} rows"


def refuse_ruinous(dropped: Tally, kept: Tally) -> None:
    """Refuse data with no rows left, or with a kind of unit lost."""
    if not kept.rows and dropped.rows:
        raise DataError(f"All {dropped.rows:,} rows are invalid. Run without drop_invalid=True to see why.")
    if not kept.rows:
        raise DataError("The data have no rows. Check the source and any filter on it.")
    if reason := objection(dropped, kept):
        raise DataError(
            f"Will not drop the {_rows(dropped, kept)}. {reason}, so they follow some convention, and a fit without "
            "them would be wrong. Run without drop_invalid=True (--drop-invalid) to see what is amiss."
        )


def report_dropped(dropped: Tally, kept: Tally) -> None:
    refuse_ruinous(dropped, kept)
    if not dropped.rows:
        return
    units = [f"{dropped.failed:,.0f} failed", f"{dropped.running:,.0f} running"]
    units += [f"{dropped.unknown:,.0f} of unknown state"] * bool(dropped.unknown)
    units += [f"{dropped.unobserved:,.0f} that ended before observation began"] * bool(dropped.unobserved)
    warn(f"Dropped {_rows(dropped, kept)}, with {sum(dropped[1:]):,.0f} units: {', '.join(units)}.", DataWarning)
