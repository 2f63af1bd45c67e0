"""`compare_groups`, against closed forms, a log-rank test written out in full, and SciPy's fits to real drives."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats
from support import best_weibull_profile, read_drives, weibull_profile

import relsub_jax as rs
from relsub_jax._cli.main import relsub


def units(n=500, n_lots=4, seed=0):
    """Simulated, with late entry, counts (some of 0), ties, and failures at their very entry."""
    rng = np.random.default_rng(seed)
    lot = rng.integers(n_lots, size=n)
    entry = rng.integers(0, 6, n)
    life = np.ceil((12 + lot) * rng.weibull(2, n))
    leaving = entry + rng.integers(0, 12, n)
    columns = {"entry": entry, "time": np.minimum(life, leaving), "failed": life <= leaving}
    frame = pd.DataFrame(columns | {"count": rng.integers(0, 4, n), "lot": [f"L{number}" for number in lot]})
    return frame[life >= entry]


def as_data(frame):
    lots = {"lot": frame.lot}
    return rs.Lifetimes(frame.time, failed=frame.failed, entry=frame.entry, count=frame["count"], covariates=lots)


def log_rank_in_full(frame):
    """Form each risk set and its covariance matrix. Give the statistic and the rank."""
    members = pd.get_dummies(frame.lot).to_numpy() * frame[["count"]].to_numpy()
    differences = covariance = 0
    for age in np.unique(frame.time[frame.failed & (frame["count"] > 0)]):
        fails = frame.failed & (frame.time == age)
        at_risk = members[((frame.entry < age) & (frame.time >= age)) | fails].sum(axis=0)
        failed = members[fails].sum(axis=0)
        n, d = at_risk.sum(), failed.sum()
        differences += failed - d * at_risk / n
        covariance += d * (n - d) / max(n - 1, 1) * (np.diag(at_risk / n) - np.outer(at_risk, at_risk) / n**2)
    inverse = np.linalg.pinv(covariance, 1e-10)
    return differences @ inverse @ differences, np.linalg.matrix_rank(covariance, 1e-9)


def assert_log_rank_is_right(found, frame):
    statistic, df = log_rank_in_full(frame)
    assert (found.logrank_statistic, found.logrank_df) == (pytest.approx(statistic, rel=1e-8), df)
    assert found.logrank_p_value == pytest.approx(stats.chi2.sf(statistic, df), rel=1e-6)


def test_constant_rates_have_a_closed_form_even_without_failures():
    frame = units()
    frame.loc[frame.lot == "L3", "failed"] = False
    found = rs.compare_groups(as_data(frame), rs.Exponential(), by="lot")
    failed = (frame["count"] * frame.failed).groupby(frame.lot).sum()
    exposure = (frame["count"] * (frame.time - frame.entry)).groupby(frame.lot).sum()
    expected = exposure * failed.sum() / exposure.sum()
    statistic = 2 * failed[:3] @ np.log((failed / expected)[:3])
    assert (found.statistic, found.df) == (pytest.approx(statistic), 3)
    assert found.p_value == pytest.approx(stats.chi2.sf(statistic, 3), rel=1e-4)
    assert_log_rank_is_right(found, frame)


@pytest.mark.filterwarnings("ignore:Some groups have too few")
@pytest.mark.parametrize(("n", "n_lots"), [(40, 2), (500, 4), (60, 12)])
def test_the_log_rank_test_is_that_of_the_risk_sets(n, n_lots):
    frame = units(n, n_lots)
    assert_log_rank_is_right(rs.compare_groups(as_data(frame), rs.Exponential(), by="lot"), frame)


def test_the_log_rank_test_is_scipys_without_late_entry():
    frame = units(n_lots=2).assign(entry=0, count=1).query("time > 0")
    samples = [stats.CensoredData.right_censored(rows.time, ~rows.failed) for _, rows in frame.groupby("lot")]
    found = rs.compare_groups(as_data(frame), rs.Exponential(), by="lot")
    assert found.logrank_p_value == pytest.approx(stats.logrank(*samples).pvalue)


def test_groups_that_are_never_at_risk_together_are_not_compared():
    frame = units()
    frame.loc[frame.lot.isin(["L2", "L3"]), ["entry", "time"]] += 100
    found = rs.compare_groups(as_data(frame), rs.Exponential(), by="lot")
    assert found.logrank_df == 2
    assert_log_rank_is_right(found, frame)
    found = rs.compare_groups(as_data(frame[frame.lot.isin(["L0", "L3"])]), rs.Exponential(), by="lot")
    assert np.isnan(found.logrank_p_value) and "no two groups were at risk" in str(found)


def test_a_group_with_one_failure_has_only_a_scale_of_its_own():
    """Its own shape would be in the thousands, and would make it look very different."""
    frame = units(n_lots=2).query("time > entry and count > 0")
    small = pd.DataFrame({"entry": 0, "time": [7.999, 8], "failed": [True, False], "count": [1, 3], "lot": "small"})
    whole = as_data(pd.concat([frame, small]))
    log_shape, together = best_weibull_profile(whole)
    apart = sum(best_weibull_profile(as_data(rows))[1] for _, rows in frame.groupby("lot"))
    apart += weibull_profile(as_data(small), log_shape)[0]
    found = rs.compare_groups(whole, rs.Weibull(), by="lot")
    assert (found.statistic, found.df) == (pytest.approx(2 * (apart - together), abs=1e-4), 3)


def test_a_verdict_that_rests_on_one_failure_is_called_rough():
    lots = {"lot": ["A", "A", "B", "B", "C"]}
    data = rs.Lifetimes([1, 9, 2, 9, 1], failed=[1, 0, 1, 0, 1], count=[10, 990, 10, 990, 1], covariates=lots)
    with pytest.warns(rs.FitWarning, match="too few failures for the") as caught:
        found = rs.compare_groups(data, rs.Exponential(), by="lot")
    assert found.warnings == tuple(str(warning.message) for warning in caught)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::relsub_jax.FitWarning")
def test_small_lots_that_are_alike_are_seldom_told_apart_without_a_warning():
    """With three failures in each of 100 lots, both plain tests reject most of the time."""
    rng = np.random.default_rng(0)
    n_trials = 20
    lots = {"lot": np.repeat(np.arange(100), 3)}
    trials = [rs.Lifetimes(rng.weibull(2, 300), failed=np.ones(300), covariates=lots) for _ in range(n_trials)]
    results = [rs.compare_groups(data, rs.Weibull(), by="lot") for data in trials]
    for test, attribute in (("likelihood-ratio", "p_value"), ("log-rank", "logrank_p_value")):
        unwarned = [found for found in results if not any(test in message for message in found.warnings)]
        assert sum(getattr(found, attribute) < 0.05 for found in unwarned) <= stats.binom.ppf(0.99, n_trials, 0.05)


@pytest.mark.exhaustive
def test_a_scan_and_a_digest_give_the_tests_of_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("relsub_jax._sources.streaming._HELD_ROWS", 0)
    frame = units().query("time > entry").sort_values("lot")
    frame[:100].to_csv(tmp_path / "a.csv", index=False)
    frame[100:].to_csv(tmp_path / "b.csv", index=False)
    files = rs.scan(tmp_path, time="time", failed="failed", entry="entry", count="count", covariates=["lot"])
    of_rows = rs.compare_groups(as_data(frame), rs.Weibull(), by="lot")
    for data in (files, rs.digest(files)):
        found = rs.compare_groups(data, rs.Weibull(), by="lot")
        assert (found.statistic, found.df) == (pytest.approx(of_rows.statistic, abs=1e-4), 6)
        assert_log_rank_is_right(found, frame)


def test_one_group_is_refused():
    with pytest.raises(rs.DataError, match="nothing to compare"):
        rs.compare_groups(as_data(units(n_lots=1)), rs.Exponential(), by="lot")


@pytest.mark.parametrize("call", [rs.compare_groups, rs.fit_groups, rs.fit_pooled])
def test_a_list_of_columns_is_refused_as_such(call):
    with pytest.raises(rs.DataError, match="Name one covariate"):
        call(as_data(units()), rs.Exponential(), by=["lot"])


def test_the_command_line_prints_the_same_tests(tmp_path):
    frame = units().query("time > entry")
    frame.to_csv(tmp_path / "units.csv", index=False)
    columns = [f"--{name}={name}" for name in ("time", "failed", "entry", "count")]
    command = ["compare", str(tmp_path / "units.csv"), *columns, "--by", "lot"]
    found = rs.compare_groups(as_data(frame), rs.Weibull(), by="lot")
    printed = json.loads(CliRunner().invoke(relsub, [*command, "--json"]).stdout)
    assert (printed["p_value"], printed["logrank_p_value"]) == pytest.approx((found.p_value, found.logrank_p_value))
    assert CliRunner().invoke(relsub, command).stdout.startswith(str(found))


def test_two_drive_models_differ_as_scipy_finds(real_data):
    case = json.loads((real_data / "fleets" / "references.json").read_text())["groups_differ"]
    data = read_drives(real_data, "drives_2013_2016q3.csv", covariates=["model"], where={"model": case["models"]})
    found = rs.compare_groups(data, rs.Weibull(), by="model")
    expected = (case["statistic"], case["df"], case["p_value"])
    assert (found.statistic, found.df, found.p_value) == pytest.approx(expected, rel=1e-5)
    columns = {"entry": data.entry, "time": data.time, "failed": data.failed, "lot": data.covariates["model"]}
    assert_log_rank_is_right(found, pd.DataFrame(columns).assign(count=1))
