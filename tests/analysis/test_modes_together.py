"""Failure modes where they meet other features: robust errors, forecasts by cause, covariates and blank labels."""

import json
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from scipy import integrate

import relsub_jax as rs
from relsub_jax._cli.main import relsub

Z = 1.959964
N = 1200


@pytest.fixture(scope="module")
def units():
    """Units of three modes, with late entry, counts, weights, and shops whose units are alike in every mode."""
    rng = np.random.default_rng(0)
    shop = rng.integers(40, size=N)
    load = rng.normal(size=N)
    lot = rng.choice(["A", "B"], N)
    scales = np.array([[20], [30], [25]]) * np.exp(0.3 * rng.normal(size=40))[shop]
    scales[0] *= np.exp(0.4 * load + 0.5 * (lot == "B"))
    lives = scales * rng.weibull([[2], [1], [3]], (3, N))
    time = np.minimum(lives.min(axis=0), rng.uniform(5, 15, N))
    failed = lives.min(axis=0) == time
    return {
        "time": time,
        "failed": failed,
        "entry": time * rng.uniform(0, 0.3, N),
        "count": rng.integers(1, 3, N),
        "weight": np.where(failed, 1.0, rng.choice([2.0, 30.0], N)),
        "mode": np.where(failed, np.array(["a", "b", "c"])[lives.argmin(axis=0)], ""),
        "shop": shop,
        "load": load,
        "lot": lot,
    }


def lifetimes(units, columns=(), covariates=("mode",)):
    chosen = {name: units[name] for name in ("failed", *columns)}
    return rs.Lifetimes(units["time"], **chosen, covariates={name: units[name] for name in covariates})


@pytest.mark.parametrize("kind", ["weights", "robust", "named clusters", "array of clusters"])
def test_exponential_modes_have_the_robust_bounds_of_one_exponential(units, kind, tmp_path):
    """The sum of the modes' rates is the rate of all failures, so the two sandwiches agree exactly."""
    arguments = {"robust": {"robust": True}, "named clusters": {"cluster": "shop"}}.get(kind, {})
    if kind == "array of clusters":
        arguments = {"cluster": units["shop"]}
    columns = ["entry", "count"] if kind == "robust" else ["entry", "count", "weight"]
    data = lifetimes(units, columns, ["mode", "shop"])
    system = rs.fit_modes(data, rs.Exponential(), by="mode", **arguments)
    system.save(tmp_path / "fit.json")
    # Tools may reorder the keys of a JSON object.
    content = json.loads((tmp_path / "fit.json").read_text())
    content["modes"] = dict(reversed(content["modes"].items()))
    (tmp_path / "fit.json").write_text(json.dumps(content))

    whole = rs.fit(data, rs.Exponential(), **arguments)
    but_b = rs.fit(
        lifetimes(units | {"failed": units["failed"] & (units["mode"] != "b")}, columns, ["shop"]),
        rs.Exponential(),
        **arguments,
    )
    for kept in (system, rs.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(system))):
        assert kept.mttf() == pytest.approx(whole.mttf(), rel=1e-6)
        assert kept.without("b").survival(5) == pytest.approx(but_b.survival(5), rel=1e-6)
    with pytest.warns(rs.FitWarning, match="rejects"):
        forecasts = [rs.forecast(fit, rs.Lifetimes([3], failed=[0], count=[10**6]), 1) for fit in (system, whole)]
    # The count is curved a little differently in three log rates and in one.
    assert forecasts[0] == pytest.approx(forecasts[1], rel=2e-3)


def test_the_joint_sandwich_is_that_of_the_stacked_scores(units):
    """The Weibull's scores are written out, and its information is taken from their differences."""
    data = lifetimes(units, ["weight"], ["mode", "shop"])
    system = rs.fit_modes(data, rs.Weibull(), by="mode", cluster="shop")

    def scores(point):
        columns = []
        for mode, (log_shape, log_scale) in zip(system.modes, point.reshape(-1, 2), strict=True):
            z = np.exp(log_shape) * (np.log(units["time"]) - log_scale)
            failed = units["mode"] == mode
            columns += [failed + z * (failed - np.exp(z)), np.exp(log_shape) * (np.exp(z) - failed)]
        return np.transpose(columns) * units["weight"][:, None]

    def log_cumulative(point):
        shapes, scales = np.exp(point.reshape(-1, 2).T)
        return np.log(np.sum((8 / scales) ** shapes))

    estimate = np.log([[fit.params["shape"], fit.params["scale"]] for fit in system.modes.values()]).ravel()
    steps = 1e-5 * np.eye(6)
    slopes = np.array([scores(estimate + step).sum(0) - scores(estimate - step).sum(0) for step in steps]) / 2e-5
    gradient = np.array([log_cumulative(estimate + step) - log_cumulative(estimate - step) for step in steps]) / 2e-5
    by_unit = scores(estimate) @ np.linalg.solve(slopes, gradient)
    error = np.linalg.norm(np.bincount(units["shop"], by_unit))
    expected = np.exp(-np.exp(log_cumulative(estimate) + Z * error * np.array([0, 1, -1])))
    assert system.survival(8) == pytest.approx(expected, rel=1e-6)


