"""How near the digest and the subsamples come to the MLE, and how often intervals hold what they should."""

import itertools
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import relsub_jax as rs
from benchmarks import few_failures, fleets, forecast_coverage, pooling, trust, weighted_checks
from benchmarks.fleets import distance, vector
from benchmarks.maxima import against_brute_force
from benchmarks.reporting import Page, options, real_data


def repeat(data: rs.Lifetimes, family: Any, method: Any, count: int) -> tuple[np.ndarray, np.ndarray, list[rs.Fit]]:
    """Each fit's error about the MLE, and the error that it claims, in the MLE's standard errors."""
    exact = rs.fit(data, family, method=rs.Full())
    fits = [rs.fit(data, family, method=method, seed=seed) for seed in range(count)]
    claimed = np.array([vector(fit.subsampling_stderr) for fit in fits]) / vector(exact.stderr)
    return np.array([distance(fit, exact) for fit in fits]), claimed, fits


def span(shares: np.ndarray) -> str:
    return f"{shares.min():.1%} to {shares.max():.1%}"


def auto(page: Page, n: int) -> None:
    scenarios = {
        (f"Weibull, shape {shape:g}", rate): (rs.Scenario(rs.Weibull(shape, 4), n, rate), rs.Weibull())
        for rate, shape in itertools.product((0.5, 0.9, 0.99, 0.9993), (0.5, 2, 8))
    }
    for rate in (0.9, 0.9993):
        scenarios["GLFP", rate] = rs.Scenario(law := fleets.law("GLFP", rate), n, rate), fleets.to_fit(law)
    scenarios["AFT, 30 covariates", 0.99] = fleets.regression(n, 30, 0.99), rs.AFT(rs.Weibull())
    sparse = {"x": np.random.default_rng(1).normal(size=n) * (np.arange(n) % 2000 == 0), "z": np.linspace(0, 1, n)}
    scenario = rs.Scenario(rs.AFT(rs.Weibull(2, 4), {"x": 0.3, "z": 0.1}), n, 0.9, covariates=sparse)
    scenarios["AFT, a covariate that is 0 in all but one row in 2,000", 0.9] = scenario, rs.AFT(rs.Weibull())
    rows = []
    for (name, rate), (scenario, family) in scenarios.items():
        data = scenario.sample()
        exact = rs.fit(data, family, method=rs.Full())
        fit = rs.fit(data, family)
        way = "the rows" if fit.method == rs.Full() else "a pilot and the rows" if scenario.covariates else "the digest"
        errors = [
            np.abs(distance(fit, exact)).max(),
            np.abs(vector(fit.stderr) / vector(exact.stderr) - 1).max(),
            abs(fit.loglik - exact.loglik),
        ]
        rows.append([name, f"{rate:.2%}", way, *(f"{error:.1g}" for error in errors)])
    page.add(
        "## Auto",
        f"The largest differences from the exact fit, on {n:,} simulated units.",
    )
    page.table(["law", "censored", "ran on", "estimate (SE)", "standard error (share)", "log-likelihood"], rows)


def control_variate(page: Page, n: int, count: int) -> None:
    rows = []
    for rate, method in ((0.9, rs.RDS), (0.9993, rs.RDCS)):
        data = rs.Scenario(fleets.law("Weibull", rate), n, rate).sample()
        exact = rs.fit(data, rs.Weibull(), method=rs.Full())
        for corrected in (False, True):
            methods = {"it": method(r=1000, control_variate=corrected)}
            table = rs.simulate(data, rs.Weibull(), methods=methods, replicates=count).table()
            errors = table["rmse"] / vector(exact.stderr)
            rows.append(
                [
                    f"{rate:.2%}",
                    method.__name__,
                    corrected,
                    *errors,
                    span(table["coverage"]),
                    int(table["failed"].max()),
                ]
            )
    page.add("## The control variate", f"{count} subsamples of r = 1,000 from {n:,} simulated Weibull units.")
    page.table(
        [
            "censored",
            "method",
            "control variate",
            "RMS error of shape (SE)",
            "of scale",
            "intervals that hold the MLE",
            "failed",
        ],
        rows,
    )


