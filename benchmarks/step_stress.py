"""Cumulative exposure: how often its bounds hold in simulated step-stress tests, and its speed on real histories.

python -m benchmarks.step_stress [--quick] [--only bounds speed]
"""

import functools
import warnings
from typing import Any, NamedTuple

import numpy as np

import relsub_jax as rs
from benchmarks.reporting import Page, options, real_data, seconds

_USE = {"volts": 9.0}
_TRUTH = {"shape": 3.0, "scale": 3000.0, "volts": -3.0}
_B10 = _TRUTH["scale"] * (-np.log(0.9)) ** (1 / _TRUTH["shape"])
_VOLTS = np.array([12.0, 16.0, 20.0, 24.0])
_MODEL = rs.AFT(rs.Weibull(), stress={"volts": "power"}, origin=_USE)
_HORIZON = 500.0
"""A forecast is asked for this many further hours at the use condition."""


class Plan(NamedTuple):
    """A step-stress test. The units take the schedules in turn, and each schedule has the hours of every step."""

    n_units: int
    schedules: tuple[tuple[float, ...], ...]


_ONE = ((400, 200, 100, 50),)
_TWO = ((50, 50, 50, 100), (900, 150, 20, 10))
_PLANS = {
    "15 units, one schedule": Plan(15, _ONE),
    "60 units, one schedule": Plan(60, _ONE),
    "16 units, two schedules": Plan(16, _TWO),
    "60 units, two schedules": Plan(60, _TWO),
}


def _simulated(plan: Plan, rng: np.random.Generator) -> tuple[rs.Lifetimes, int]:
    """Give a test's histories, and the number of its survivors that would fail within the horizon."""
    paces = (_VOLTS / _USE["volts"]) ** -_TRUTH["volts"]
    rows = []
    n_to_fail = 0
    for unit, life_left in enumerate(_TRUTH["scale"] * rng.weibull(_TRUTH["shape"], plan.n_units)):
        age = 0.0
        for hours, volts, pace in zip(plan.schedules[unit % len(plan.schedules)], _VOLTS, paces, strict=True):
            ran = min(hours, life_left / pace)
            age += ran
            rows.append((unit, age, ran < hours, volts))
            life_left -= ran * pace
            if ran < hours:
                break
        else:
            n_to_fail += life_left < _HORIZON
    units, ages, failed, stresses = zip(*rows, strict=True)
    return rs.Lifetimes(ages, failed=failed, covariates={"volts": stresses}, id=units), n_to_fail


def _hits(data: rs.Lifetimes, n_to_fail: int) -> dict[str, float]:
    """Say of each interval whether it holds the truth. One that is refused is left out."""
    fit = rs.fit(data, _MODEL)
    hits: dict[str, float] = {"`check` rejects": rs.check(fit, data).p_value < 0.05}
    _, lower, upper = rs.forecast(fit, data, _HORIZON, covariates=_USE)
    hits["forecast"] = lower <= n_to_fail <= upper
    kinds: dict[str, dict[str, Any]] = {"Wald": {}, "profile": {"profile": data}, "small": {"small_sample": data}}
    for kind, bounds in kinds.items():
        try:
            intervals = fit.confint(**bounds)
            _, lower, upper = fit.quantile(0.1, covariates=_USE, **bounds)
        except (rs.FitError, rs.DataError):
            continue
        hits[f"B10, {kind}"] = lower <= _B10 <= upper
        for name in ("shape", "volts"):
            hits[f"{name}, {kind}"] = intervals[name][0] <= _TRUTH[name] <= intervals[name][1]
    return hits


def bounds(replicates: int, page: Page) -> None:
    """Tabulate how often each 95% interval holds the truth."""
    import pandas as pd

    columns = {}
    for name, plan in _PLANS.items():
        rng = np.random.default_rng(0)
        found = []
        for _ in range(replicates):
            try:
                found.append(_hits(*_simulated(plan, rng)))
            except (rs.FitError, rs.DataError):
                continue
        columns[name] = {"has an estimate": len(found) / replicates, **pd.DataFrame(found).astype(float).mean()}
    page.add("## Do the bounds hold?", f"Shares of {replicates} simulated step-stress tests. The bounds are at 95%.")
    page.table(["", *columns], pd.DataFrame(columns).itertuples())


def speed(page: Page) -> None:
    """Set the time of cumulative exposure on the real drives beside that of proportional hazards."""
    folder = real_data()
    if folder is None:
        page.add("## How long does it take?", "Set RELSUB_DATA to run this part.")
        return
    import pandas as pd

    frame = pd.read_parquet(folder / "backblaze" / "drive_histories.parquet").dropna(subset=["smart_5", "smart_197"])
    roles = {"time": frame["exit_hours"], "failed": frame["failed"], "entry": frame["entry_hours"]}
    covariates = np.log1p(frame[["smart_5", "smart_197"]])

    def warm_seconds(link: Any) -> float:
        times = []
        for _ in range(4):
            # New data have nothing kept from the fit before.
            data = rs.Lifetimes(**roles, covariates=covariates, id=frame["serial_number"])
            times.append(seconds(functools.partial(rs.fit, data, link(rs.Weibull()), method=rs.Full())))
        return float(np.median(times[1:]))

    aft = warm_seconds(rs.AFT)
    ph = warm_seconds(rs.PH)
    page.add("## How long does it take?", "Warm seconds for an exact Weibull fit of Backblaze's drive histories.")
    page.table(["rows", "`AFT`", "`PH`", "ratio"], [[len(frame), aft, ph, aft / ph]])


def main() -> None:
    arguments = options(__doc__).parse_args()
    page = Page(arguments.output, "step_stress", "Cumulative exposure", "python -m benchmarks.step_stress")
    warnings.simplefilter("ignore", rs.FitWarning)
    parts = {
        "bounds": functools.partial(bounds, 5 if arguments.quick else 200, page),
        "speed": functools.partial(speed, page),
    }
    page.fill(parts, arguments.only)


if __name__ == "__main__":
    main()
