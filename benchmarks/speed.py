"""Speed and memory against the peers. Run it on an idle machine, with the `peers` extra installed."""

import itertools
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

import relsub_jax as rs
from benchmarks import fleets
from benchmarks.contenders import OURS, PEERS
from benchmarks.gain import error_against_time
from benchmarks.race import UNCACHED, Case, Race, run
from benchmarks.reporting import Page, cell, options, panels, real_data, seconds

CENSORING = (0.9, 0.9993)
NAMES = (*OURS, "baseline", *PEERS)
Target = tuple[str, float, str, float]
"""What is measured, its value, and how that should compare with a bound."""


def run_grid(race: Race, big: int, huge: bool) -> None:
    sizes = [n for n in (10**k for k in range(3, 8)) if n <= 10 * big]
    for family, truncated in (("Weibull", True), ("Weibull", False), ("Exponential", True), ("GLFP", True)):
        fewest = 500 if family == "GLFP" else 5
        cases = [Case(family, truncated, c, n) for c in CENSORING for n in sizes if n * (1 - c) > min(fewest, big / 30)]
        peers = () if family == "GLFP" else PEERS[:2] if truncated else PEERS
        for name in ("Full", "Auto", "RDS", "RDCS", "baseline", *peers):
            chosen = [case for case in cases if name != "RDCS" or case.n * (1 - case.censoring) < 900]
            headline = (family, truncated) == ("Weibull", True)
            if huge and headline and name in OURS[:3]:
                chosen.append(Case(family, truncated, 0.9, 10**8))
            if name not in OURS:
                chosen = [case for case in chosen if case.n <= big or case.censoring == 0.9]
            patience = {"SurPyval": 8, "lifelines": 4}.get(name, 1) if headline else 4 if family == "GLFP" else 1
            if chosen and (headline or name not in ("RDS", "RDCS")):
                race.enter(name, chosen, patience if name not in OURS else 1.5)


def fastest_peer(race: Race, case: Case) -> float:
    return float(np.nanmin([race.of(case, name).warm for name in PEERS]))


def headline_targets(race: Race, big: int, page: Page) -> list[Target]:
    targets, rows = [], []
    for family, censoring in itertools.product(("Weibull", "GLFP"), CENSORING):
        case = Case(family, True, censoring, big)
        warm = {name: time for name in NAMES if np.isfinite(time := race.of(case, name).warm)}
        rival = "baseline" if family == "GLFP" else min(warm.keys() & PEERS, key=warm.__getitem__)
        ours = [name for name in OURS if name in warm]
        times = run("benchmarks.probes", "duel", family, race.path(case), rival, *ours)
        for name in ours:
            ratios = np.divide(times[rival], times[name])
            bound = {"Weibull": (150, 60), "GLFP": (20, 8)}[family][name == "Full"]
            label = f"{family}, {censoring:.2%} censored, {name}"
            targets.append((f"{label}: times faster than {rival}", np.median(ratios), ">=", bound))
            spread = f"{cell(ratios.min())} to {cell(ratios.max())}"
            ours_ms, rival_ms = (1000 * np.median(times[one]) for one in (name, rival))
            rows.append([label, ours_ms, rival, rival_ms, spread, warm[rival] / warm[name]])
    page.add("## Turn about", f"Medians of five rounds on {big:,} truncated rows, warm.")
    page.table(["case", "ms", "rival", "its ms", "range of the ratio", "ratio in separate processes"], rows)
    return targets


def show_profile(race: Race, big: int, page: Page) -> None:
    parts = ("copy and check", "draw the pilot", "score and draw", "solve subsamples", "exact passes", "other")
    found = {n: run("benchmarks.probes", "profile", race.path(Case("Weibull", True, 0.9, big)), n) for n in OURS[:3]}
    page.add("## Profile", "Mean warm milliseconds at 90% censoring. The first pass over the rows includes their logs.")
    page.table(["method", *parts], ([n, *(1000 * one.get(p, np.nan) for p in parts)] for n, one in found.items()))


def size_targets(race: Race, big: int) -> list[Target]:
    targets = []
    small, one, ten = (Case("Weibull", True, 0.9, n) for n in (1000, big, 10 * big))
    targets.append(
        (
            "1,000 rows: times faster than the fastest peer",
            fastest_peer(race, small) / race.of(small, "Auto").warm,
            ">=",
            1,
        )
    )
    for name in OURS[:2]:
        extra = (race.of(ten, name).peak - race.of(small, name).peak) / (17e-6 * ten.n)
        targets.append(
            (f"{name}, ten times the rows: times the time", race.of(ten, name).warm / race.of(one, name).warm, "<=", 11)
        )
        targets.append(
            (f"{name}, ten times the rows: memory beyond the runtime and the input, in inputs", extra - 1, "<=", 3)
        )
    return targets


