"""AFT on histories is Nelson's cumulative exposure, in the fit and in all that follows it."""

import functools
import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import stepping
from scipy import optimize, stats
from stepping import Nelson, as_data
from support import OwnWeibull, differences, vector

import relsub_jax as rs

WEIBULL = rs.AFT(rs.Weibull())


@functools.cache
def stepped():
    """Simulated, with late entries and gaps."""
    frame = stepping.simulated(400)
    data = as_data(frame)
    return frame, data, rs.fit(data, WEIBULL)


def assert_same_fit(fit, other, rtol=1e-6):
    np.testing.assert_allclose(vector(fit.params), vector(other.params), rtol=rtol)
    np.testing.assert_allclose(vector(fit.stderr), vector(other.stderr), rtol=100 * rtol)
    assert fit.loglik == pytest.approx(other.loglik, rel=1e-9)


@pytest.mark.parametrize("name", ["step_stress_a.csv", "step_stress_c.csv"])
def test_the_casebook(real_data, name):
    """The second is ReliaSoft's example, whose published B10 life is 507.94."""
    cases = json.loads((real_data / "casebook" / "casebook.json").read_text(encoding="utf-8"))
    cases = cases["cases"] if isinstance(cases, dict) else cases
    right = next(case["expected"] for case in cases if case["file"] == name)
    roles = {"time": "exit", "entry": "entry", "failed": "failed", "id": "unit", "covariates": ["volts"]}
    law = rs.AFT(rs.Weibull(), stress={"volts": "power"}, origin=right["origin"])
    fit = rs.fit(rs.read(real_data / "casebook" / name, **roles), law)
    assert fit.params == pytest.approx(right["params"], rel=1e-5)
    assert fit.stderr == pytest.approx(right["stderr"], rel=1e-3)
    assert fit.quantile(0.1, covariates=right["origin"]).value == pytest.approx(right["b10"], rel=1e-5)
    assert (fit.n_units, fit.n_failed) == (right["n_units"], right["n_failed"])


@pytest.mark.parametrize("reader", [rs.read, rs.scan])
def test_a_past_that_where_leaves_out_is_not_replaced_in_silence(tmp_path, reader):
    rng = np.random.default_rng(0)
    first = pd.DataFrame({"unit": range(200), "step": "first", "volts": 1.0, "hours": 1.0, "failed": 0})
    second = first.assign(step="second", volts=rng.uniform(2, 3, 200), hours=1 + rng.exponential(size=200), failed=1)
    rows = pd.concat([first, second]).assign(bench=lambda rows: np.where(rows.unit < 150, "A", "B"))
    rows.to_csv(tmp_path / "steps.csv", index=False)
    roles = {"id": "unit", "time": "hours", "failed": "failed", "covariates": ["volts"]}

    def fitted(link, where):
        return rs.fit(reader(tmp_path / "steps.csv", where=where, **roles), link(rs.Exponential()))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert "left out earlier rows of some units, in 200 places" in str(fitted(rs.AFT, {"step": "second"}).warnings)
        assert "left out" not in str(fitted(rs.PH, {"step": "second"}).warnings)
        assert "left out" not in str(fitted(rs.AFT, {"bench": "A"}).warnings)


def test_a_late_entry_and_a_gap_by_hand():
    """At a pace of 2 until age 4, though unseen before 1 and after 3, and then of 1/2: 8 + 1 of life by age 6."""
    data = rs.Lifetimes([3, 6], failed=[0, 1], entry=[1, 4], covariates={"x": [-1, 1]}, id=[7, 7])
    law = rs.AFT(rs.Weibull(shape=2, scale=10), {"x": np.log(2)})
    survived = (6**2 - 2**2 + 9**2 - 8**2) / 100
    assert rs.log_likelihood(law, data) == pytest.approx(np.log(2 * 9 / 100 / 2) - survived, rel=1e-12)


