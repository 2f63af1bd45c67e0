"""False alarms and misses: of mixtures in `compare`, of `check`, of the warning on rows, and of forecasts."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import relsub_jax as rs
from benchmarks.reporting import Page

if TYPE_CHECKING:
    import pandas as pd

QUARTER = 91 * 24
"""A back-test forecasts this many hours ahead."""
MIXTURES = (rs.LFP, rs.GLFP, rs.WeibullMixture)


def one_mode(rng: np.random.Generator, shape: float, scale: float, n: int) -> rs.Lifetimes:
    life, end = scale * rng.weibull(shape, n), rng.uniform(2000, 12_000, n)
    return rs.Lifetimes(np.minimum(life, end), failed=life < end)


def spurious_mixtures(count: int, page: Page) -> None:
    rows = []
    for case in ((1.3, 30_000, 3000), (0.7, 30_000, 300), (3, 9000, 100), (2, 40_000, 30_000)):
        rng = np.random.default_rng(0)
        tables = [rs.compare(one_mode(rng, *case), [rs.Weibull(), *(m() for m in MIXTURES)]) for _ in range(count)]
        cells = []
        for name in (repr(mixture()) for mixture in MIXTURES):
            above = np.mean([t.index.get_loc(name) < t.index.get_loc("Weibull()") for t in tables])
            gains = [t.loglik[name] - t.loglik["Weibull()"] for t in tables]
            cells.append(f"{above:.0%} ({np.quantile(np.nan_to_num(gains), 0.95):.1f})")
        rows.append([*case, *cells, f"{np.mean([t.index[0] != 'Weibull()' for t in tables]):.0%}"])
    page.add(
        "## Mixtures on data with one mode",
        f"How often `compare` ranks a mixture above the true Weibull, in {count} simulated fleets that are censored "
        "uniformly between 2,000 and 12,000. In brackets is the gain in log-likelihood that one fleet in 20 exceeds.",
    )
    page.table(["shape", "scale", "units", *(mixture.__name__ for mixture in MIXTURES), "any"], rows)


def _inspected(data: rs.Lifetimes, step: float) -> rs.Lifetimes:
    """Units are looked at every `step` of age, up to the fifth look."""
    lower = np.minimum(np.floor(data.time / step), 5) * step
    return rs.Lifetimes.from_intervals(lower, np.where(lower < 5 * step, lower + step, np.inf))


def right_families() -> Iterator[tuple[str, Callable[[int], rs.Lifetimes], Any]]:
    weibull, rng = rs.Weibull(2, 4), np.random.default_rng(0)
    for n, rate in ((60, 0.5), (5000, 0.99), (5000, 0.8)):
        yield f"Weibull, {n:,} units, {rate:.0%} censored", rs.Scenario(weibull, n, rate).sample, rs.Weibull()
    yield "LogNormal, 500 units, 10% censored", rs.Scenario(rs.LogNormal(1, 1), 500, 0.1).sample, rs.LogNormal()
    columns = {"heat": rng.normal(size=1000), "site": rng.choice(["A", "B"], 1000)}
    law = rs.AFT(weibull, {"heat": -0.5, "site[B]": 0.4}, reference={"site": "A"})
    yield "AFT, 1,000 units, 70% censored", rs.Scenario(law, 1000, 0.7, covariates=columns).sample, rs.AFT(rs.Weibull())
    whole = rs.Scenario(weibull, 1000, 1e-6, truncated=False)
    yield "Weibull, 1,000 units at five inspections", lambda seed: _inspected(whole.sample(seed), 0.8), rs.Weibull()
    yield "Weibull, 100,000 units, 90% censored", rs.Scenario(weibull, 100_000, 0.9).sample, rs.Weibull()


def false_alarms(count: int, page: Page) -> None:
    rows = []
    for name, sample, family in right_families():
        fits = [rs.fit(sample(seed), family) for seed in range(count)]
        # A fit holds the test that `check` would make, without the search for influential rows.
        rejected = np.mean([fit._misfit.p_value < 0.05 for fit in fits])
        rows.append([name, f"{rejected:.1%}", sum(any("hangs on" in text for text in fit.warnings) for fit in fits)])
    page.add("## False alarms", f"On {count:,} simulated fleets of the family that is fitted.")
    page.table(["fleet", "rejected by `check` at 5%", "warnings that a few rows move the fit"], rows)


def drives_at_cuts(folder: Path, since: str = "2013-06-30") -> Iterator["pd.DataFrame"]:
    """The drives as they were known at each quarter's end, with what became of the running ones in the next 91 days."""
    import pandas as pd

    drives = pd.read_csv(folder / "backblaze" / "drives_2013_2016q3.csv", parse_dates=["first_date", "last_date"])
    ahead = pd.Timedelta(hours=QUARTER)
    for cut in pd.date_range(since, drives.last_date.max() - ahead, freq="QE"):
        seen = drives[drives.first_date <= cut]
        is_running = seen.last_date > cut
        ever_fails = seen.failed > 0
        share = np.where(is_running, (cut - seen.first_date) / (seen.last_date - seen.first_date), 1.0)
        yield seen.assign(
            age=seen.entry_hours + share * (seen.exit_hours - seen.entry_hours),
            is_running=is_running,
            has_failed=ever_fails & ~is_running,
            will_fail=ever_fails & is_running & (seen.last_date <= cut + ahead),
            will_retire=~ever_fails & is_running & (seen.last_date < cut + ahead),
        )


def quarters(folder: Path, ranks: slice, fewest: int) -> Iterator[tuple[rs.Lifetimes, rs.Lifetimes, int]]:
    """A model's drives up to a quarter's end, those in service then, and how many of these failed in 91 days."""
    import pandas as pd

    failures = pd.read_csv(folder / "backblaze" / "drives_2013_2016q3.csv").groupby("model").failed.sum()
    models = failures.nlargest(ranks.stop).index[ranks]
    for drives in drives_at_cuts(folder):
        for _, seen in drives[drives.model.isin(models)].groupby("model"):
            running = seen[seen.is_running]
            if seen.has_failed.sum() >= fewest and len(running) and running.will_retire.mean() < 0.05:
                past = rs.Lifetimes(seen.age, failed=seen.has_failed, entry=seen.entry_hours)
                yield past, rs.Lifetimes(running.age, failed=np.zeros(len(running))), int(running.will_fail.sum())


def back_test(folder: Path, page: Page) -> None:
    rows = []
    for ranks, fewest in ((slice(0, 7), 50), (slice(7, 30), 15)):
        found = []
        for past, fleet, count in quarters(folder, ranks, fewest):
            with contextlib.suppress(rs.FitError):
                fit = rs.fit(past, rs.Weibull())
                ends = [rs.forecast(fit, fleet, QUARTER, overdispersed=wider)[1:] for wider in (False, True)]
                found.append([(lower <= count <= upper, upper - lower) for lower, upper in ends])
        held, widths = np.transpose(found)
        cells = [f"{held[i].sum():.0f} (width {np.median(widths[i]):g})" for i in (0, 1)]
        rows.append([f"{ranks.start + 1} to {ranks.stop}", fewest, len(found), *cells])
    page.add(
        "## Forecasts on real drives",
        "Backblaze's drive models, cut at each quarter's end with ages interpolated by date. A Weibull forecasts the "
        "next 91 days, in the quarters with under 5% retirements. The last columns count the 95% intervals that held "
        "the true count, and give their median width.",
    )
    page.table(["models, by their failures", "past failures, at least", "quarters", "default", "overdispersed"], rows)
