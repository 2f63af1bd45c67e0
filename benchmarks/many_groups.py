"""How fast `fit_groups` is beside a loop over SurPyval, and how its time grows with the number of groups.

All data are simulated. Run it on an idle machine, as ``python -m benchmarks.many_groups``.
"""

import argparse
import contextlib
import warnings
from typing import NamedTuple

import numpy as np

import relsub_jax as rs
from benchmarks.reporting import against, seconds

ROWS_PER_GROUP = 500
GROUPS = 2000
MOST_GROUPS = 20_000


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


def surpyval_seconds(lots: Lots, every: int) -> float:
    """The time of a loop over the groups that have failures, from the time for every so many of them."""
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
    timed = with_failures[::every]
    return seconds(lambda: fit(timed)) * len(with_failures) / len(timed)


def main() -> None:
    """Print each figure beside its target."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=1, help="Time SurPyval on every so many groups, and scale up.")
    every = parser.parse_args().every
    warnings.simplefilter("ignore")

    n_rows = ROWS_PER_GROUP * GROUPS
    lots = uneven_lots(n_rows, GROUPS)
    ours = our_seconds(lots)
    theirs = surpyval_seconds(lots, every)
    print(f"{n_rows:,} rows in {GROUPS:,} groups: {ours:.2f} s, and SurPyval {theirs:.1f} s")
    print(f"Times as fast as SurPyval: {against(theirs / ours, '≥', 50)}")

    growth = MOST_GROUPS / GROUPS
    for rows in (n_rows, ROWS_PER_GROUP * MOST_GROUPS):
        longer = our_seconds(uneven_lots(rows, MOST_GROUPS))
        # A quarter more than in proportion is within the noise of a shared machine.
        ratio = against(longer / ours, "≤", 1.25 * growth)
        print(f"{rows:,} rows in {MOST_GROUPS:,} groups: {longer:.2f} s. Times as long as for {GROUPS:,}: {ratio}")


if __name__ == "__main__":
    main()