def test_the_fit_is_the_maximum_of_an_independent_likelihood():
    frame, data, fit = stepped()
    Nelson(frame).assert_is_the_maximum(fit)
    Nelson(frame).assert_is_the_maximum(rs.fit(data, WEIBULL, robust=True), robust=True)
    truth = {"shape": 2.5, "scale": 4, "heat": -0.6, "lot[B]": 0.3}
    assert np.abs((vector(fit.params) - vector(truth)) / vector(fit.stderr)).max() < 3.5


@pytest.mark.exhaustive
def test_the_order_of_rows_and_the_origin_of_a_covariate_do_not_matter():
    frame, data, fit = stepped()
    moved = frame.assign(heat=frame.heat + 300).sample(frac=1, random_state=0)
    other = rs.fit(as_data(moved), WEIBULL)
    assert other.loglik == pytest.approx(fit.loglik, rel=1e-9)
    assert tuple(rs.forecast(other, as_data(moved), 0.5)) == pytest.approx(tuple(rs.forecast(fit, data, 0.5)))


@pytest.mark.exhaustive
def test_covariates_that_never_change_give_the_fit_of_one_row_for_each_unit():
    frame = stepping.simulated(300, late=False)
    frame["heat"] = frame.groupby("unit").heat.transform("first")
    last = frame.groupby("unit").last()
    plain = rs.Lifetimes(last.exit, failed=last.failed, covariates=last[["heat", "lot"]])
    assert_same_fit(rs.fit(as_data(frame), WEIBULL), rs.fit(plain, WEIBULL))

    # A change too small to matter takes the same data through the kernels that carry a used life.
    nudged = as_data(frame.assign(heat=frame.heat + 1e-11 * frame.entry))
    fit, right = rs.fit(nudged, WEIBULL), rs.fit(plain, WEIBULL)
    assert_same_fit(fit, right)
    assert tuple(rs.forecast(fit, nudged, 1)) == pytest.approx(tuple(rs.forecast(right, plain, 1)))


@pytest.mark.exhaustive
def test_units_of_very_uneven_lengths():
    """Cutting a step into many changes nothing. One unit here is longer than a block, and others straddle blocks."""
    frame, _, fit = stepped()
    n_pieces = np.where(frame.unit == frame.unit[0], 5000, np.where(frame.unit % 50 == 1, 300, 1))
    cut = frame.loc[frame.index.repeat(n_pieces)]
    piece, n_pieces = cut.groupby(level=0).cumcount(), np.repeat(n_pieces, n_pieces)
    is_final = piece == n_pieces - 1
    entry = cut.entry + (cut.exit - cut.entry) * piece / n_pieces
    cut = cut.assign(entry=entry, exit=np.where(is_final, cut.exit, entry.shift(-1)), failed=cut.failed & is_final)
    assert_same_fit(rs.fit(as_data(cut), WEIBULL), fit)
    # Equal neighbours are joined before any work, so these must differ.
    assert_same_fit(rs.fit(as_data(cut.assign(heat=cut.heat + 1e-11 * (piece % 2))), WEIBULL), fit)


def test_the_forecast_and_the_risks_go_on_from_the_used_life():
    frame, data, fit = stepped()
    nelson = Nelson(frame)
    for held in ({}, {"heat": -2.0}, {"lot": "B"}):
        risks = -np.expm1(-nelson.rises(fit.params, 0.5, **held))
        found = rs.at_risk(fit, data, 0.5, covariates=held).sort_index()
        assert found.index.tolist() == frame.unit[nelson.is_running].tolist()
        np.testing.assert_allclose(found.probability, risks, rtol=1e-9)
        assert rs.forecast(fit, data, 0.5, covariates=held).value == pytest.approx(risks.sum(), rel=1e-9)


