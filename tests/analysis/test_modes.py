"""Failure modes with known causes."""

import json

import numpy as np
import pyarrow as pa
import pytest
from click.testing import CliRunner
from scipy import integrate
from support import differences

import relsub_jax as rs
from relsub_jax._cli.main import relsub

LAWS = {"seal": rs.Weibull(0.8, 30), "wear": rs.LogNormal(1.5, 0.4)}
FAMILIES = {mode: type(law)() for mode, law in LAWS.items()}


@pytest.fixture(scope="module")
def fitted():
    data = rs.Scenario(LAWS, 2000, 0.7).sample()
    return data, rs.fit_modes(data, FAMILIES, by="mode")


def test_a_mode_takes_the_other_failures_as_running_units(fitted):
    data, system = fitted
    assert data.censoring_rate == pytest.approx(0.7, abs=4 * np.sqrt(0.21 / 2000))
    for mode, fit in system.modes.items():
        own = rs.Lifetimes(data.time, failed=data.covariates["mode"] == mode, entry=data.entry)
        assert fit.params == rs.fit(own, FAMILIES[mode]).params
        assert all(abs(fit.params[name] - value) < 4 * fit.stderr[name] for name, value in vars(LAWS[mode]).items())
        assert fit.confint(profile=data) == rs.fit(own, FAMILIES[mode]).confint(profile=own)


def test_the_systems_lives_have_delta_method_bounds(fitted):
    _, system = fitted
    seal, wear = system.modes.values()

    def survival(t, p):
        return rs.Weibull(p["shape"], p["scale"]).survival(t) * rs.LogNormal(p["mu"], p["sigma"]).survival(t)

    def log_mean(p):
        return np.log(integrate.simpson(survival(ages, p), x=ages))

    ages, params = np.append(0, np.geomspace(1e-6, 100, 2000)), seal.params | wear.params
    slopes = differences(log_mean, params)
    error = np.sqrt(slopes[:2] @ seal.cov @ slopes[:2] + slopes[2:] @ wear.cov @ slopes[2:])
    assert system.mttf() == pytest.approx(np.exp(log_mean(params) + 1.959964 * error * np.array([0, -1, 1])), 1e-5)
    assert survival(system.quantile(0.1).value, params) == pytest.approx(0.9)
    assert system.without("seal").survival(3) == pytest.approx(wear.survival(3))


def test_shares_and_forecasts_are_integrals_over_the_running_units(fitted):
    data, system = fitted
    ages, further = data.time[~data.failed][:, None], np.linspace(0, 1, 51)[None]
    running = system.survival(ages + further, ages).value
    coming = [integrate.simpson(f.hazard(ages + further).value * running, dx=0.02).sum() for f in system.modes.values()]
    assert list(system.shares(1).values()) == pytest.approx(coming / np.sum(coming), abs=1e-3)
    value, lower, upper = rs.forecast(system, data, 1, overdispersed=True)
    assert value == pytest.approx(sum(coming), rel=1e-5) and lower < value - np.sqrt(value) < value < upper


def test_modes_are_saved_plotted_and_streamed(fitted, tmp_path, monkeypatch):
    data, system = fitted
    system.save(tmp_path / "fit.json")
    assert str(rs.load(tmp_path / "fit.json")) == str(system)
    legend = [text.get_text() for text in rs.plot_probability(system, data).get_legend().get_texts()]
    assert legend == ["Mode seal: Fitted Weibull", "Mode wear: Fitted LogNormal", "All modes"]
    monkeypatch.setattr("relsub_jax._sources.streaming._HELD_ROWS", 0)
    modes = np.where(data.failed, data.covariates["mode"], None)
    frame = pa.table({"t": data.time, "f": data.failed, "e": data.entry, "mode": modes})
    streamed = rs.fit_modes(rs.scan(frame, time="t", failed="f", entry="e", covariates=["mode"]), FAMILIES, by="mode")
    assert streamed.mttf() == pytest.approx(system.mttf(), rel=1e-5)


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "units.csv").write_text("t,n,mode,f\n5,1,A,1\n9,1,A,1\n30,1,B,1\n41,1,B,1\n50,6,,0\n60,2,,0\n")
    return path


def test_the_command_fits_modes_whose_running_units_are_blank(path):
    command = ["fit", str(path), "--time=t", "--count=n", "--failed=f", "--mode=mode", "--dist=exponential", "--json"]
    printed = json.loads(CliRunner().invoke(relsub, command, catch_exceptions=False).stdout)
    assert printed["modes"]["A"]["params"]["rate"] == pytest.approx(2 / 505)
    assert (printed["mttf"]["value"], printed["modes"]["A"]["share"]) == pytest.approx((505 / 4, 0.5))


def test_parting_failures_from_running_units_is_warned_of(path):
    columns = {"time": "t", "failed": "f", "count": "n"}
    with pytest.warns(rs.FitWarning, match="--mode"):
        rs.fit_groups(rs.read(path, **columns, covariates=["mode"]), rs.Exponential(), by="mode")
    for kept in (["A"], ["A", ""]):
        with pytest.warns(rs.DataWarning, match="--mode"):
            rs.read(path, **columns, where={"mode": kept})
    assert rs.read(path, **columns, where={"f": 0}).n_units == 8