def test_a_scan_has_the_joint_sandwich_of_its_rows(units, monkeypatch):
    monkeypatch.setattr("relsub_jax._sources.streaming._HELD_ROWS", 0)
    table = pa.table({name: units[name] for name in ("time", "failed", "weight", "mode", "shop")})
    scan = rs.scan(table, time="time", failed="failed", weight="weight", covariates=["mode", "shop"])
    whole = rs.fit(lifetimes(units, ["weight"], ["shop"]), rs.Exponential(), cluster="shop")
    assert rs.fit_modes(scan, rs.Exponential(), by="mode", cluster="shop").mttf() == pytest.approx(whole.mttf(), 1e-5)
    with pytest.raises(rs.DataError, match="both the modes and the clusters"):
        rs.fit_modes(scan, rs.Exponential(), by="mode", cluster="mode")


def weibull_hazards(fit, ages, load=0.0, lot="A"):
    """Give the hazard and the cumulative hazard of a Weibull fit, plain or `AFT` or `PH`, from its parameters."""
    params = fit.params
    eta = params.get("load", 0) * load + params.get("lot[B]", 0) * (lot == "B")
    shape = params["shape"]
    scale = params["scale"] * np.exp(-eta / shape if isinstance(fit.distribution, rs.PH) else eta)
    return shape / scale * (ages / scale) ** (shape - 1), (ages / scale) ** shape


def by_cause(system, ages, counts, horizon, **covariates):
    """Integrate each mode's hazard times the survival from all, over the log of the further time."""
    start = sum(weibull_hazards(fit, ages + 1e-300, **covariates)[1] for fit in system.modes.values())

    def density(log_further):
        further = np.exp(log_further)
        hazards, cumulatives = np.stack(
            [weibull_hazards(f, ages + further, **covariates) for f in system.modes.values()], 1
        )
        return further * (hazards * np.exp(start - cumulatives.sum(axis=0))) @ counts

    return integrate.quad_vec(density, -80, np.log(horizon), points=np.arange(-4.0, 7), epsrel=1e-8)[0]


@pytest.fixture(scope="module")
def steep():
    """A fit of early failures and sudden wear-out, whose shares change sharply with age."""
    data = rs.Scenario({"early": rs.Weibull(0.4, 4000), "wear": rs.Weibull(12, 350)}, 1000, 0.3).sample()
    return rs.fit_modes(data, rs.Weibull(), by="mode")


@pytest.mark.filterwarnings("ignore:`check` rejects")
def test_forecasts_by_cause_are_integrals_that_add_up(steep):
    ages, counts = np.array([0, 100, 400.0]), np.array([1000, 500, 30])
    fleet = rs.Lifetimes(ages, failed=[0, 0, 0], count=counts)
    horizons = [0.01, 300, 1e7]
    found = np.array([rs.forecast(steep, fleet, horizons, mode=mode).value for mode in steep.modes])
    expected = np.transpose([by_cause(steep, ages, counts, horizon) for horizon in horizons])
    assert found == pytest.approx(expected, rel=3e-4)
    assert found.sum(axis=0) == pytest.approx(rs.forecast(steep, fleet, horizons).value, rel=1e-9)

    with pytest.warns(rs.FitWarning, match="if 'wear' were the only mode.*mode='wear'"):
        alone = rs.forecast(steep.modes["wear"], fleet, 300)
    assert rs.forecast(steep.without("early"), fleet, 300, mode="wear") == alone
    for fit, mode in [(steep, "rust"), (steep.modes["wear"], "wear")]:
        with pytest.raises(rs.DataError, match="mode"):
            rs.forecast(fit, fleet, 300, mode=mode)