def write_parquet(data: rs.Lifetimes, path: Path) -> None:
    pyarrow.parquet.write_table(pa.table({"time": data.time, "failed": data.failed, "entry": data.entry}), path)


def cold_targets(race: Race, folder: Path, big: int, page: Page) -> list[Target]:
    path, parquet = race.path(Case("Weibull", True, 0.9, big)), folder / "cold.parquet"
    write_parquet(rs.Scenario(fleets.law("Weibull", 0.9), big, 0.9).sample(), parquet)
    command = [sys.executable, "-m", "relsub_jax", "fit", str(parquet), "--time=time", "--failed=failed"]

    def one_round(index: int) -> dict[str, float]:
        environment = UNCACHED | {"XDG_CACHE_HOME": str(folder / f"cache{index}")}
        fit = partial(subprocess.run, [*command, "--entry=entry"], env=environment, check=True, capture_output=True)
        calls = {name: partial(run, "benchmarks.contenders", name, "Weibull", 0, path) for name in ("SurPyval", "Auto")}
        calls |= {f"`relsub fit`, {turn} run": fit for turn in ("first", "second")}
        return {name: seconds(call) for name, call in calls.items()}

    rounds = [one_round(index) for index in range(5)]
    times = {name: np.median([one[name] for one in rounds]) for name in rounds[0]}
    page.add("## Whole processes", f"Imports, compilation and one fit of {big:,} rows. Medians of five rounds.")
    page.table(["process", "seconds"], times.items())
    return [
        ("A cold process, as a share of SurPyval's", times["Auto"] / times["SurPyval"], "<=", 1),
        (
            "The command's second run, as a share of SurPyval's process",
            times["`relsub fit`, second run"] / times["SurPyval"],
            "<=",
            0.6,
        ),
    ]


def engine_targets(big: int, replicates: int) -> list[Target]:
    scoring, study = run("benchmarks.probes", "scoring", big), run("benchmarks.probes", "study", big, replicates)
    floor = f"in floors of {1000 * scoring['floor']:.1f} ms"
    targets = [
        (f"The scoring pass, {floor}", scoring["plain"] / scoring["floor"], "<=", 2.5),
        (f"The same with the control variate's totals, {floor}", scoring["totals"] / scoring["floor"], "<=", 2.5),
        ("Fits that compile, of 40 of different sizes", run("benchmarks.probes", "compilations", big), "<=", 6),
        (f"{replicates} RDS replicates, warm: seconds (first: {study['first']:.0f})", study["warm"], "<=", 10),
        ("The same: peak memory in MB", study["peak"], "<=", 2000),
    ]
    if folder := real_data():
        found = run("benchmarks.probes", "groups", folder / "backblaze" / "drives_2013_2016q3.csv")
        label = f"All 79 drive models in {found['ours']:.2f} s: times faster than a loop over SurPyval"
        targets.append((label, found["theirs"] / found["ours"], ">=", 5))
    return targets


