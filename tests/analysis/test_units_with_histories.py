"""Cutting a unit's life into rows with one id changes no answer. Without ids, it brings a warning if it does."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import vector

import relsub_jax as rs
from relsub_jax._data.continuations import begin_where_others_end, rise_to_failures
from relsub_jax._data.table import slices_of


def fleet(n, seed=0):
    rng = np.random.default_rng(seed)
    life = np.ceil(100 * rng.weibull(2, n))
    end = rng.integers(20, 120, n)
    columns = {"hours": np.minimum(life, end), "failed": life <= end, "lot": rng.choice(["A", "B"], n)}
    return pd.DataFrame(columns | {"unit": 1000 + np.arange(n)})


def cut(units, every=15):
    """A row for each unit and period, in order."""
    rows = units.loc[units.index.repeat(np.ceil(units.hours / every).astype(int))]
    entry = every * rows.groupby("unit").cumcount()
    end = np.minimum(entry + every, rows.hours)
    return rows.assign(entry=entry, hours=end, failed=rows.failed & (end == rows.hours)).reset_index(drop=True)


UNITS = fleet(150)
ROWS = cut(UNITS).sample(frac=1, random_state=0)


def read(frame, load=rs.read, **roles):
    if "count" in roles:
        frame = frame.assign(n=1 + frame.unit % 3)
    return load(frame, time="hours", failed="failed", **roles)


def both(load=rs.read, **roles):
    return read(ROWS, load, id="unit", **roles), read(UNITS, **roles)


@pytest.fixture(params=["memory", "chunks", "scan"])
def load(request, monkeypatch):
    """Each way to hold the rows. In the last two, units would straddle chunks and blocks if they were allowed to."""
    if request.param != "memory":
        monkeypatch.setattr("relsub_jax._sources.chunks.slices_of", lambda table, _: slices_of(table, 200))
    if request.param != "scan":
        return rs.read
    monkeypatch.setattr("relsub_jax._sources.streaming._HELD_ROWS", 0)
    monkeypatch.setattr("relsub_jax._sources.streaming.CAPACITY", 200)
    return rs.scan


def test_counts_robust_errors_forecasts_and_influence_go_by_unit(load):
    histories, units = both(load, count="n")
    ours, theirs = (rs.fit(data, rs.Weibull(), robust=True, method=rs.Full()) for data in (histories, units))
    assert (ours.n_units, ours.n_failed) == (300, theirs.n_failed)
    np.testing.assert_allclose(vector(ours.stderr), vector(theirs.stderr), rtol=1e-5)
    with warnings.catch_warnings():
        # The counts repeat failures, which the test of fit notices.
        warnings.filterwarnings("ignore", "`check` rejects")
        np.testing.assert_allclose(rs.forecast(ours, histories, 10), rs.forecast(theirs, units, 10), rtol=1e-5)

    by_unit = rs.check(ours, histories).influential
    by_row = rs.check(theirs, units).influential
    assert by_unit.index.name == "id"
    assert set(by_unit.index) <= set(UNITS.unit)
    assert by_unit.index[0] == UNITS.unit[by_row.index[0]]
    np.testing.assert_allclose(by_unit.influence, by_row.influence, rtol=1e-3)


def test_a_unit_may_straddle_blocks_of_rows():
    units = fleet(90)
    rows = cut(units, every=0.5)
    assert len(rows) > 2 * 4096
    ours = rs.fit(read(rows, id="unit"), rs.Weibull(), robust=True, method=rs.Full())
    theirs = rs.fit(read(units), rs.Weibull(), robust=True, method=rs.Full())
    np.testing.assert_allclose(vector(ours.stderr), vector(theirs.stderr), rtol=1e-5)


@pytest.mark.exhaustive
def test_an_outlier_is_named_by_its_row_and_left_out_with_its_whole_history():
    rows = pd.concat([ROWS, pd.DataFrame({"unit": 1, "hours": [9e4, 50], "failed": False})], ignore_index=True)
    data = read(rows, id="unit")
    with pytest.warns(rs.FitWarning, match=rf"hangs on row {len(ROWS)} \(unit 1,"):
        fit = rs.fit(data, rs.Weibull())
    with pytest.warns(rs.FitWarning, match=f"hangs on row {len(ROWS)} "):
        rs.fit(data, rs.Weibull(), method=rs.RDS(r=300))
    worst = rs.check(fit, data).influential.loc[1]
    assert worst.without == pytest.approx(rs.fit(read(UNITS), rs.Weibull()).params[worst.parameter], rel=1e-4)


def test_clusters_line_up_with_the_rows_as_given_and_must_hold_whole_units():
    histories, units = both()
    ours = rs.fit(histories, rs.Weibull(), cluster=ROWS.unit % 30)
    theirs = rs.fit(units, rs.Weibull(), cluster=UNITS.unit % 30)
    np.testing.assert_allclose(vector(ours.stderr), vector(theirs.stderr), rtol=1e-5)
    with pytest.raises(rs.DataError, match="has rows in several clusters"):
        rs.fit(histories, rs.Weibull(), cluster=ROWS.entry)


@pytest.mark.exhaustive
def test_small_sample_bounds_go_by_unit():
    units = UNITS[:12]
    bounds = []
    for data in (read(cut(units), id="unit"), read(units)):
        bounds.append(rs.fit(data, rs.Weibull()).quantile(0.1, small_sample=data))
    np.testing.assert_allclose(*bounds, rtol=1e-3)


def test_curves_and_bounds_without_a_fit_go_by_unit():
    histories, units = both()
    pd.testing.assert_frame_equal(rs.kaplan_meier(histories), rs.kaplan_meier(units))
    assert rs.weibayes(histories, shape=2).scale == pytest.approx(rs.weibayes(units, shape=2).scale)
    seen_and_then_failed = rs.Lifetimes([5, 5, 9], failed=[0, 1, 0], id=[1, 1, 2])
    assert rs.kaplan_meier(seen_and_then_failed).at_risk.tolist() == [2]


def test_a_digest_counts_and_forecasts_units():
    histories, units = both(covariates=["lot"])
    newcomers = read(fleet(40, seed=1), covariates=["lot"])
    ours = pickle.loads(pickle.dumps(rs.digest(histories) + rs.digest(newcomers)))
    theirs = rs.digest(units) + rs.digest(newcomers)
    assert (ours.n_units, ours.n_failed) == (190, theirs.n_failed)
    assert rs.fit_groups(ours, rs.Weibull(), by="lot").n_units.sum() == 190
    fit = rs.fit(read(UNITS), rs.Weibull())
    np.testing.assert_allclose(rs.forecast(fit, ours, 10), rs.forecast(fit, theirs, 10), rtol=1e-6)


def test_a_unit_that_changes_group_gives_each_its_time_there(load):
    moved = ROWS.assign(lot=np.where(ROWS.entry >= 45, "B", ROWS.lot))
    data = read(moved, load, id="unit", covariates=["lot"])
    table = rs.fit_groups(data, rs.Weibull(), by="lot")
    assert table.n_units.to_dict() == moved.groupby("lot").unit.nunique().to_dict()
    np.testing.assert_allclose(table.exposure, (moved.hours - moved.entry).groupby(moved.lot).sum())
    assert [fit.n_units for fit in table.fit] == table.n_units.tolist()
    with pytest.raises(rs.DataError, match="Some units change their 'lot'"):
        rs.fit_groups(rs.digest(data), rs.Weibull(), by="lot")


@pytest.mark.exhaustive
def test_a_pooled_fit_counts_once_a_unit_that_changes_group(tmp_path):
    moved = ROWS.assign(lot=np.where(ROWS.entry >= 45, "C", ROWS.lot))
    with pytest.warns(rs.FitWarning, match="only 3 of the groups"):
        pooled = rs.fit_pooled(read(moved, id="unit", covariates=["lot"]), rs.Weibull(), by="lot")
    pooled.save(tmp_path / "pooled.json")
    pooled = rs.load(tmp_path / "pooled.json")
    assert pooled.n_units == len(UNITS) < pooled.table().n_units.sum()


def test_a_forecast_takes_the_last_covariates():
    rows = ROWS.assign(worn=(ROWS.entry >= 30 + 15 * (ROWS.unit % 3)) * 1.0)
    data = read(rows, id="unit", covariates=["worn"])
    fit = rs.fit(data, rs.PH(rs.Weibull()))
    last = rows.sort_values("hours").groupby("unit").last().query("not failed")
    shape, scale, coefficient = fit.params.values()
    rise = (((last.hours + 10) / scale) ** shape - (last.hours / scale) ** shape) * np.exp(coefficient * last.worn)
    assert rs.forecast(fit, data, 10).value == pytest.approx(-np.expm1(-rise).sum())


def test_a_forecast_says_which_units_where_has_cut_short():
    fit = rs.fit(read(UNITS), rs.Weibull())
    data = read(ROWS.assign(early=ROWS.entry < 60), id="unit", where={"early": True})
    expected = rs.forecast(fit, read(UNITS[UNITS.hours <= 60]), 10).value
    for form in (data, rs.digest(data)):
        with pytest.warns(rs.DataWarning, match=f"For {(UNITS.hours > 60).sum()} units the last row was left out"):
            assert rs.forecast(fit, form, 10).value == pytest.approx(expected, rel=1e-5)


def test_sampling_probabilities_are_in_the_order_of_the_rows_as_given():
    histories = read(ROWS, id="unit")
    law = rs.Weibull(shape=2, scale=100)
    ours, theirs = (rs.probabilities(data, law, rs.RDS(r=100)) for data in (histories, read(ROWS, entry="entry")))
    np.testing.assert_allclose(ours, theirs)


@pytest.mark.exhaustive
def test_the_drives_histories_agree_with_r(real_data):
    """The reference is a Poisson regression in R, on rows that are split at the breaks."""
    expected = json.loads((real_data / "fleets" / "references.json").read_text())["histories_st4000"]
    roles = {"id": "serial_number", "entry": "entry_hours", "time": "exit_hours", "failed": "failed"}
    options = {"where": expected["where"], "covariates": ["smart_5", "smart_197"], "drop_invalid": True}
    law = rs.PH(rs.Piecewise(expected["breaks"]), formula=expected["formula"])
    for load in (rs.read, rs.scan):
        with pytest.warns(rs.DataWarning, match="Dropped 2 invalid"):
            fit = rs.fit(load(real_data / expected["file"], **roles, **options), law, method=rs.Full())
        assert fit.n_units == expected["drives"]
        assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-4)
        np.testing.assert_allclose(vector(fit.params), [*expected["rates"], *expected["coefficients"].values()], 1e-5)
        np.testing.assert_allclose(vector(fit.stderr)[-2:], list(expected["stderr"].values()), 1e-4)


def test_a_fit_of_histories_is_saved_as_version_3(tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "version_3_histories.json"
    fit = rs.fit(read(ROWS, id="unit"), rs.Weibull())
    rs.load(stored).save(tmp_path / "again.json")
    fit.save(tmp_path / "new.json")
    for path in (tmp_path / "again.json", tmp_path / "new.json"):
        assert json.loads(path.read_text())["version"] == 3
        assert rs.load(path).n_units == len(UNITS)
        assert rs.load(path).params == pytest.approx(fit.params)


# Without ids.


@pytest.mark.parametrize("rows", [cut(UNITS), cut(UNITS)[::-1], ROWS, ROWS.sort_values("entry")])
def test_without_ids_only_the_answers_that_change_bring_a_warning(rows):
    rows = rows.assign(step=rows.entry // 15 % 2)
    data = read(rows, entry="entry")
    fit = rs.fit(data, rs.Weibull())
    with pytest.warns(rs.DataWarning, match="too many.*--id"):
        rs.forecast(fit, data, 10)
    with pytest.warns(rs.FitWarning, match="cumulative exposure.*--id"):
        rs.fit(read(rows, entry="entry", covariates=["step"]), rs.AFT(rs.Weibull()))
    assert not rs.fit(read(rows, entry="entry", covariates=["lot"]), rs.AFT(rs.Weibull())).warnings
    assert not rs.fit(read(rows, entry="entry", covariates=["step"]), rs.PH(rs.Weibull())).warnings


def test_without_ids_or_entries_any_fit_brings_the_warning(load):
    with pytest.warns(rs.FitWarning, match="ages rise from row to row"):
        rs.fit(read(cut(UNITS), load), rs.Weibull())


@pytest.mark.parametrize("n_ages", [3, 12, 400])
@pytest.mark.parametrize("design", ["random", "one window", "equal cohorts"])
def test_ordinary_late_entry_does_not_look_like_histories(n_ages, design):
    rng = np.random.default_rng(0)
    for n in (10, 100, 30_000):
        entry = np.arange(n) % n_ages if design == "equal cohorts" else rng.integers(n_ages, size=n)
        time = entry + (rng.integers(1, n_ages, n) if design == "random" else 2)
        failed = rng.random(n) < 0.05
        for order in (np.arange(n), np.argsort(entry), np.argsort(time), np.lexsort((time, np.arange(n) % 7))):
            assert not begin_where_others_end(
                rs.Lifetimes(time[order], failed=failed[order], entry=entry[order])._table
            )
            assert not rise_to_failures(rs.Lifetimes(time[order], failed=failed[order])._table)


def test_real_histories_are_told_from_the_same_drives_in_one_row_each(real_data):
    rows = pd.read_parquet(real_data / "backblaze" / "drive_histories.parquet").query("model == 'ST4000DM000'")
    drives = rows.groupby("serial_number").agg({"entry_hours": "min", "exit_hours": "max", "failed": "max"})
    for frame, are_histories in ((rows, True), (drives, False)):
        for ordered in (frame, frame.sample(frac=1, random_state=0), frame.sort_values("exit_hours")):
            data = rs.Lifetimes(ordered.exit_hours, failed=ordered.failed, entry=ordered.entry_hours)
            assert begin_where_others_end(data._table) == are_histories


def test_the_casebooks_engines(real_data):
    cases = json.loads((real_data / "casebook" / "casebook.json").read_text())
    (expected,) = (case["expected"] for case in cases if case["file"] == "long_rows_a.csv")
    data = rs.read(real_data / "casebook" / "long_rows_a.csv", time="cycle", failed="failed", id="engine")
    fit = rs.fit(data, rs.Weibull())
    assert (fit.n_units, fit.n_failed) == (expected["n_units"], expected["n_failed"])
    assert fit.params == pytest.approx(expected["params"], rel=1e-4)
    assert fit.stderr == pytest.approx(expected["stderr"], rel=1e-3)


def test_long_runs_of_equal_covariates_are_joined_without_changing_the_fit():
    """Without ids the rows cannot be joined, and under PH they have the same likelihood."""
    rng = np.random.default_rng(0)
    unit, day = np.divmod(np.arange(3000 * 30), 30)
    load = rng.normal(size=(3000, 3))[unit, day // 10]
    failed = (day == 29) & (rng.random(len(day)) < 0.2 * np.exp(0.5 * load))
    is_watched = (rng.random(len(day)) > 0.05) | failed
    columns = {"time": day + 1.0, "entry": day * 1.0, "failed": failed, "count": 1 + unit % 2}
    columns = {role: values[is_watched] for role, values in columns.items()}
    fits = [
        rs.fit(rs.Lifetimes(**columns, covariates={"load": load[is_watched]}, id=ids), rs.PH(rs.Exponential()))
        for ids in (unit[is_watched], None)
    ]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-6)
    assert fits[0].params == pytest.approx(fits[1].params, rel=1e-6)
    assert fits[0].stderr == pytest.approx(fits[1].stderr, rel=1e-6)


@pytest.mark.exhaustive
def test_the_default_fit_of_a_spline_on_real_histories_has_the_exact_errors(real_data):
    roles = {"id": "serial_number", "entry": "entry_hours", "time": "exit_hours", "failed": "failed"}
    path = real_data / "backblaze" / "drive_histories.parquet"
    with pytest.warns(rs.DataWarning):
        chosen = {"covariates": ["smart_5", "smart_197"], "where": {"model": "ST4000DM000"}, "drop_invalid": True}
        drives = rs.read(path, **roles, **chosen)
    law = rs.PH(rs.Spline(3), formula="log1p(smart_5) + log1p(smart_197)")
    assert rs.fit(drives, law).stderr == pytest.approx(rs.fit(drives, law, method=rs.Full()).stderr, rel=0.01)