@pytest.mark.exhaustive
def test_a_forecasts_interval_allows_for_the_error_of_the_used_life():
    """For a large fleet, the interval is the delta method's. This one has aged in the heat, and is now cool."""
    frame = stepping.simulated(3000)
    fit = rs.fit(as_data(frame), WEIBULL)
    steps = {"entry": [0, 0.25], "exit": [0.25, 0.3], "heat": [3.0, 0.0]}
    fleet = pd.DataFrame({"unit": 0, "failed": False, "lot": "A", "count": 10**8} | steps)

    def log_count(params):
        return np.log(-1e8 * np.expm1(-Nelson(fleet).rises(params, 0.1)[0]))

    gradient = differences(log_count, dict(fit.params))
    error = np.sqrt(gradient @ Nelson(frame).covariance(dict(fit.params)) @ gradient)
    _, lower, upper = rs.forecast(fit, as_data(fleet), 0.1)
    assert np.log(upper / lower) == pytest.approx(2 * 1.96 * error, rel=0.03)


@pytest.mark.exhaustive
def test_check_expects_failures_by_used_life():
    frame, data, fit = stepped()
    nelson, bands = Nelson(frame), rs.check(fit, data).bands

    def expected_by(age):
        until = Nelson(frame.assign(until=np.clip(age, frame.entry, frame.exit))).used(fit.params, "until")
        at_entry = nelson.used(fit.params, "entry")
        return (nelson.baseline(fit.params, at_entry)[0] - nelson.baseline(fit.params, until)[0]).sum()

    np.testing.assert_allclose(bands.expected.cumsum(), [expected_by(age) for age in bands.upper], rtol=1e-8)


@pytest.mark.exhaustive
def test_the_plots_show_used_life():
    frame, data, fit = stepped()
    used = Nelson(frame).used(fit.params)
    residuals = (used[frame.failed] / fit.params["scale"]) ** fit.params["shape"]
    points = rs.plot_probability(fit, data).lines[-1].get_xdata()
    assert len(points) > 0.9 * len(residuals)
    assert np.abs(np.log(points[:, None] / residuals)).min(axis=1).max() < 1e-9

    volts = frame.assign(heat=np.exp(frame.heat))
    data = as_data(volts, ["heat"])
    fit = rs.fit(data, rs.AFT(rs.Weibull(), stress={"heat": "power"}))
    nelson = Nelson(frame)
    equivalent = nelson.used(fit.params) / nelson.pace(fit.params)
    failed, running = rs.plot_life_stress(fit, data).lines[-2:]
    np.testing.assert_allclose(np.sort(failed.get_ydata()), np.sort(equivalent[frame.failed]))
    np.testing.assert_allclose(np.sort(running.get_ydata()), np.sort(equivalent[nelson.is_running]))


def test_what_would_part_a_units_rows_is_refused():
    _, data, fit = stepped()
    digest = rs.digest(data)
    calls = [
        lambda: rs.fit(digest, WEIBULL),
        lambda: rs.log_likelihood(fit.distribution, digest),
        lambda: rs.forecast(fit, digest, 1),
        lambda: rs.check(fit, digest),
        lambda: fit.confint(profile=digest),
        lambda: rs.probabilities(data, fit.distribution, rs.RDS(r=100)),
        lambda: rs.fit(data, rs.AFT(rs.Weibull(), shape_by="heat")),
    ]
    for call in calls:
        with pytest.raises(rs.DataError, match="cumulative exposure"):
            call()


@pytest.mark.exhaustive
def test_an_exponential_is_proportional_hazards():
    _, data, _ = stepped()
    aft, ph = (rs.fit(data, link(rs.Exponential())) for link in (rs.AFT, rs.PH))
    np.testing.assert_allclose(vector(aft.params), vector(ph.params) * [1, -1, -1], rtol=1e-7)
    np.testing.assert_allclose(vector(aft.stderr), vector(ph.stderr), rtol=1e-5)
    assert aft.loglik == pytest.approx(ph.loglik, rel=1e-12)
    assert rs.check(aft, data).p_value == pytest.approx(rs.check(ph, data).p_value, rel=1e-4)
    pd.testing.assert_frame_equal(rs.at_risk(aft, data, 1).sort_index(), rs.at_risk(ph, data, 1).sort_index())


