"""The warning on a few rows that ruin a fit, and the guard against a mixture's spikes."""

import re
import warnings

import numpy as np
import pyarrow as pa
import pytest
from support import weibull_fleet

import relsub_jax as rs


def spoiled(n, window, factor, failed, n_bad):
    data = weibull_fleet(n, window, shape=4.0)
    rows = np.flatnonzero(data.failed == failed)[5 : 5 + n_bad]
    columns = {"time": data.time.copy(), "failed": data.failed, "entry": data.entry.copy()}
    columns["time"][rows] *= factor
    columns["entry"][rows] *= np.minimum(factor, 1)
    return columns, rows


@pytest.mark.parametrize(
    "case",
    [
        (300_000, 1.8, 1000, False, 1),
        (300_000, 1.8, 20, False, 3),
        (300_000, 1.8, np.array([20, 1e4]), False, 2),
        (300_000, 1.8, 100, True, 1),
        (200, 4.0, 60, False, 1),
        (200, 4.0, 1e-6, True, 2),
    ],
)
def test_ruinous_rows_are_named_with_the_fit_without_them(case):
    columns, rows = spoiled(*case)
    clean = rs.fit(rs.Lifetimes(**{name: np.delete(column, rows) for name, column in columns.items()}), rs.Weibull())
    with pytest.warns(rs.FitWarning, match="hangs on"):
        fit = rs.fit(rs.Lifetimes(**columns), rs.Weibull())
    assert [int(row) for row in re.findall(r"row (\d+)", fit.warnings[0])] == rows.tolist()
    assert float(re.search(r"shape = ([\d.]+)", fit.warnings[0])[1]) == pytest.approx(clean.params["shape"], rel=1e-3)
    assert fit.n_units == case[0] and fit.params["shape"] < clean.params["shape"] - 3 * clean.stderr["shape"]


def test_a_streamed_row_is_named_by_the_fit_and_by_check():
    columns, (row,) = spoiled(600_000, 1.8, 1000, False, 1)
    columns = {name: np.roll(column, 400_000) for name, column in columns.items()}
    scan = rs.scan(pa.table(columns), **{name: name for name in columns})
    with pytest.warns(rs.FitWarning, match=f"row {row + 400_000} "):
        fit = rs.fit(scan, rs.Weibull())
    first, second = rs.check(fit, scan).influential.iloc[:2].itertuples()
    assert first.Index == row + 400_000 and first.influence > 10 > second.influence
    with pytest.warns(rs.FitWarning, match="ages above"):
        rs.fit(rs.digest(scan), rs.Weibull())


def test_clean_samples_bring_no_warning():
    rng = np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for n in (5, 12, 40, 300) * 25:
            life, end = rng.weibull(1.5, n), rng.lognormal(1, 1.5, n)
            rs.fit(rs.Lifetimes(np.minimum(life, end), failed=life < end), rs.Weibull())


@pytest.mark.exhaustive
def test_mixtures_seldom_head_the_table_for_one_mode():
    rng, tables = np.random.default_rng(0), []
    for _ in range(30):
        life, end = 30_000 * rng.weibull(1.3, 3000), rng.uniform(2000, 12_000, 3000)
        tables.append(rs.compare(rs.Lifetimes(np.minimum(life, end), failed=life < end), [rs.GLFP(), rs.Weibull()]))
    # At the 10% that is allowed, eight wins or more would come once in a hundred.
    assert sum(table.index[0] == "GLFP()" for table in tables) < 8
    passed_over = [table for table in tables if table.delta_aic.iloc[0] > 0]
    assert passed_over and all("Passed over" in table.note["GLFP()"] for table in passed_over)
    sound = [fit.params for table in tables if (fit := table.fit["GLFP()"]) and fit.status == "regular"]
    assert max(max(params["shape1"], params["shape2"]) for params in sound) <= 20


def test_a_spike_is_flagged_and_a_true_steep_mode_is_not():
    ages = np.append(1000 * np.random.default_rng(0).weibull(1.3, 100), [498, 499, 500, 502, 503])
    start = {"pi": 0.05, "shape1": 200, "scale1": 501, "shape2": 1.3, "scale2": 1000}
    with pytest.warns(rs.FitWarning, match="spike"):
        assert rs.fit(rs.Lifetimes.from_times(ages), rs.GLFP(), start=start).status == "spike"
    law = rs.GLFP(pi=0.15, shape1=60, scale1=500, shape2=1.3, scale2=2000)
    fit = rs.fit(rs.Scenario(law, 200, 0.5, truncated=False).sample(), rs.GLFP())
    assert fit.status == "regular" and fit.params["scale1"] == pytest.approx(500, abs=4 * fit.stderr["scale1"])