def covariate_targets(race: Race, big: int) -> list[Target]:
    cases = [Case("Weibull", True, 0.99, n, 30) for n in (max(big // 30, 5000), big)]
    for name in ("Full", "Auto"):
        race.enter(name, cases, patience=np.inf)
    for name in PEERS[:2]:
        race.enter(name, cases[:1])
    # The peers take minutes at full size, so only the faster goes on.
    race.enter(min(PEERS[:2], key=lambda name: race.of(cases[0], name).warm), cases, patience=np.inf)
    full = race.of(cases[-1], "Full").warm
    times = run("benchmarks.probes", "duel", "Weibull", race.path(cases[-1]), "Full", "Auto")
    return [
        ("30 covariates, Full: times faster than the fastest peer", fastest_peer(race, cases[-1]) / full, ">=", 20),
        ("30 covariates, Auto: times faster than Full", np.median(np.divide(times["Full"], times["Auto"])), ">=", 2),
    ]


def file_targets(folder: Path, rows: int, page: Page) -> list[Target]:
    """Ten files of this many rows, against the first of them."""
    for index in range(10):
        write_parquet(rs.Scenario(fleets.law("Weibull", 0.9), rows, 0.9).sample(index), folder / f"part{index}.parquet")
    table, targets = [], []
    for method in ("Auto", "Full"):
        one, ten = (
            run("benchmarks.probes", "streamed", folder / name, method) for name in ("part0.parquet", "part*.parquet")
        )
        table += [
            [method, n, f["reads"], f["seconds"], f["pyarrow"], f["peak"]] for n, f in ((rows, one), (10 * rows, ten))
        ]
        label = f"scan of {10 * rows:,} Parquet rows, {method}"
        targets += [
            (f"{label}: peak memory in MB", ten["peak"], "<=", 1500),
            (f"{label}: peak over that for a tenth of them", ten["peak"] / one["peak"], "<=", 1.3),
            (
                f"{label}: time over pyarrow's for as many reads",
                ten["seconds"] / ten["reads"] / ten["pyarrow"],
                "<=",
                3,
            ),
        ]
    page.add("## Streamed files")
    page.table(["method", "rows", "reads", "seconds", "pyarrow, one read", "peak MB"], table)
    return targets


def show_grid(race: Race, page: Page) -> None:
    cases = sorted({case for case, _ in race.timings})
    figure, axes = panels(1, 2, 5)
    for ax, censoring in zip(axes[0], CENSORING, strict=True):
        for name in NAMES[:-2]:
            line = [(c.n, race.of(c, name).warm) for c in cases if c[:3] == ("Weibull", True, censoring)]
            ax.loglog(*zip(*line, strict=True), "o-" if name in OURS else "s--", label=name)
        ax.set(xlabel="Rows", ylabel="Warm time (s)", title=f"Truncated Weibull, {censoring:.2%} censored")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper")
    page.add("## Every case")
    page.figure(figure, "speed", "Time against rows")

    def warm(timing: Any) -> str:
        return timing.error or cell(timing.warm) + ("" if not timing.gap > 0.05 else f" ({cell(timing.gap)})")

    for caption, show in {
        "Warm seconds. In brackets, any shortfall of over 0.05 from the log-likelihood of `Full`.": warm,
        "Seconds for the first call at each size. Sizes rise within one process, so the smallest includes imports, "
        "and compilation falls where it is first needed.": lambda timing: timing.first,
        "Peak memory of the process so far, in MB.": lambda timing: timing.peak,
    }.items():
        page.add(caption)
        labels = [
            f"{c.family}{'' if c.truncated else ', no entry'}{', 30 covariates' * bool(c.covariates)}" for c in cases
        ]
        rows = [
            [label, f"{c.censoring:.2%}", c.n, *(show(race.of(c, name)) for name in NAMES)]
            for label, c in zip(labels, cases, strict=True)
        ]
        page.table(["data", "censored", "rows", *NAMES], rows)
    page.add(f"No log-likelihood beat `Full` by over {-np.nanmin([t.gap for t in race.timings.values()]):.1g}.")


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--budget", type=float, default=20, help="skip a fit that would take more seconds than this")
    given = parser.parse_args()
    warnings.simplefilter("ignore", rs.FitWarning)
    big, command = 10**4 if given.quick else 10**6, f"python -m benchmarks.speed --budget {given.budget:g}"
    page = Page(given.output, "speed", "Speed and memory", command, "surpyval", "lifelines", "scipy", "survival")
    with tempfile.TemporaryDirectory() as name:
        race = Race(folder := Path(name), given.budget)
        run_grid(race, big, huge=not given.quick)
        targets = headline_targets(race, big, page) + size_targets(race, big) + covariate_targets(race, big)
        show_profile(race, big, page)
        show_grid(race, page)
        targets += cold_targets(race, folder, big, page) + engine_targets(big, 10 if given.quick else 500)
        targets += file_targets(folder, 10 * big, page)
    page.add("## Targets", f"At {big:,} simulated, left-truncated Weibull rows, unless a line says otherwise.")
    met = {">=": np.greater_equal, "<=": np.less_equal}
    rows = [
        [what, value, f"{sign} {bound:g}", "met" if met[sign](value, bound) else "**missed**"]
        for what, value, sign, bound in targets
    ]
    page.table(["measure", "measured", "target", ""], rows)
    error_against_time(10**5 if given.quick else big, 2 if given.quick else 40, page)


if __name__ == "__main__":
    main()
