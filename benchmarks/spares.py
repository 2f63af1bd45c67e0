"""Forecasts and tests of many groups, on simulated fleets: how often they are right, and how long they take.

Run it as ``python -m benchmarks.spares``, with ``--only`` for some of the parts: totals, tests and times.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import relsub_jax as rs

_HORIZON = 1.0
_FLEETS = ((5, 1000), (30, 200), (150, 100))
"""The number of groups and their mean number of units. About one unit in sixteen has failed."""


def _fleet(rng: np.random.Generator, n_groups: int, size: int, spread: float) -> tuple[rs.Lifetimes, np.ndarray]:
    """Give uneven groups of Weibull units, and the number in each group that will fail within the horizon."""
    shares = rng.lognormal(0, 1, n_groups)
    lot = rng.choice(n_groups, n_groups * size, p=shares / shares.sum())
    life = 10 * rng.lognormal(0, spread, n_groups)[lot] * rng.weibull(2, len(lot))
    age = rng.uniform(1, 4, len(lot))
    to_come = np.bincount(lot, (life > age) & (life <= age + _HORIZON), n_groups)
    return rs.Lifetimes(np.minimum(life, age), failed=life <= age, covariates={"lot": lot}), to_come


def totals(count: int) -> None:
    """Print how often the 95% interval of a fleet's total holds. Fitted alone, only groups with a forecast count."""
    print("groups, mean size, fit: held, count below, count above, mean width over mean count")
    for n_groups, size in _FLEETS:
        for fit in (rs.fit_groups, rs.fit_pooled):
            rng = np.random.default_rng(0)
            outcomes = []
            for _ in range(count):
                data, to_come = _fleet(rng, n_groups, size, spread=0.25)
                fitted = fit(data, rs.Weibull(), by="lot")
                if not hasattr(fitted, "new_group"):
                    to_come = to_come[fitted.index[fitted["fit"].notna() & (fitted["n_failed"] >= 2)].astype(int)]
                _, lower, upper = rs.forecast(fitted, data, _HORIZON)
                outcomes.append([to_come.sum() < lower, to_come.sum() > upper, upper - lower, to_come.sum()])
            below, above, width, total = np.mean(outcomes, axis=0)
            shares = f"{1 - below - above:.1%}, {below:.1%}, {above:.1%}, {width / total:.2f}"
            print(f"{n_groups}, {size}, {fit.__name__}: {shares}", flush=True)


def _few_failed(rng: np.random.Generator, n_groups: int, size: int) -> rs.Lifetimes:
    """Give uneven groups that are alike, of whose units few have failed."""
    return _fleet(rng, n_groups, size, spread=0.0)[0]


def _all_failed(rng: np.random.Generator, n_groups: int, size: int) -> rs.Lifetimes:
    """Give equal groups that are alike, as from a test that ran until every unit had failed."""
    lot = np.repeat(np.arange(n_groups), size)
    return rs.Lifetimes(rng.weibull(2, len(lot)), failed=np.ones(len(lot), bool), covariates={"lot": lot})


def tests(count: int) -> None:
    """Print how often `compare_groups` finds a difference, at 5%, between groups that are alike."""
    print("groups, mean size, units: likelihood ratio, and without a warning; log-rank, and without a warning")
    cases = [(_few_failed, "few failed", *sizes) for sizes in (*_FLEETS, (150, 20))]
    cases += [(_all_failed, "all failed", *sizes) for sizes in ((2, 5), (20, 10), (100, 3))]
    for simulate, kind, n_groups, size in cases:
        rng = np.random.default_rng(0)
        outcomes = []
        for _ in range(count):
            found = rs.compare_groups(simulate(rng, n_groups, size), rs.Weibull(), by="lot")
            outcome = []
            for test, p_value in (("likelihood-ratio", found.p_value), ("log-rank", found.logrank_p_value)):
                is_warned_of = any(test in message for message in found.warnings)
                outcome += [p_value < 0.05, p_value < 0.05 and not is_warned_of]
            outcomes.append(outcome)
        shares = ", ".join(f"{share:.1%}" for share in np.mean(outcomes, axis=0))
        print(f"{n_groups}, {size}, {kind}: {shares}", flush=True)


def times(_count: int) -> None:
    """Print the warm CPU time of each call on a million rows in 2,000 groups, beside that of a loop of forecasts."""
    data, _ = _fleet(np.random.default_rng(0), 2000, 500, spread=0.25)
    fits = rs.fit_groups(data, rs.Weibull(), by="lot")
    lot = data.covariates["lot"]
    some = {
        fit: rs.Lifetimes(data.time[lot == label], failed=data.failed[lot == label])
        for label, fit in fits["fit"].dropna().iloc[::10].items()
    }
    calls: dict[str, Callable[[], Any]] = {
        "a loop of forecasts, over a tenth of the groups": lambda: [rs.forecast(*pair, 1) for pair in some.items()],
        "forecast by group": lambda: rs.forecast(fits, data, _HORIZON, by="lot"),
        "forecast of the total": lambda: rs.forecast(fits, data, _HORIZON),
        "compare_groups": lambda: rs.compare_groups(data, rs.Weibull(), by="lot"),
    }
    for name, call in calls.items():
        call()
        began = time.process_time()
        call()
        print(f"{name}: {time.process_time() - began:.2f} s", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (totals, tests, times)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--count", type=int, default=100, help="fleets of each kind")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rs.FitWarning)
    for name in arguments.only:
        parts[name](arguments.count)
