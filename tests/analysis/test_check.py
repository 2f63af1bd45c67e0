"""`check`, and forecasts from a family that does not fit."""

import json
import tracemalloc

import numpy as np
import pytest
from click.testing import CliRunner
from support import moderate, read_drives, weibull_fleet

import relsub_jax as rs
from relsub_jax._cli.main import relsub


@pytest.mark.parametrize("link", [False, True])
def test_expected_failures_are_the_clipped_cumulative_hazards(link):
    x = np.random.default_rng(1).normal(size=600)
    data = weibull_fleet(600, 5.0, factor=np.exp(0.3 * x), covariates={"x": x})
    fit = rs.fit(data, rs.AFT(rs.Weibull()) if link else rs.Weibull())
    bands, scale = rs.check(fit, data).bands, fit.params["scale"] * np.exp(fit.params.get("x", 0) * x)
    for band in bands.itertuples():
        late, early = (np.clip(t, band.lower, band.upper) / scale for t in (data.time, data.entry))
        assert band.expected == pytest.approx(np.sum(late ** fit.params["shape"] - early ** fit.params["shape"]))
        assert band.observed == np.sum(data.failed & (data.time > band.lower) & (data.time <= band.upper))


def test_a_digests_bands_are_those_of_its_rows():
    data = moderate()
    fit = rs.fit(data, rs.Weibull())
    found = rs.check(fit, rs.digest(data))
    late, early = (fit.distribution.cumulative_hazard(t) for t in (data.time, data.entry))
    edges = fit.distribution.cumulative_hazard(found.bands.upper.to_numpy()[:-1])
    expected = np.diff([0, *(np.sum(np.minimum(late, e) - np.minimum(early, e)) for e in (*edges, np.inf))])
    np.testing.assert_allclose(found.bands.expected, expected, rtol=1e-5)
    assert found.bands.observed.cumsum().round().tolist() == [
        np.sum(data.failed & (data.time <= age)) for age in found.bands.upper
    ]
    assert found.influential.empty


def inspected(seed):
    lower = np.minimum(np.floor(np.random.default_rng(seed).weibull(2, 500) * 5), 6)
    return rs.Lifetimes.from_intervals(lower, np.where(lower < 6, lower + 1, np.inf))


@pytest.mark.parametrize("sample", [lambda seed: weibull_fleet(2000, 1.5, seed), inspected])
def test_a_right_family_is_rejected_one_time_in_twenty(sample):
    p_values = np.array([rs.fit(sample(seed), rs.Weibull())._misfit.p_value for seed in range(300)])
    for level in (0.05, 0.5):
        assert np.mean(p_values < level) == pytest.approx(level, abs=3 * np.sqrt(level * (1 - level) / 300))


def test_influence_is_the_move_without_a_unit():
    fit = rs.fit(data := weibull_fleet(40, 6.0), rs.Weibull())
    moves = []
    for row in range(40):
        others = rs.Lifetimes(data.time, failed=data.failed, entry=data.entry, count=np.arange(40) != row)
        without = rs.fit(others, rs.Weibull()).params
        moves.append(max(abs(np.log(without[k] / v)) * v / fit.stderr[k] for k, v in fit.params.items()))
    table = rs.check(fit, data).influential
    assert table.index[0] == np.argmax(moves) and table.influence.iloc[0] == pytest.approx(max(moves))
    np.testing.assert_allclose(table.influence, np.take(moves, table.index), rtol=0.3)


def test_a_rejected_fit_says_so_in_any_fleets_forecast_and_after_saving(tmp_path):
    data = rs.Scenario(rs.LogNormal(1, 0.5), 20_000, 0.5).sample()
    rs.fit(data, rs.Weibull()).save(tmp_path / "fit.json")
    fit, fleet = rs.load(tmp_path / "fit.json"), rs.Lifetimes([2.0], failed=[0], count=[10**6])
    with pytest.warns(rs.FitWarning, match="overdispersed=True"):
        plain = rs.forecast(fit, fleet, 0.01)
    wide, misfit = rs.forecast(fit, fleet, 0.01, overdispersed=True), rs.check(fit, data).misfit
    assert wide.value == plain.value
    assert np.log(wide.upper / wide.lower) == pytest.approx(2 * 1.96 * np.sqrt(np.log1p(misfit**2)), rel=0.15)


def test_the_weibull_is_rejected_on_the_drives(real_data):
    path = real_data / "backblaze" / "st4000dm000_2013_2016q3.csv"
    command = ["fit", str(path), "--time=exit_hours", "--failed=failed", "--entry=entry_hours", "--check"]
    found = json.loads(CliRunner().invoke(relsub, [*command, "--json"], catch_exceptions=False).stdout)["check"]
    assert found["p_value"] < 1e-6 and sum(band["observed"] for band in found["bands"]) == 1565
    assert "reject this fit" in CliRunner().invoke(relsub, command).stdout
    assert rs.compare(read_drives(real_data), [rs.Weibull(), rs.GLFP()]).index[0] == "GLFP()"


def test_predictions_need_little_more_memory_than_their_result():
    x = np.random.default_rng(1).normal(size=600)
    fit = rs.fit(weibull_fleet(600, 5.0, covariates={"x": x}), rs.AFT(rs.Weibull()))
    ages, one = np.linspace(0, 9, 500)[:, None], fit.survival(9, covariates={"x": x})
    tracemalloc.start()
    found = fit.survival(ages, covariates={"x": x})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * sum(part.nbytes for part in found)
    np.testing.assert_allclose(np.array(found)[:, -1], one, rtol=1e-12)
