"""Forecasts by group, and the total of a fleet whose groups have separate fits. The fleets are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import read_drives

import relsub_jax as rs
from relsub_jax._analysis.count_mixture import DEVIATES, CountMixture, normal_weights
from relsub_jax._analysis.fleet_total import total_of
from relsub_jax._analysis.prediction_interval import Outlook
from relsub_jax._engine.risks import Risks

pytestmark = pytest.mark.filterwarnings("ignore:`check` rejects")
COUNTS = ["value", "lower", "upper"]


def units(sizes=(900, 300, 2500), seed=0, threshold=0.0):
    """Lots with different lives, late entry and counts, in no order."""
    rng = np.random.default_rng(seed)
    lot = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    heat = rng.normal(size=len(lot))
    life = threshold + (6 + 2 * (lot % 3)) * np.exp(-0.2 * heat) * rng.weibull(2, len(lot))
    entry = rng.uniform(0, 0.3, len(lot))
    leaving = rng.uniform(1, 4, len(lot))
    frame = pd.DataFrame({"time": np.minimum(life, leaving), "failed": life < leaving, "entry": entry, "heat": heat})
    frame["count"] = np.where(frame.failed, 1, rng.integers(1, 3, len(lot)))
    frame["lot"] = [f"L{number}" for number in lot]
    frame["site"] = rng.choice(["north", "south"], len(lot))
    frame["cause"] = np.where(frame.failed, rng.choice(["wear", "shock"], len(lot)), "none")
    return frame[life > entry]


def as_data(frame, *covariates):
    columns = {name: frame[name] for name in covariates}
    return rs.Lifetimes(frame.time, failed=frame.failed, entry=frame.entry, count=frame["count"], covariates=columns)


def assert_rows_are_own_forecasts(table, fit_of, frame, horizons, columns=(), **options):
    by = table.index.name
    assert list(table.columns) == ["horizon", "n_running", *COUNTS]
    assert table.index.unique().tolist() == sorted(set(frame[by]))
    for label, rows in frame.groupby(by):
        own = rs.forecast(fit_of(label), as_data(rows, *columns), horizons, **options)
        found = table.loc[[label]]
        assert found.horizon.tolist() == horizons
        assert (found.n_running == rows["count"][~rows.failed].sum()).all()
        np.testing.assert_allclose(found[COUNTS].T, own, rtol=1e-9)


def test_a_forecast_counts_its_running_units_and_unpacks_as_three():
    data = rs.Lifetimes([500, 1000], failed=[1, 0], count=[40, 9980])
    found = rs.forecast(rs.fit(data, rs.Exponential()), data, 1000)
    assert isinstance(found, rs.Estimate) and found == (found.value, found.lower, found.upper)
    assert pickle.loads(pickle.dumps(found)).n_running == 9980
    assert "n_running=9980" in repr(found)


@pytest.mark.parametrize("overdispersed", [False, True])
def test_each_group_of_one_fit_has_its_own_forecast(overdispersed):
    frame = units()
    data = as_data(frame, "lot")
    fit = rs.fit(data, rs.Weibull())
    table = rs.forecast(fit, data, [0.5, 0, 9], by="lot", overdispersed=overdispersed)
    assert_rows_are_own_forecasts(table, lambda _: fit, frame, [0.5, 0, 9], overdispersed=overdispersed)
    np.testing.assert_allclose(table.groupby("horizon").value.sum(), rs.forecast(fit, data, [0, 0.5, 9]).value)


@pytest.mark.parametrize("overdispersed", [False, True])
def test_each_group_follows_its_row_of_a_table(overdispersed):
    frame = units()
    data = as_data(frame, "lot")
    fits = rs.fit_groups(data, rs.Weibull(), by="lot")
    table = rs.forecast(fits, data, [0.5, 9], by="lot", overdispersed=overdispersed)
    assert_rows_are_own_forecasts(table, fits["fit"].get, frame, [0.5, 9], overdispersed=overdispersed)
    shape, scale = (frame.lot.map(fits[name]) for name in ("shape", "scale"))
    risks = -np.expm1((frame.time / scale) ** shape - ((frame.time + 0.5) / scale) ** shape)
    assert rs.forecast(fits, data, 0.5).value == pytest.approx(risks @ (frame["count"] * ~frame.failed))


@pytest.mark.exhaustive
@pytest.mark.parametrize("covariates", [None, {"heat": 1.0}])
def test_a_regression_is_forecast_by_one_of_its_covariates(covariates):
    frame = units()
    data = as_data(frame, "lot", "heat")
    fit = rs.fit(data, rs.AFT(rs.Weibull()))
    table = rs.forecast(fit, data, 1, by="lot", covariates=covariates)
    assert_rows_are_own_forecasts(table, lambda _: fit, frame, [1], ["lot", "heat"], covariates=covariates)


@pytest.mark.exhaustive
def test_groups_may_have_regressions_on_different_levels():
    frame = units()
    frame.loc[(frame.lot == "L1") & (frame.site == "south"), "site"] = "west"
    data = as_data(frame, "lot", "site", "heat")
    fits = rs.fit_groups(data, rs.PH(rs.Weibull()), by="lot")
    table = rs.forecast(fits, data, 1, by="lot")
    assert_rows_are_own_forecasts(table, fits["fit"].get, frame, [1], ["site", "heat"])


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", [None, "wear"])
def test_modes_are_forecast_by_group(mode):
    frame = units()
    system = rs.fit_modes(as_data(frame, "cause"), rs.Weibull(), by="cause")
    table = rs.forecast(system, as_data(frame, "lot"), 1, by="lot", mode=mode)
    assert_rows_are_own_forecasts(table, lambda _: system, frame, [1], mode=mode)


@pytest.mark.exhaustive
def test_groups_with_thresholds_have_a_total():
    frame = units((3000, 4000), threshold=0.8)
    data = as_data(frame, "lot")
    fits = rs.fit_groups(data, rs.Weibull3(), by="lot")
    table = rs.forecast(fits, data, 1, by="lot")
    assert_rows_are_own_forecasts(table, fits["fit"].get, frame, [1])
    value, lower, upper = rs.forecast(fits, data, 1)
    assert table.lower.sum() < lower < value - (table.value - table.lower).max()
    assert table.upper.sum() > upper > value + (table.upper - table.value).max()


def test_a_scan_and_a_digest_give_the_table_of_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("relsub_jax._sources.streaming._HELD_ROWS", 0)
    frame = units().sort_values("lot")
    data = as_data(frame, "lot")
    frame[:1000].to_csv(tmp_path / "a.csv", index=False)
    frame[1000:].to_csv(tmp_path / "b.csv", index=False)
    files = rs.scan(tmp_path, time="time", failed="failed", entry="entry", count="count", covariates=["lot"])
    fits = rs.fit_groups(data, rs.Weibull(), by="lot")
    for other in (files, rs.digest(data)):
        pd.testing.assert_frame_equal(rs.forecast(fits, other, 1, by="lot"), rs.forecast(fits, data, 1, by="lot"))


def test_fits_by_lot_are_forecast_by_site():
    frame = units()
    data = as_data(frame, "lot", "site")
    fits = rs.fit_groups(data, rs.Weibull(), by="lot")
    assert_rows_are_own_forecasts(rs.forecast(fits, data, 1, by="site"), lambda _: fits, frame, [1], ["lot"])


def test_a_unit_with_a_history_is_forecast_once_in_its_last_group():
    fit = rs.fit(as_data(units()), rs.Weibull())
    sites = {"site": ["north", "south", "north", "south", "north"]}
    fleet = rs.Lifetimes([1, 2, 3, 1, 2], failed=[0, 0, 0, 0, 1], id=[1, 1, 2, 3, 3], covariates=sites)
    table = rs.forecast(fit, fleet, 1, by="site")
    assert table.n_running.tolist() == [1, 1]
    np.testing.assert_allclose(table.value, 1 - fit.survival([4, 3], given=[3, 2]).value)


def test_groups_without_an_estimate_are_named_and_not_counted():
    frame = units()
    frame.loc[frame.lot == "L1", "failed"] = False
    fits = rs.fit_groups(as_data(frame[frame.lot != "L2"], "lot"), rs.Weibull(), by="lot")
    data = as_data(frame, "lot")
    running = (frame["count"] * ~frame.failed).groupby(frame.lot).sum()
    message = rf"{running.L1 + running.L2:,} running units have no forecast.*\['L1', 'L2'\].*fit_pooled"
    with pytest.warns(rs.FitWarning, match=message):
        table = rs.forecast(fits, data, 1, by="lot")
    assert table.n_running.tolist() == running.tolist() and table.value.isna().tolist() == [False, True, True]
    with pytest.warns(rs.FitWarning, match=message):
        total = rs.forecast(fits, data, 1)
    assert total == tuple(table.loc["L0", COUNTS]) and total.n_running == running.L0
    with pytest.warns(rs.FitWarning, match="no forecast"):
        assert np.isnan(rs.forecast(fits, as_data(frame[frame.lot == "L2"], "lot"), 1)).all()


@pytest.mark.parametrize("spelling", ["{}", "00{}", "{}.0", "{}.50"])
def test_a_label_may_be_a_number_on_one_side_and_text_on_the_other(spelling):
    frame = units()
    frame["lot"] = frame.lot.str[1:].map(spelling.format)
    as_text = as_data(frame, "lot")
    as_numbers = as_data(frame.astype({"lot": float}), "lot")
    for fitted, fleet in ((as_numbers, as_text), (as_text, as_numbers)):
        fits = rs.fit_groups(fitted, rs.Weibull(), by="lot")
        assert rs.forecast(fits, fleet, 1) == rs.forecast(fits, fitted, 1)


def test_two_spellings_of_a_number_are_two_groups():
    frame = units()
    versions = frame.assign(lot=frame.lot.map({"L0": "1.10", "L1": "1.100", "L2": "2"}))
    fits = rs.fit_groups(as_data(versions, "lot"), rs.Weibull(), by="lot")
    with pytest.warns(rs.FitWarning, match="no forecast"):
        assert np.isnan(rs.forecast(fits, as_data(frame.assign(lot="2.0"), "lot"), 1).value)
    with pytest.raises(rs.DataError, match="could be any of"):
        rs.forecast(fits, as_data(frame.assign(lot=1.1), "lot"), 1)


def test_what_cannot_be_forecast_is_refused():
    data = as_data(units(), "lot")
    fits = rs.fit_groups(data, rs.Weibull(), by="lot")
    with pytest.raises(rs.DataError, match="no covariate 'lot'"):
        rs.forecast(fits, as_data(units()), 1)
    with pytest.raises(rs.DataError, match="its own index"):
        rs.forecast(fits.reset_index(), data, 1)
    with pytest.raises(rs.DataError, match="fit_modes"):
        rs.forecast(fits, data, 1, mode="wear")


def test_a_pooled_total_is_the_sum_of_simulated_counts():
    """Each group's mean is lognormal, with a part that all share. The draws are of the counts themselves."""
    rng = np.random.default_rng(1)
    medians = rng.lognormal(0, 1, 41)
    own = rng.uniform(0.1, 1.0, 41)
    common = 0.15
    outlooks = []
    for median, log_stdev in zip(medians, np.hypot(own, common), strict=True):
        means = median * np.exp(log_stdev * DEVIATES)
        mixture = CountMixture.of_sums(Risks(means, means**2 / 1e6), normal_weights(DEVIATES))
        mean = np.array([mixture.mean])
        outlooks.append(Outlook(1e6, mean, mean, mean, [mixture], shared=common * mean[:, None]))
    total = total_of(outlooks, 1, 0.9)

    n_draws = 100_000
    errors = own * rng.normal(size=(n_draws, 41)) + common * rng.normal(size=(n_draws, 1))
    counts = rng.poisson(np.exp(errors) @ medians)
    # The shared part is matched in variance alone, which is allowed to move a bound by one more failure.
    slack = 4 * np.sqrt(0.05 * 0.95 / n_draws)
    for bound, probability in ((total.lower[0], 0.05), (total.upper[0], 0.95)):
        assert np.mean(counts <= bound - 2) - slack < probability < np.mean(counts <= bound + 1) + slack