def run(path, *options):
    result = CliRunner().invoke(relsub, ["fit", str(path), *options], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_the_commands_forecasts_by_cause_have_the_bounds_of_a_simulation(tmp_path):
    (path := tmp_path / "units.csv").write_text("t,d,n,cause\n50,1,20,a\n50,1,40,b\n100,0,400,\n")
    options = ["--time=t", "--failed=d", "--count=n", "--mode=cause", "--dist=exponential"]
    options += ["--forecast=300", "--forecast=1e5"]
    printed = json.loads(run(path, *options, "--json"))
    assert "while the others compete" in run(path, *options)

    # Each log rate is normal with the variance 1 / failures. The quantiles of 100,000 draws err by about 0.2.
    rng = np.random.default_rng(0)
    failures = np.array([[20], [40]])
    rates = failures / 43_000 * np.exp(rng.normal(size=(2, 100_000)) / np.sqrt(failures))
    for position, horizon in enumerate([300, 1e5]):
        risks = rates / rates.sum(axis=0) * -np.expm1(-horizon * rates.sum(axis=0))
        for mode, share, own_risks in zip("ab", [1 / 3, 2 / 3], risks, strict=True):
            found = printed["modes"][mode]["forecast"][position]
            assert found["value"] == pytest.approx(share * printed["forecast"][position]["value"])
            # The bounds are whole numbers, and follow only the line on which the count changes fastest.
            simulated = np.quantile(rng.binomial(400, own_risks), [0.025, 0.975])
            assert [found["lower"], found["upper"]] == pytest.approx(simulated, abs=2)


@pytest.mark.exhaustive
def test_the_command_gives_modes_robust_and_small_sample_bounds(units, tmp_path):
    pd.DataFrame(units).to_csv(path := tmp_path / "units.csv", index=False)
    options = ["--time=time", "--failed=failed", "--count=count", "--dist=exponential"]
    for errors in ("--robust", "--cluster=shop"):
        whole = json.loads(run(path, *options, errors, "--json"))
        of_modes = json.loads(run(path, *options, errors, "--json", "--mode=mode"))
        assert of_modes["robust"] and of_modes["mttf"] == pytest.approx(whole["mttf"], rel=1e-6)

    (path := tmp_path / "few.csv").write_text("time,n,mode,failed\n5,1,A,1\n9,1,A,1\n30,1,B,1\n41,2,B,1\n50,8,,0\n")
    options += ["--count=n", "--mode=mode", "--small-sample"]
    assert "all modes together are Wald's. They are not small-sample bounds" in run(path, *options)
    printed = json.loads(run(path, *options, "--json"))
    own = rs.Lifetimes([5, 9, 30, 41, 50], failed=[1, 1, 0, 0, 0], count=[1, 1, 1, 2, 8])
    expected = rs.fit(own, rs.Exponential()).confint(small_sample=own)["rate"]
    assert printed["modes"]["A"]["confint"]["rate"] == pytest.approx(expected) and not printed["small_sample"]


@pytest.fixture(scope="module")
def regressed(units):
    data = lifetimes(units, ["entry", "count"], ["mode", "load", "lot"])
    models = {"a": rs.AFT(rs.Weibull()), "b": rs.Weibull(), "c": rs.PH(rs.Weibull())}
    return data, rs.fit_modes(data, models, by="mode")


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:`check` rejects")
@pytest.mark.parametrize("given", [None, {"lot": "B"}, {"load": 1.0}, {"load": 1.0, "lot": "B"}])
def test_modes_are_forecast_at_the_units_own_covariates(units, regressed, given):
    data, system = regressed
    running = {name: column[~units["failed"]] for name, column in units.items()}
    covariates = {"load": running["load"], "lot": running["lot"]} | (given or {})
    expected = by_cause(system, running["time"], running["count"], 10, **covariates)
    assert rs.forecast(system, data, 10, covariates=given).value == pytest.approx(expected.sum(), rel=1e-6)
    assert rs.forecast(system, data, 10, covariates=given, mode="c").value == pytest.approx(expected[2], rel=1e-4)
    with pytest.raises(rs.DataError, match="'laod'"):
        rs.forecast(system, data, 10, covariates={"laod": 1.0})


def new_axes():
    return Figure().add_subplot()


@pytest.mark.exhaustive
def test_the_whole_units_residuals_add_up_the_modes_hazards(units, regressed):
    data, system = regressed
    for kept in (system, system.without("b")):
        hazards = [weibull_hazards(fit, units["time"], units["load"], units["lot"])[1] for fit in kept.modes.values()]
        of_failures = np.sum(hazards, axis=0)[np.isin(units["mode"], list(kept.modes))]
        ax = rs.plot_survival(kept, data, ax=new_axes())
        steps = ax.lines[1].get_xdata()[1:-1]
        assert ax.get_xlabel() == "Cox-Snell residual"
        assert steps == pytest.approx(np.sort(of_failures)[-len(steps) :]) and len(steps) > 0.95 * len(of_failures)
    ax = rs.plot_probability(system, data, ax=new_axes())
    assert [text.get_text() for text in ax.get_legend().get_texts()][2:] == ["Mode a", "Mode b", "Mode c"]
    residuals = weibull_hazards(system.modes["b"], units["time"][units["mode"] == "b"])[1]
    assert ax.lines[3].get_xdata()[-1] == pytest.approx(residuals.max())


@pytest.mark.exhaustive
@pytest.mark.parametrize(("given", "tolerance"), [({"load": 1.0}, 1e-9), ({"lot": "B"}, 5e-3)])
def test_a_plot_at_some_covariates_is_the_mean_over_the_units(units, regressed, given, tolerance):
    """A lot has two values, so its mean is exact. 500 loads stand for all."""
    data, system = regressed
    covariates = {"load": units["load"], "lot": units["lot"]} | given

    def means(ages):
        by_mode = [weibull_hazards(fit, ages[:, None], **covariates) for fit in system.modes.values()]
        hazard = sum(own for own, _ in by_mode)
        surviving = np.exp(-sum(own for _, own in by_mode)) * units["count"] / units["count"].sum()
        return surviving.sum(axis=1), (surviving * hazard).sum(axis=1) / surviving.sum(axis=1)

    for which, plot in enumerate([rs.plot_survival, rs.plot_hazard]):
        ages, heights = plot(system, data, covariates=given, ax=new_axes()).lines[0].get_xydata()[1:].T
        assert heights == pytest.approx(means(ages)[which], rel=tolerance)

        # If all units have the same value, the band is the one of a plot at that value.
        alike = lifetimes(units | {"load": np.ones(N), "lot": np.full(N, "B")}, ["count"], ["mode", "load", "lot"])
        bands = [
            plot(system, alike, covariates=values, ax=new_axes()).collections[0].get_paths()[0].vertices
            for values in (given, {"load": 1.0, "lot": "B"})
        ]
        assert bands[0] == pytest.approx(bands[1])


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:`check` rejects")
@pytest.mark.parametrize("at", [[], ["--at=lot=B"], ["--at=lot=B", "--at=load=1"]])
def test_the_command_forecasts_and_plots_modes_with_any_covariates(units, tmp_path, at):
    pd.DataFrame(units).to_csv(path := tmp_path / "units.csv", index=False)
    options = ["--time=time", "--failed=failed", "--count=count", "--mode=mode", "--covariates=load,lot", *at]
    run(path, *options, f"--plot={tmp_path / 'modes.png'}")
    assert (tmp_path / "modes.png").stat().st_size
    assert run(path, *options, "--forecast=5").count("failures in the next 5") == 4
    printed = json.loads(run(path, *options, "--forecast=5", "--json"))
    by_mode = [mode["forecast"][0]["value"] for mode in printed["modes"].values()]
    assert sum(by_mode) == pytest.approx(printed["forecast"][0]["value"])


def test_blanks_of_running_units_serve_only_as_modes(units):
    data = lifetimes(units | {"cause": units["mode"]}, covariates=["mode", "cause"])
    only_mode = lifetimes(units)
    calls = {
        "'mode' is blank .* name the clusters": lambda: rs.fit(data, rs.Exponential(), cluster="mode"),
        "'cluster' is blank": lambda: rs.fit(data, rs.Exponential(), cluster=data.covariates["mode"]),
        "'cause' is blank .* clusters": lambda: rs.fit_modes(data, rs.Exponential(), by="mode", cluster="cause"),
        "'mode' is blank .* covariate. Fill in": lambda: rs.fit(only_mode, rs.AFT(rs.Weibull())),
        "'mode' is blank .* covariate": lambda: rs.compare(only_mode, [rs.PH(rs.Weibull())]),
        "'cause' is blank .* covariate": lambda: rs.fit_modes(data, rs.PH(rs.Weibull()), by="mode"),
        "'mode' is blank": lambda: rs.log_likelihood(
            rs.AFT(rs.Weibull(2, 9), {"mode[b]": 0.1, "mode[c]": 0.2}, reference={"mode": "a"}), only_mode
        ),
    }
    for message, call in calls.items():
        with pytest.raises(rs.DataError, match=message):
            call()
