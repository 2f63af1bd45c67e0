"""Fits with a formula, against R and against the same model on columns that were made by hand."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from support import vector

import relsub_jax as rs
from relsub_jax._cli.main import relsub
from relsub_jax._runtime.devices import float64

STORED = Path(__file__).parents[1] / "stored"
MODEL = rs.AFT(rs.Weibull(), formula="C(lot) * log(volts)")
ROLES = {"time": "hours", "failed": "failed"}
USE = {"lot": 10, "volts": 3.0}


def simulated(n):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"lot": rng.choice([9, 10], n), "volts": rng.choice([4.0, 6, 9], n)})
    life = (
        100 * rng.weibull(2, n) * frame.volts ** np.where(frame.lot == 10, -1.5, -1) * np.where(frame.lot == 10, 2, 1)
    )
    return frame.assign(
        hours=np.minimum(life, 20),
        failed=life < 20,
        unused=rng.normal(size=n),
        site=rng.choice(["north", "south"], n),
    )


def columns_by_hand(lot, volts):
    is_ten = 1.0 * (np.asarray(lot) == 10)
    return {"ten": is_ten, "log": np.log(volts), "both": is_ten * np.log(volts)}


def raw(frame, names=("unused", "volts", "lot", "site"), **more):
    return rs.Lifetimes(frame.hours, failed=frame.failed, covariates={name: frame[name] for name in names}, **more)


def by_hand(frame, **more):
    return rs.Lifetimes(frame.hours, failed=frame.failed, covariates=columns_by_hand(frame.lot, frame.volts), **more)


def assert_same(fit, other, rel=1e-6):
    np.testing.assert_allclose(vector(fit.params), vector(other.params), rtol=rel)
    np.testing.assert_allclose(vector(fit.stderr), vector(other.stderr), rtol=max(rel, 1e-4))


@pytest.fixture(scope="module")
def frame():
    return simulated(600)


@pytest.fixture(scope="module")
def fit(frame):
    return rs.fit(raw(frame), MODEL)


@pytest.fixture(scope="module")
def plain(frame):
    return rs.fit(by_hand(frame), rs.AFT(rs.Weibull()))


def test_an_interaction_agrees_with_survreg(real_data):
    right = json.loads((real_data / "fleets" / "references.json").read_text())["interaction"]
    data = rs.read(
        real_data / right["file"], time="time", failed="failed", count="count", covariates=["volts", "celsius"]
    )
    fit = rs.fit(data, rs.AFT(rs.Weibull(), formula=right["formula"]))
    assert fit.loglik == pytest.approx(right["loglik"], abs=1e-7)
    assert fit.params["shape"] == pytest.approx(right["shape"], rel=1e-6)
    assert fit.distribution.coefficients == pytest.approx(right["coefficients"], rel=1e-5)
    b10 = fit.quantile(0.1, covariates={"celsius": 170, "volts": 250})
    assert b10.value == pytest.approx(right["b10_at_170_250"], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("interaction_a.csv", ["--formula", "load * speed"]),
        ("law_a.csv", ["--stress", "kelvin=eyring_kelvin", "--origin", "kelvin=323"]),
    ],
)
def test_the_command_gives_the_casebooks_answers(name, flags, real_data):
    cases = json.loads((real_data / "casebook" / "casebook.json").read_text())
    right = next(case["expected"] for case in cases if case["file"] == name)
    arguments = ["fit", str(real_data / "casebook" / name), "--time", "hours", "--failed", "failed", "--json", *flags]
    found = json.loads(CliRunner().invoke(relsub, arguments).stdout)
    for key in ("params", "stderr", "loglik"):
        assert found[key] == pytest.approx(right[key], rel=2e-5)


def test_a_formula_is_the_model_of_its_columns_and_predicts_from_raw_values(frame, fit, plain):
    assert list(fit.params) == ["shape", "scale", "lot[10]", "log(volts)", "lot[10]:log(volts)"]
    assert_same(fit, plain)
    at = {"lot": [9, 10], "volts": [3.0, 12.0]}
    found = fit.quantile(0.1, covariates=at)
    np.testing.assert_allclose(found, plain.quantile(0.1, covariates=columns_by_hand(**at)), rtol=1e-6)
    with pytest.raises(rs.DataError, match="no value at volts = 0"):
        fit.mttf(covariates=USE | {"volts": 0})


def test_a_forecast_holds_one_factor_of_a_product_and_keeps_the_other(frame, fit, plain):
    found = rs.forecast(fit, raw(frame), 5, covariates={"volts": 5})
    np.testing.assert_allclose(found, rs.forecast(plain, by_hand(frame.assign(volts=5.0)), 5), rtol=1e-6)


def test_a_profile_of_a_prediction_is_that_of_the_columns(frame, fit, plain):
    found = fit.quantile(0.1, covariates=USE, profile=raw(frame))
    expected = plain.quantile(0.1, covariates=columns_by_hand(**USE), profile=by_hand(frame))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_an_origin_moves_only_the_scale(frame, fit):
    moved = rs.fit(raw(frame), rs.AFT(rs.Weibull(), formula=MODEL.formula, origin={"volts": 5}))
    assert moved.distribution.coefficients == pytest.approx(fit.distribution.coefficients)
    there = fit.quantile(1 - np.exp(-1), covariates={"lot": 9, "volts": 5})
    assert moved.params["scale"] == pytest.approx(there.value)
    # Only with an origin is there a value of the volts at which the baseline can be drawn.
    ages, survival = rs.plot_survival(moved).lines[0].get_data()
    np.testing.assert_allclose(survival, moved.distribution.baseline.survival(ages))
    with pytest.raises(rs.DataError, match="which curve"):
        rs.plot_survival(fit)


def test_a_scan_and_a_digest_give_the_fit_of_the_rows(frame, fit, tmp_path, monkeypatch):
    monkeypatch.setattr("relsub_jax._sources.streaming._HELD_ROWS", 0)
    for part, rows in frame.groupby("lot"):
        rows.to_parquet(tmp_path / f"{part}.parquet")
    scan = rs.scan(tmp_path / "*.parquet", **ROLES, covariates=["unused", "volts", "lot"])
    assert_same(rs.fit(scan, MODEL, method=rs.Full()), fit)
    assert_same(rs.fit(rs.digest(raw(frame, ["site", "volts", "lot"])), MODEL), fit, rel=1e-4)


def test_a_column_outside_the_formula_does_not_rule_out_the_digest():
    assert rs.fit(raw(simulated(70_000)), MODEL).method == rs.Auto()


def test_a_fit_is_saved_as_version_3_and_opens_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 3
    for again in (rs.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert again.quantile(0.1, covariates=USE) == pytest.approx(fit.quantile(0.1, covariates=USE))


def test_the_stored_fit_gives_the_life_that_its_formula_spells_out():
    stored = rs.load(STORED / "version_3_formula.json")
    b = stored.params
    warmer = 11604.51812 * (1 / 333.15 - 1 / 313.15)
    # The origin is 40 degrees and 5 volts.
    product = 11604.51812 * (np.log(7) / 333.15 - np.log(5) / 313.15)
    eta = b["celsius"] * warmer + b["log(volts)"] * np.log(7 / 5) + b["celsius:log(volts)"] * product + b["lot[2]"]
    found = stored.quantile(1 - np.exp(-1), covariates={"celsius": 60, "volts": 7, "lot": 2})
    assert found.value == pytest.approx(b["scale"] * np.exp(eta) * 313.15 / 333.15)


def test_the_command_reads_the_formulas_columns_and_no_others(frame, fit, tmp_path):
    frame.assign(unused=np.nan).to_csv(tmp_path / "test.csv", index=False)
    command = ["fit", str(tmp_path / "test.csv"), "--time", "hours", "--failed", "failed", "--formula", MODEL.formula]
    found = json.loads(CliRunner().invoke(relsub, [*command, "--at", "lot=10", "--at", "volts=3", "--json"]).stdout)
    assert found["params"] == pytest.approx(fit.params) and found["formula"] == MODEL.formula
    assert found["quantiles"][0]["value"] == pytest.approx(fit.quantile(0.1, covariates=USE).value)
    assert "is not in --formula" in CliRunner().invoke(relsub, [*command, "--covariates", "site"]).stderr


@pytest.mark.parametrize("term", ["lot:volts", "lot * volts", "log(volts)", "I((volts - 2.5)**2)", "C(lot)"])
def test_a_term_given_as_a_column_points_to_formulas(term, frame):
    with pytest.raises(rs.DataError, match="--formula"):
        rs.read(frame, **ROLES, covariates=[term])
    with pytest.raises(rs.DataError, match="Did you mean 'volts'"):
        rs.read(frame, **ROLES, covariates=["volts-dc"])


@pytest.mark.filterwarnings("ignore::relsub_jax.FitWarning")
def test_a_function_that_forgets_the_law_of_its_stress_is_warned_of(frame):
    def fitted(formula):
        return rs.fit(raw(frame), rs.AFT(rs.Weibull(), formula=formula, stress={"volts": "power"}))

    assert "takes the logarithm of that" in fitted("log(volts / 9)").warnings[0]
    assert "subtract 2.19722 instead" in fitted("I(volts - 9)").warnings[0]
    mended = fitted("I(volts - 2.19722)")
    assert not mended.warnings
    assert mended.quantile(1 - np.exp(-1), covariates={"volts": 9}).value == pytest.approx(
        mended.params["scale"], rel=1e-4
    )


def test_the_command_keeps_apart_labels_that_are_the_same_number(frame, fit, tmp_path):
    frame.assign(lot=frame.lot.map({9: "1.1", 10: "1.10"})).to_csv(tmp_path / "test.csv", index=False)
    command = ["fit", str(tmp_path / "test.csv"), "--time", "hours", "--failed", "failed", "--formula", MODEL.formula]
    found = json.loads(CliRunner().invoke(relsub, [*command, "--json"]).stdout)
    assert found["params"]["lot[1.10]"] == pytest.approx(fit.params["lot[10]"])


def test_a_level_of_a_number_without_failures_is_refused_by_name(frame):
    with pytest.raises(rs.FitError, match="No unit has failed at lot = '10'"):
        rs.fit(raw(frame.assign(failed=frame.failed & (frame.lot == 9))), MODEL)


def test_an_outlier_in_a_function_is_named_by_its_raw_value(frame):
    volts = frame.volts.to_numpy(copy=True)
    row = np.flatnonzero(~frame.failed)[0]
    volts[row] = 1e9
    with pytest.warns(rs.FitWarning, match=rf"hangs on row {row} .*volts = 1e\+09"):
        rs.fit(raw(frame.assign(volts=volts)), MODEL)


def test_groups_have_the_fits_of_their_own_rows(frame):
    table = rs.fit_groups(raw(frame), MODEL, by="site")
    assert_same(table.loc["south", "fit"], rs.fit(by_hand(frame[frame.site == "south"]), rs.AFT(rs.Weibull())))
    with pytest.raises(rs.DataError, match="cannot be in the formula too"):
        rs.fit_groups(raw(frame), MODEL, by="lot")


@pytest.mark.exhaustive
def test_each_mode_may_have_a_formula_of_its_own(frame, tmp_path):
    models = {"north": MODEL, "south": rs.AFT(rs.Weibull(), formula="unused")}
    rs.fit_modes(raw(frame), models, by="site").save(tmp_path / "modes.json")
    system = rs.load(tmp_path / "modes.json")
    as_north_sees = frame.assign(failed=frame.failed & (frame.site == "north"))
    assert_same(system.modes["north"], rs.fit(by_hand(as_north_sees), rs.AFT(rs.Weibull())))
    at = [word for pair in ("lot=10", "volts=3", "unused=0") for word in ("--at", pair)]
    shown = json.loads(CliRunner().invoke(relsub, ["show", str(tmp_path / "modes.json"), *at, "--json"]).stdout)
    assert shown["mttf"]["value"] == pytest.approx(system.mttf(covariates=USE | {"unused": 0}).value)


@pytest.mark.exhaustive
def test_fixed_coefficients_starts_weights_clusters_and_checks_are_those_of_the_columns(frame, fit, plain):
    fixed = rs.fit(raw(frame), rs.PH(rs.Weibull(), {"log(volts)": 2}, formula=MODEL.formula), start={"lot[10]": -1})
    assert_same(fixed, rs.fit(by_hand(frame), rs.PH(rs.Weibull(), {"log": 2})))
    options = {"weight": 1.0 + frame.index % 3, "entry": frame.hours * 0.3}
    clusters = frame.index // 4
    weighted = rs.fit(raw(frame, **options), MODEL, cluster=clusters)
    assert_same(weighted, rs.fit(by_hand(frame, **options), rs.AFT(rs.Weibull()), cluster=clusters))
    assert rs.check(fit, raw(frame)).p_value == pytest.approx(rs.check(plain, by_hand(frame)).p_value, rel=1e-4)
    profiled = fit.confint(profile=raw(frame))["lot[10]:log(volts)"]
    assert profiled == pytest.approx(plain.confint(profile=by_hand(frame))["both"], rel=1e-3)


@pytest.mark.exhaustive
def test_large_data_without_a_digest_are_fitted_exactly_and_by_subsamples():
    frame = simulated(70_000)
    frame["volts"] *= np.exp(0.01 * frame.unused)
    exact = rs.fit(by_hand(frame), rs.AFT(rs.Weibull()), method=rs.Full())
    found = rs.fit(raw(frame), MODEL, method=rs.Full())
    np.testing.assert_allclose(vector(found.params), vector(exact.params), rtol=1e-5)
    # The Hessian of a large fit may be that before its last short step.
    np.testing.assert_allclose(vector(found.stderr), vector(exact.stderr), rtol=1e-3)
    drawn = rs.fit(raw(frame), MODEL, method=rs.RDS(r=3000))
    assert (np.abs(vector(drawn.params) - vector(exact.params)) < 4 * vector(drawn.subsampling_stderr)).all()


@pytest.mark.exhaustive
def test_a_study_of_a_law_with_a_formula_finds_no_bias(frame, fit):
    columns = {name: frame[name].to_numpy() for name in ("lot", "volts")}
    scenario = rs.Scenario(fit.distribution, n=len(frame), censoring_rate=0.3, truncated=False, covariates=columns)
    study = rs.simulate(scenario, MODEL, methods={"exact": rs.Full()}, replicates=100, progress=False)
    slopes = study.estimates["exact"][:, -1]
    assert abs(slopes.mean() - fit.params["lot[10]:log(volts)"]) < 4 * slopes.std() / 10


@pytest.mark.exhaustive
def test_fit_arrays_takes_a_formula_of_numbers(frame, fit):
    model = rs.AFT(rs.Weibull(), formula="I(lot - 9) * log(volts)")
    columns = {name: frame[name].to_numpy(float) for name in ("unused", "volts", "lot")}
    with float64():
        ages, failed = frame.hours.to_numpy(), frame.failed.to_numpy()
        fit_columns = jax.jit(lambda columns: rs.fit_arrays(model, ages, failed, covariates=columns))
        found = fit_columns(columns)
        assert found.params["I(lot - 9):log(volts)"] == pytest.approx(fit.params["lot[10]:log(volts)"], rel=1e-6)
        assert not fit_columns(columns | {"volts": columns["volts"] - 5}).ok
        with pytest.raises(rs.DataError, match=r"C\(lot\)"):
            rs.fit_arrays(MODEL, ages, failed, covariates=columns)


@pytest.mark.exhaustive
@pytest.mark.parametrize("formula", ["{0} + I({0}**2) + I({0}**3)", "C(batch) * {0}"])
def test_a_product_that_is_too_far_from_zero_is_refused_with_a_remedy_that_works(formula, frame):
    rows = frame.assign(year=2018 + frame.unused.clip(-3, 3), batch=frame.index % 36)
    data = raw(rows, ["year", "unused", "batch"])
    with pytest.raises((rs.DataError, rs.FitError), match=r"Write it as I\(year - 2018\)"):
        rs.fit(data, rs.AFT(rs.Weibull(), formula=formula.format("year")))
    near_zero = raw(rows.assign(year=rows.year - 2018), ["year", "batch"])
    remedied = rs.fit(data, rs.AFT(rs.Weibull(), formula=formula.format("I(year - 2018)")))
    assert_same(remedied, rs.fit(near_zero, rs.AFT(rs.Weibull(), formula=formula.format("year"))))
