"""Time a spline beside a Weibull, and measure how often its bounds hold. All the data are simulated.

The speed benchmark has the times, and ``python -m benchmarks.splines`` prints the coverage.
"""

import functools
import warnings
from typing import Any

import numpy as np

import relsub_jax as rs
from benchmarks.reporting import Page, against, seconds

_TARGET = 3
"""A warm fit of `Spline()` should take at most this many times as long as a Weibull's."""
_SHAPE = 1.5


def bathtub(n: int) -> dict[str, Any]:
    """Give the columns of about n units with early failures and wear-out. Half enter late, and about 7% fail."""
    rng = np.random.default_rng(0)
    life = np.minimum(3e7 * rng.weibull(0.5, n), 6e4 * rng.weibull(4, n))
    entry = rng.uniform(0, 1e4, n) * (rng.uniform(size=n) < 0.5)
    end = entry + rng.uniform(0, 4e4, n)
    is_seen = life > entry
    return {"time": np.minimum(life, end)[is_seen], "failed": (life < end)[is_seen], "entry": entry[is_seen]}


def spline_beside_weibull(n: int, rounds: int, page: Page) -> None:
    """Give the time from arrays to a fit, as a multiple of a Weibull's."""
    columns = bathtub(n)

    def fit(family: rs.AbstractDistribution) -> rs.Fit:
        return rs.fit(rs.Lifetimes(**columns), family)

    families = [rs.Weibull(), rs.Spline(), rs.Spline(5), rs.Piecewise([100, 1000, 5000, 10_000, 20_000, 30_000])]
    # The families take turns, and the first round only warms them up.
    times = [[seconds(functools.partial(fit, family), 3) for family in families] for _ in range(rounds + 1)]
    warm = np.array(times[1:])
    table = []
    for family, own in zip(families, warm.T, strict=True):
        ratio = float(np.median(own / warm[:, 0]))
        shown = against(ratio, "≤", _TARGET) if isinstance(family, rs.Spline) else f"{ratio:.3g}"
        table.append([f"`{family}`", 1000 * float(np.median(own)), shown])
    page.add(
        "## How fast is a spline, beside a Weibull?", f"Warm, on about {n:,} simulated units with a bathtub hazard."
    )
    page.table(["family", "ms", "times a Weibull's time"], table)


def coverage(replicates: int) -> None:
    """Print how often the 95% bounds of `Spline()` hold the truth, for Weibull lives of scale 1."""
    rng = np.random.default_rng(0)
    b10 = (-np.log(0.9)) ** (1 / _SHAPE)
    hazard = _SHAPE * 0.8 ** (_SHAPE - 1)
    cases = {"30 units from new": (30, 0, 1.2), "300 from new": (300, 0, 1.2), "600 that enter late": (600, 1, 0.5)}
    for name, (n, latest_entry, watched) in cases.items():
        hits = []
        for _ in range(replicates):
            life = rng.weibull(_SHAPE, n)
            entry = rng.uniform(0, latest_entry, n)
            is_seen = life > entry
            time = np.minimum(life, entry + watched)
            data = rs.Lifetimes(time[is_seen], failed=(time == life)[is_seen], entry=entry[is_seen])
            try:
                fit = rs.fit(data, rs.Spline())
                bounds = [fit.hazard(0.8), fit.quantile(0.1)]
            except rs.FitError:
                continue
            truths = [hazard, b10]
            hits.append([found.lower <= truth <= found.upper for found, truth in zip(bounds, truths, strict=True)])
        of_hazard, of_b10 = np.mean(hits, axis=0)
        print(f"{name}, {len(hits)} of {replicates} samples with a fit: hazard {of_hazard:.0%}, B10 {of_b10:.0%}")


def main() -> None:
    warnings.simplefilter("ignore", rs.FitWarning)
    coverage(replicates=200)


if __name__ == "__main__":
    main()