@pytest.mark.exhaustive
def test_check_with_sampling_weights_goes_by_unit():
    frame = stepping.simulated(600, late=False)
    frame["heat"] = frame.groupby("unit").heat.transform("first")
    frame["weight"] = 1.0 + 4 * (frame.unit % 3)
    last = frame.groupby("unit").last()
    plain = rs.Lifetimes(last.exit, failed=last.failed, weight=last.weight, covariates=last[["heat", "lot"]])
    nudged = as_data(frame.assign(heat=frame.heat + 1e-11 * frame.entry))
    right, *found = (rs.fit(data, WEIBULL)._misfit.p_value for data in (plain, as_data(frame), nudged))
    assert 0.001 < right < 0.999
    np.testing.assert_allclose(found, right, rtol=1e-4)


@pytest.mark.exhaustive
def test_one_mode_may_carry_a_used_life_and_another_not():
    frame, _, _ = stepped()
    frame = frame.assign(cause=np.where(frame.failed, np.where(frame.unit % 2, "wear", "surge"), "none"))
    data = as_data(frame, ["heat", "lot", "cause"])
    system = rs.fit_modes(data, {"wear": WEIBULL, "surge": rs.Exponential()}, by="cause", robust=True)
    wear = system.modes["wear"]
    Nelson(frame.assign(failed=frame.cause == "wear")).assert_is_the_maximum(wear, robust=True)
    risks = -np.expm1(-Nelson(frame).rises(wear.params, 0.5) - 0.5 * system.modes["surge"].params["rate"])
    np.testing.assert_allclose(rs.at_risk(system, data, 0.5).sort_index().probability, risks, rtol=1e-9)


def two_kinds(rng, n):
    return np.where(rng.uniform(size=n) < 0.3, rng.weibull(2, n), 6 * rng.weibull(5, n))