def test_errors_cancel_between_separate_fits_and_not_within_one():
    """Ten lots have 400 failures each. A count with the mean m from d failures has the variance m + m**2 / d."""
    lots = {"lot": np.repeat(np.arange(10), 2)}
    data = rs.Lifetimes([1.0, 1.0] * 10, failed=[1, 0] * 10, count=[400, 10**6] * 10, covariates=lots)
    fits = rs.fit_groups(data, rs.Exponential(), by="lot")
    for fit, n_failed in ((fits, 4000), (fits["fit"].iloc[0], 400)):
        value, lower, upper = rs.forecast(fit, data, 3)
        stdev = np.sqrt(value + value**2 / n_failed)
        assert upper - lower == pytest.approx(2 * stats.norm.ppf(0.975) * stdev, rel=0.03)


@pytest.mark.exhaustive
def test_the_drives_in_service_are_forecast_by_model(real_data):
    name = "drives_2013_2016q3.csv"
    fits = rs.fit_groups(read_drives(real_data, name, covariates=["model"]), rs.Weibull(), by="model")
    in_service = read_drives(real_data, name, covariates=["model"], where={"last_date": "2016-09-30"})
    with pytest.warns(rs.FitWarning, match="no forecast"):
        table = rs.forecast(fits, in_service, 2191, by="model")
    assert round(table.value["ST4000DM000"]) == 270 and "ST3000DM001" not in table.index


