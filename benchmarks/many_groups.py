"""How fast `fit_groups` is beside a loop over SurPyval, and how its time grows with the number of groups."""

import contextlib
from typing import NamedTuple

import numpy as np

import relsub_jax as rs
from benchmarks.reporting import Page, against, seconds

ROWS_PER_GROUP = 500
_GROWTH = 10
_SURPYVAL_TAKES_EVERY = 4
"""SurPyval is timed on one group in so many, and its time is scaled up."""


class Lots(NamedTuple):
    """The columns of a fleet."""

    time: np.ndarray
    failed: np.ndarray
    entry: np.ndarray
    lot: np.ndarray


def uneven_lots(n_rows: int, n_groups: int) -> Lots:
    """Weibull lots of a few rows to thousands. Half the units enter late, and 90% are still running."""
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 1, n_groups)
    lot = rng.choice(n_groups, n_rows, p=shares / shares.sum())
    shape = rng.lognormal(np.log(1.5), 0.25, n_groups)[lot]
    scale = rng.lognormal(0, 0.3, n_groups)[lot]
    entry = rng.uniform(0, 0.1, n_rows) * (rng.random(n_rows) < 0.5)
    life = scale * ((entry / scale) ** shape + rng.exponential(size=n_rows)) ** (1 / shape)
    end = entry + rng.uniform(0, 0.35, n_rows)
    return Lots(np.minimum(life, end), life <= end, entry, lot)


def our_seconds(lots: Lots) -> float:
    """The warm time from the arrays to the finished table."""

    def fit() -> None:
        data = rs.Lifetimes(lots.time, failed=lots.failed, entry=lots.entry, covariates={"lot": lots.lot})
        rs.fit_groups(data, rs.Weibull(), by="lot")

    fit()
    return seconds(fit, repeats=3)


def surpyval_seconds(lots: Lots) -> float:
    """The time of a loop over the groups that have failures."""
    import surpyval

    order = np.argsort(lots.lot, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(lots.lot[order])) + 1)
    with_failures = [rows for rows in groups if lots.failed[rows].any()]

    def fit(some: list[np.ndarray]) -> None:
        for rows in some:
            # SurPyval refuses a group with a single failure.
            with contextlib.suppress(ValueError):
                surpyval.Weibull.fit(lots.time[rows], c=(~lots.failed[rows]).astype(int), tl=lots.entry[rows])

    fit(with_failures[:1])
    timed = with_failures[::_SURPYVAL_TAKES_EVERY]
    return seconds(lambda: fit(timed)) * len(with_failures) / len(timed)


def many_groups(n_rows: int, page: Page) -> None:
    n_groups = n_rows // ROWS_PER_GROUP
    lots = uneven_lots(n_rows, n_groups)
    ours = our_seconds(lots)
    theirs = surpyval_seconds(lots)
    page.add(
        "## How long do thousands of groups take?",
        f"`fit_groups` fits a Weibull to {n_groups:,} simulated groups of uneven size, {n_rows:,} rows in all, in "
        f"{ours:.2f} s. That is {against(theirs / ours, '≥', 50)} times as fast as a loop over SurPyval, which is "
        f"timed on one group in {_SURPYVAL_TAKES_EVERY}.",
    )
    table = []
    for rows in (n_rows, _GROWTH * n_rows):
        longer = our_seconds(uneven_lots(rows, _GROWTH * n_groups))
        table.append([_GROWTH * n_groups, rows, longer, against(longer / ours, "≤", _GROWTH)])
    page.table(["groups", "rows", "warm seconds", f"times as long as for {n_groups:,}"], table)