FAMILIES = {
    "LogNormal": (rs.LogNormal(), None),
    "LogLogistic": (rs.LogLogistic(), None),
    "Gamma": (rs.Gamma(), None),
    "GeneralizedGamma": (rs.GeneralizedGamma(), None),
    "GrowingHazard": (rs.Gompertz(), None),
    "Weibull": (OwnWeibull(), None),
    "Weibull3": (rs.Weibull3(), lambda rng, n: 1 + 3 * rng.weibull(2.5, n)),
    "LFP": (rs.LFP(), lambda rng, n: np.where(rng.uniform(size=n) < 0.6, 2 * rng.weibull(2.5, n), np.inf)),
    "GLFP": (rs.GLFP(), two_kinds),
    "WeibullMixture": (rs.WeibullMixture(), two_kinds),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family(name):
    family, life = FAMILIES[name]
    frame = stepping.simulated(700, life=life)
    data = as_data(frame)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Another maximum")
        fit = rs.fit(data, rs.AFT(family))
    nelson = Nelson(frame, name)
    nelson.assert_is_the_maximum(fit)
    risks = rs.at_risk(fit, data, 0.5).sort_index().probability
    np.testing.assert_allclose(risks, -np.expm1(-nelson.rises(fit.params, 0.5)), rtol=1e-6, atol=1e-14)


@pytest.mark.exhaustive
def test_a_thresholds_bounds_stay_below_the_least_used_life_of_a_failure():
    frame = stepping.simulated(700, life=FAMILIES["Weibull3"][1])
    fit = rs.fit(as_data(frame), rs.AFT(rs.Weibull3(), {"heat": -0.6, "lot[B]": 0.3}))
    least = Nelson(frame).used({"heat": -0.6, "lot[B]": 0.3})[frame.failed].min()
    assert fit._threshold_limits.rooms[0] == pytest.approx(np.log(least / fit.params["threshold"]))
    assert fit.params["threshold"] < fit.confint()["threshold"][1] <= least


@pytest.mark.exhaustive
def test_the_log_likelihood_can_be_differentiated():
    frame, data, fit = stepped()
    away = fit.params | {"heat": -0.3}

    def loglik(params):
        coefficients = {name: params[name] for name in ("heat", "lot[B]")}
        law = rs.AFT(rs.Weibull(params["shape"], params["scale"]), coefficients, reference={"lot": "A"})
        return rs.log_likelihood(law, data)

    with jax.enable_x64():
        gradient = jax.jit(jax.grad(loglik))(away)
    np.testing.assert_allclose([gradient[name] for name in away], Nelson(frame).gradient(away), rtol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["profile", "small_sample"])
def test_a_likelihood_ratio_bound_on_a_coefficient(kind):
    frame = stepping.simulated(50)
    data = as_data(frame)
    fit = rs.fit(data, WEIBULL)
    n = fit.n_failed
    deviance = stats.chi2.ppf(0.95, 1) if kind == "profile" else n * np.log1p(stats.t.ppf(0.975, n - 3) ** 2 / (n - 3))
    _, upper = fit.confint(**{kind: data})["heat"]
    others = [name for name in fit.params if name != "heat"]

    def loss(values):
        return fit.loglik - Nelson(frame).loglik(dict(zip(others, values, strict=True)) | {"heat": upper})

    least = optimize.minimize(loss, [fit.params[name] for name in others], method="Nelder-Mead").fun
    assert 2 * least == pytest.approx(deviance, rel=2e-3)


@pytest.mark.exhaustive
def test_an_outlier_is_named_and_judged_without_its_whole_unit():
    frame, _, _ = stepped()
    row = frame.index[(frame.groupby("unit").cumcount() == 1) & (frame.unit == frame.unit.shift(-1))][0]
    mistyped = frame.assign(heat=frame.heat.mask(frame.index == row, 99.0))
    clean = rs.fit(as_data(frame[frame.unit != frame.unit[row]]), WEIBULL)
    with pytest.warns(rs.FitWarning, match=f"heat = 99.*whole history.*heat = {clean.params['heat']:.5g}"):
        rs.fit(as_data(mistyped), WEIBULL)


@pytest.mark.exhaustive
def test_a_level_needs_no_failure_of_its_own():
    """Units are stored, in the heat or not, for too short a time to fail. What it took out of them shows in service."""
    rng = np.random.default_rng(0)
    stored = rng.uniform(0, 2, 300)
    in_service = 4 * rng.weibull(8, 300) - 0.5 * stored
    ages = {"time": np.c_[stored, stored + in_service].ravel(), "failed": np.tile([0, 1], 300)}
    data = rs.Lifetimes(**ages, covariates={"state": ["stored", "in use"] * 300}, id=np.repeat(np.arange(300), 2))
    fit = rs.fit(data, WEIBULL)
    assert abs(fit.params["state[stored]"] - np.log(2)) < 3.5 * fit.stderr["state[stored]"] < 0.7


@pytest.mark.exhaustive
def test_the_real_drives_in_memory_and_scanned(real_data, monkeypatch):
    monkeypatch.setattr("relsub_jax._sources.streaming._HELD_ROWS", 0)
    path = real_data / "backblaze" / "drive_histories.parquet"
    roles = {"time": "exit_hours", "entry": "entry_hours", "failed": "failed", "id": "serial_number"}
    law = rs.AFT(rs.Weibull(), formula="log1p(smart_197)")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        both = [read(path, **roles, covariates=["smart_197"], drop_invalid=True) for read in (rs.read, rs.scan)]
        fit, scanned = (rs.fit(data, law) for data in both)
    assert_same_fit(fit, scanned)

    frame = pd.read_parquet(path).dropna(subset="smart_197").sort_values(["serial_number", "entry_hours", "exit_hours"])
    columns = {"entry": frame.entry_hours, "exit": frame.exit_hours, "failed": frame.failed == 1, "lot": "A"}
    frame = pd.DataFrame(columns | {"unit": pd.factorize(frame.serial_number)[0], "heat": np.log1p(frame.smart_197)})
    params = dict(zip(["shape", "scale", "heat"], fit.params.values(), strict=True))
    nelson = Nelson(frame)
    assert fit.loglik == pytest.approx(nelson.loglik(params), rel=1e-9)
    assert np.abs(nelson.gradient(params) * vector(fit.stderr)).max() < 0.01