def coverage(page: Page, n: int, count: int) -> None:
    rows = []
    optimal = {0.9: rs.RDS(r=1000), 0.997: rs.RDCS(r=1000)}
    cases: list[Any] = [
        (f"Weibull, {c:.1%} censored", rs.Scenario(rs.Weibull(2, 4), n, c), rs.Weibull(), [m])
        for c, m in optimal.items()
    ]
    cases.append(("AFT, 30 covariates, 99% censored", fleets.regression(n, 30, 0.99), rs.AFT(rs.Weibull()), []))
    for name, scenario, family, others in cases:
        law, methods = scenario.law, [rs.Full(), rs.Auto(), *others]
        truth = {"shape": 2, "scale": 4} | getattr(law, "coefficients", {})
        runs = count if others else count // 5
        hits = np.zeros((runs, len(methods), len(truth)))
        for seed in range(runs):
            data = scenario.sample(seed)
            for index, method in enumerate(methods):
                intervals = rs.fit(data, family, method=method, seed=seed).confint()
                hits[seed, index] = [lower <= truth[key] <= upper for key, (lower, upper) in intervals.items()]
        rows += [
            [name, runs, type(m).__name__, f"{h.mean():.1%}", span(h)]
            for m, h in zip(methods, hits.mean(axis=0), strict=True)
        ]
    page.add(
        "## Coverage of the true values", f"95% intervals from `confint`, on fresh simulated fleets of {n:,} units."
    )
    page.table(["fleet", "fleets", "method", "over all parameters", "range over parameters"], rows)


def forecasts(page: Page, count: int) -> None:
    rng, rows = np.random.default_rng(0), []
    for n, rate in ((3000, 0.99), (3000, 0.8)):
        scenario, hits, widths = rs.Scenario(law := rs.Weibull(2, 4), n, rate), [], []
        horizons = scenario.sample().time.max() * np.array([0.1, 1.0])
        for seed in range(count):
            data = scenario.sample(seed)
            _, lower, upper = rs.forecast(rs.fit(data, rs.Weibull()), data, horizons)
            ages = data.time[~data.failed][:, None]
            risks = -np.expm1((ages / law.scale) ** 2 - ((ages + horizons) / law.scale) ** 2)
            future = np.sum(rng.random(ages.shape) < risks, axis=0)
            hits.append([future < lower, future > upper])
            widths.append(upper - lower)
        for label, (below, above), width in zip(
            ("0.1", "1"), np.mean(hits, axis=0).T, np.median(widths, axis=0), strict=True
        ):
            rows.append(
                [round(n * (1 - rate)), label, f"{1 - below - above:.1%}", f"{below:.1%}", f"{above:.1%}", width]
            )
    page.add(
        "## Forecasts",
        f"95% prediction intervals on {count} simulated fleets. A horizon is in multiples of the oldest age.",
    )
    page.table(["failures seen", "horizon", "held the count", "count below", "count above", "median width"], rows)


def drives(page: Page, folder: Path, count: int) -> None:
    data = rs.read(
        folder / "backblaze" / "st4000dm000_2013_2016q3.csv", time="exit_hours", failed="failed", entry="entry_hours"
    )
    errors, _, fits = repeat(data, rs.GLFP(pi=0.054), rs.RDCS(r=3000, r0=500), count)
    # The other maximum has mode 1 as the steeper.
    same = sum(fit.params["shape1"] < fit.params["shape2"] for fit in fits)
    page.add(
        "## RDCS on the ST4000DM000",
        f"GLFP with pi = 0.054 and RDCS(r=3000, r0=500), on Backblaze's data. {same} of {count} seeds found the exact "
        "fit's maximum. The median distance from the MLE, in standard errors:",
    )
    page.table(list(fits[0].params), [np.median(np.abs(errors), axis=0)])


def main() -> None:
    given = options(__doc__).parse_args()
    warnings.simplefilter("ignore", rs.FitWarning)
    page = Page(given.output, "accuracy", "Accuracy and coverage", "python -m benchmarks.accuracy")
    share = 0.02 if given.quick else 1
    parts = {
        "auto": partial(auto, page, 200_000 if given.quick else 10**6),
        "control": partial(control_variate, page, 20_000 if given.quick else 10**6, int(500 * share)),
        "coverage": partial(coverage, page, 20_000 if given.quick else 250_000, int(300 * share)),
        "forecasts": partial(forecasts, page, int(1000 * share)),
        "covariates": partial(forecast_coverage.with_covariates, int(500 * share), page),
        "few": partial(few_failures.location_scale, int(1000 * share), page),
        "others": partial(few_failures.other_models, int(300 * share), page),
        "mixtures": partial(trust.spurious_mixtures, int(100 * share), page),
        "alarms": partial(trust.false_alarms, int(1000 * share), page),
        "weights": partial(weighted_checks.false_alarms, int(400 * share), page),
        "pooled": partial(pooling.coverage, int(1500 * share), page),
    }
    if folder := real_data():
        parts["back-test"] = partial(trust.back_test, folder, page)
        parts["pooled-back-test"] = partial(pooling.back_test, folder, 6 if given.quick else 1, page)
        parts["pooled-drives"] = partial(pooling.against_references, folder, page)
        parts["drives"] = partial(drives, page, folder, int(100 * share))
        parts["maxima"] = partial(against_brute_force, folder, int(500 * share), page)
    page.fill(parts, given.only)


if __name__ == "__main__":
    main()
