"""Measure how often the default 95% bounds of a `Weibull3` fit cover the truth.

Run it as ``python benchmarks/threshold_coverage.py [REPLICATES]``. Fits that are refused or are not regular have no
bounds, and are left out of the shares.
"""

import sys
import warnings

import numpy as np

import relsub_jax as rs

THRESHOLD = 10.0
SCALE = 5.0
CASES = [(3.0, 30, 1.0), (3.0, 200, 1.0), (1.6, 100, 1.0), (2.5, 1000, 0.1)]
"""Each case is a shape, a number of units, and the share of them that has failed when the test ends."""


def covered(fit: rs.Fit, truth: rs.Weibull3) -> dict[str, bool]:
    """Say for each quantity whether the fit's bounds hold its true value."""
    intervals = fit.confint()
    found = {name: intervals[name][0] <= getattr(truth, name) <= intervals[name][1] for name in ("threshold", "shape")}
    fractions = np.array([0.001, 0.01, 0.1])
    ages = truth.quantile(fractions)
    lives = fit.quantile(fractions[1:])
    found["B1"], found["B10"] = (lives.lower <= ages[1:]) & (ages[1:] <= lives.upper)
    survival = fit.survival(ages[0])
    found["S(B0.1)"] = survival.lower <= 1 - fractions[0] <= survival.upper
    return found


def main(replicates: int) -> None:
    """Print a line of coverages for each case."""
    warnings.simplefilter("ignore", rs.FitWarning)
    rng = np.random.default_rng(0)
    for shape, n_units, share_failed in CASES:
        truth = rs.Weibull3(shape, SCALE, THRESHOLD)
        end = truth.quantile(share_failed)
        results = []
        for _ in range(replicates):
            lives = THRESHOLD + SCALE * rng.weibull(shape, n_units)
            try:
                fit = rs.fit(rs.Lifetimes(np.minimum(lives, end), failed=lives < end), rs.Weibull3())
            except rs.FitError:
                continue
            if fit.status == "regular":
                results.append(covered(fit, truth))
        shares = ", ".join(f"{name} {np.mean([result[name] for result in results]):.3f}" for name in results[0])
        print(f"shape {shape}, {n_units} units, {share_failed:.0%} failed, {len(results)} fits: {shares}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