@pytest.mark.exhaustive
def test_a_unit_takes_its_used_life_into_its_last_group():
    frame = units()
    fit = rs.fit(as_data(frame, "heat"), rs.AFT(rs.Weibull()))
    columns = {"heat": [2.0, 0.0, 1.0], "site": ["north", "south", "north"]}
    fleet = rs.Lifetimes([1, 2, 3], failed=[0, 0, 0], id=[1, 1, 2], covariates=columns)
    shape, scale, slope = fit.params.values()
    used = np.array([3 * np.exp(-slope), np.exp(-2 * slope) + 1])
    later = used + np.exp(-slope * np.array([1.0, 0.0]))
    risks = -np.expm1((used / scale) ** shape - (later / scale) ** shape)
    np.testing.assert_allclose(rs.forecast(fit, fleet, 1, by="site").value, risks)


@pytest.mark.exhaustive
def test_a_sample_is_forecast_as_the_units_that_it_stands_for():
    frame = units()
    fit = rs.fit(as_data(frame), rs.Weibull())
    sample = rs.Lifetimes(frame.time, failed=frame.failed, weight=frame["count"] * 1.5, covariates={"lot": frame.lot})
    found = rs.forecast(fit, sample, 1, by="lot")[["n_running", "value"]]
    np.testing.assert_allclose(found, 1.5 * rs.forecast(fit, as_data(frame, "lot"), 1, by="lot")[found.columns])
