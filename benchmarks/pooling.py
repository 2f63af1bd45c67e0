"""Pooling: how often its bounds hold, how it forecasts real drives, and how fast it is beside a loop of SurPyval.

The accuracy benchmark runs the first two, and the speed benchmark the last.
"""

import contextlib
import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import relsub_jax as rs
from benchmarks.reporting import Page, against, real_data, seconds
from benchmarks.trust import QUARTER, drives_at_cuts

if TYPE_CHECKING:
    import pandas as pd

_OLDEST = 10.0


class _Kinds(NamedTuple):
    """How simulated groups differ. The typical group is a Weibull with shape 1.5, of which 6% fail by the age of 5."""

    height: float = 0.0
    """The standard deviation of the log cumulative hazard at the age of 5."""
    log_scale: float = 0.0
    log_shape: float = 0.0

    def draw(self, rng: np.random.Generator, n_groups: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the shapes and the scales of some groups."""
        shapes = 1.5 * np.exp(self.log_shape * rng.normal(size=n_groups))
        if self.log_scale:
            return shapes, 32 * np.exp(self.log_scale * rng.normal(size=n_groups))
        log_cumulatives = -2.8 + self.height * rng.normal(size=n_groups)
        return shapes, 5 * np.exp(-log_cumulatives / shapes)


_USUAL = _Kinds(height=1.0, log_shape=0.3)
_POPULATIONS = {
    "rates and shapes differ": _USUAL,
    "log scale is normal": _Kinds(log_scale=0.5, log_shape=0.2),
    "one shape": _Kinds(height=0.7),
    "all alike": _Kinds(),
}


class _SimulatedFleet(NamedTuple):
    data: rs.Lifetimes
    b10: np.ndarray
    """The true B10 life of each group, and lastly of one more that has no data."""


def _simulated(rng: np.random.Generator, kinds: _Kinds, n_groups: int) -> _SimulatedFleet:
    """Simulate groups of 5 to 3,000 units, of which some are young. A third of the units enter late."""
    shapes, scales = kinds.draw(rng, n_groups + 1)
    sizes = np.exp(rng.uniform(np.log(5), np.log(3000), n_groups)).astype(int)
    group = np.repeat(np.arange(n_groups), sizes)
    end = rng.uniform(0.3, 1, n_groups)[group] * rng.uniform(0.5, 1, len(group)) * _OLDEST
    entry = end * rng.uniform(0, 0.6, len(group)) * (rng.random(len(group)) < 1 / 3)
    # Each unit is known to have lived until its entry.
    shape, scale = shapes[group], scales[group]
    life = scale * ((entry / scale) ** shape + rng.exponential(size=len(group))) ** (1 / shape)
    data = rs.Lifetimes(np.minimum(life, end), failed=life <= end, entry=entry, covariates={"group": group})
    return _SimulatedFleet(data, scales * (-np.log(0.9)) ** (1 / shapes))


def _coverage_cells(kinds: _Kinds, n_groups: int, n_fleets: int) -> list[Any]:
    """Pool many fleets, and give the shares of intervals that held the truth."""
    rng = np.random.default_rng(n_groups)
    held = []
    failures = []
    for _ in range(n_fleets):
        fleet = _simulated(rng, kinds, n_groups)
        # A few small groups may have too few failures for any fit.
        with contextlib.suppress(rs.FitError):
            pooled = rs.fit_pooled(fleet.data, rs.Weibull(), by="group")
            fits = [*pooled.groups.values(), pooled.new_group]
            _, lower, upper = np.transpose([fit.quantile(0.1) for fit in fits])
            held.append((lower <= fleet.b10) & (fleet.b10 <= upper))
            failures.append([fit.n_failed for fit in pooled.groups.values()])

    of_groups = np.array(held)[:, :-1]
    # The groups of one fleet share its population's error, so the Monte Carlo error is taken between fleets.
    error = of_groups.mean(axis=1).std() / np.sqrt(len(held))
    has_none = np.array(failures) == 0
    shares = [has_none.mean(), of_groups[has_none].mean(), np.array(held)[:, -1].mean()]
    return [
        f"{len(held)} of {n_fleets}",
        f"{of_groups.mean():.1%} ± {error:.1%}",
        *(f"{share:.0%}" for share in shares),
    ]


def coverage(n_intervals: int, page: Page) -> None:
    """Add the section on coverage. From ten groups up, each row rests on about `n_intervals` groups."""
    rows = []
    for name, kinds in _POPULATIONS.items():
        for n_groups in (4, 10, 30, 100) if kinds is _USUAL else (10, 30, 100):
            n_fleets = max(n_intervals // max(n_groups, 10), 2)
            rows.append([name, n_groups, *_coverage_cells(kinds, n_groups, n_fleets)])
            print(*rows[-1], file=sys.stderr, flush=True)
    page.add(
        "## Pooled bounds",
        "95% bounds on each group's B10 life from `fit_pooled`, with their Monte Carlo error, on simulated Weibull "
        "fleets. A group has 5 to 3,000 units, and a third of them enter late. Where rates and shapes differ, the "
        "standard deviation is 1 in log H and 0.3 in the log shape. Where the log scale is normal (0.5, and 0.2 in the "
        "log shape), the population is not quite the one that pooling assumes. With one shape, it is 0.7 in log H. The "
        "last column has only one interval for each fleet, and so is rough.",
    )
    headings = ["population", "groups", "fleets pooled", "held B10", "groups without failures", "held theirs"]
    page.table([*headings, "held a new group's"], rows)


class _Outcome(NamedTuple):
    """One forecast of one drive model, and what came of it."""

    past_failures: int
    count: int
    bounds: tuple[float, float]
    widened: tuple[float, float]


def _forecasts_of_drives(folder: Path, every: int) -> Iterator[_Outcome]:
    """Pool the drive models at the end of every so many quarters, and forecast those that few drives leave."""
    for drives in list(drives_at_cuts(folder, since="2013-09-30"))[::every]:
        past = rs.Lifetimes(
            drives.age, failed=drives.has_failed, entry=drives.entry_hours, covariates={"model": drives.model}
        )
        pooled = rs.fit_pooled(past, rs.Weibull(), by="model")
        for model, running in drives[drives.is_running].groupby("model"):
            if running.will_retire.mean() >= 0.05:
                continue
            fit = pooled.groups[model]
            fleet = rs.Lifetimes(running.age, failed=np.zeros(len(running)))
            bounds, widened = (rs.forecast(fit, fleet, QUARTER, overdispersed=wider)[1:] for wider in (False, True))
            yield _Outcome(fit.n_failed, int(running.will_fail.sum()), bounds, widened)


def _scored(counts: np.ndarray, bounds: np.ndarray) -> list[Any]:
    """Give the share of 95% intervals that held, and their mean interval score (Gneiting and Raftery 2007)."""
    lower, upper = bounds.T
    miss = np.maximum(lower - counts, 0) + np.maximum(counts - upper, 0)
    return [f"{np.mean(miss == 0):.1%}", float(np.mean(upper - lower + 2 / 0.05 * miss))]


def back_test(folder: Path, every: int, page: Page) -> None:
    """Add the section on forecasts of real drives, from the end of every so many quarters."""
    past_failures, counts, bounds, widened = map(np.array, zip(*_forecasts_of_drives(folder, every), strict=True))
    bands = {"none": (0, 0), "1 or 2": (1, 2), "3 to 14": (3, 14), "all under 15": (0, 14), "15 or more": (15, np.inf)}
    rows = []
    for name, (fewest, most) in bands.items():
        chosen = (fewest <= past_failures) & (past_failures <= most)
        scores = [*_scored(counts[chosen], bounds[chosen]), *_scored(counts[chosen], widened[chosen])]
        rows.append([name, int(chosen.sum()), *scores])
    page.add(
        "## Pooled forecasts on real drives",
        "Backblaze's drive models, pooled under a Weibull at each quarter's end from September 2013 to June 2016, with "
        "ages interpolated by date. Each model with under 5% retirements is forecast 91 days ahead. The interval score "
        "is the 95% interval's width, plus 40 times any amount by which it misses. For models with under 15 failures, "
        "the targets are to hold 93% of the time with a mean score of at most 4.",
    )
    page.table(["failures so far", "forecasts", "held", "mean score", "held, overdispersed", "mean score"], rows)


def _read_drives(path: Path) -> rs.Lifetimes:
    return rs.read(path, time="exit_hours", entry="entry_hours", failed="failed", categorical=["model"])


def against_references(folder: Path, page: Page) -> None:
    """Add the section that sets the pooled drive models beside two other hierarchical fits."""
    import pandas as pd

    on_grid = json.loads((folder / "fleets" / "pooled_drives.json").read_text(encoding="utf-8"))
    pooled = rs.fit_pooled(_read_drives(folder / on_grid["file"]), rs.Weibull(), by="model")
    mittman = rs.fit_pooled(_read_drives(folder / "fleets" / "mittman_44_models.csv.gz"), rs.Weibull(), by="model")
    published = pd.read_csv(folder / "fleets" / "mittman_b10_by_model.csv", index_col="model")

    def compared(ours: "pd.DataFrame", theirs: "pd.DataFrame") -> list[Any]:
        b10 = ours["b10"]
        value, lower, upper = (theirs.loc[b10.index].iloc[:, column] for column in range(3))
        is_inside = (lower <= b10) & (b10 <= upper)
        return [
            len(b10),
            b10.corr(value, method="spearman"),
            int(is_inside.sum()),
            f"{np.median(abs(b10 / value - 1)):.1%}",
        ]

    rows = [
        ["a Weibull on a fine grid", *compared(pooled.table(), pd.DataFrame(on_grid["b10"]).T)],
        ["Mittman et al.'s GLFP", *compared(mittman.table(), published[["b10_median_hours", "b10_q025", "b10_q975"]])],
    ]
    page.add(
        "## Pooled B10 lives of real drives",
        "A pooled Weibull on Backblaze's drives, against two references. The first is the same model summed on a fine "
        "grid by other code, with log H at 20,000 hours as its coordinate. Its marginal log-likelihood is "
        f"{on_grid['marginal_loglik']:.2f}, and ours is {pooled.loglik:.2f}. The second is the saved posterior of "
        "Mittman, Lewis-Beck and Meeker (2019), on their own data and under another family.",
    )
    page.table(["reference", "models", "rank correlation", "inside its 95% bounds", "median difference"], rows)


def pooling_beside_surpyval(rounds: int, page: Page) -> None:
    """Give how long pooling the drive models takes, beside fitting them apart with SurPyval."""
    import pandas as pd
    import surpyval

    if (folder := real_data()) is None:
        return
    drives = pd.read_csv(folder / "backblaze" / "drives_2013_2016q3.csv")
    # SurPyval refuses a drive that was never watched.
    watched = drives[drives.exit_hours > drives.entry_hours]

    def apart() -> None:
        for _, own in watched.groupby("model"):
            # It also refuses a model with too few failures.
            with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
                ages, entries = own.exit_hours.to_numpy(float), own.entry_hours.to_numpy(float)
                surpyval.Weibull.fit(ages, c=1 - own.failed.to_numpy(), tl=entries)

    def pooled() -> Any:
        covariates = {"model": drives.model}
        data = rs.Lifetimes(drives.exit_hours, failed=drives.failed, entry=drives.entry_hours, covariates=covariates)
        return rs.fit_pooled(data, rs.Weibull(), by="model")

    calls = {"SurPyval, apart": apart, "`fit_pooled`": pooled, "`fit_pooled` and its table": lambda: pooled().table()}
    # The rivals take turns, and the first round only warms them up.
    times = np.array([[seconds(call) for call in calls.values()] for _ in range(rounds + 1)])[1:]
    table = []
    for name, own in zip(calls, times.T, strict=True):
        ratio = against(float(np.median(times[:, 0] / own)), "≥", 1) if table else ""
        table.append([name, float(np.median(own)), ratio])
    page.add("## How long does pooling take?", "A Weibull for each of Backblaze's 79 drive models.")
    page.table(["fitter", "warm seconds", "times as fast as SurPyval"], table)
