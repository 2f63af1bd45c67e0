"""No bound includes what the data rule out, or rules out what the parameters' own bounds allow."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import relsub_jax as rs

LIVES = 23 + 7 * np.random.default_rng(4).weibull(3, 60)
NEW_UNITS = rs.Lifetimes([0], failed=[0], count=[100_000])


@pytest.fixture(scope="module")
def fit():
    return rs.fit(rs.Lifetimes.from_times(LIVES), rs.Weibull3())


def assert_follows_threshold(fit, first_failure, **at):
    """A failure is possible just above the threshold's lower bound, and survival is not sure above its upper one."""
    threshold = fit.quantile(0, **at)
    assert 0 < threshold.lower < threshold.value < threshold.upper <= first_failure * (1 + 1e-12)
    assert fit.quantile(1e-200, **at) == pytest.approx(threshold, rel=1e-6)
    ages = np.array([0.99 * threshold.lower, 1.01 * threshold.lower, 0.999 * threshold.upper, 1.01 * threshold.upper])
    hazard = fit.hazard(ages, **at)
    afr = fit.afr(year=ages, **at)
    for risk in (hazard, afr):
        assert (risk.upper > 0).tolist() == [False, True, True, True]
        assert (risk.lower > 0).tolist() == [False, False, False, True]
    # Nothing failed so early, so it cannot be that most units do.
    assert fit.survival(threshold.value * 1.0001, **at).lower > 0.8


def test_predictions_follow_the_interval_of_the_threshold(fit):
    assert fit.quantile(0)[1:] == pytest.approx(fit.confint()["threshold"])
    assert_follows_threshold(fit, LIVES.min())


def test_a_forecast_below_the_estimate_allows_for_failures(fit):
    earliest, _ = fit.confint()["threshold"]
    expected, lower, upper = rs.forecast(fit, NEW_UNITS, [0.99 * earliest, 23.7])
    assert [*expected, *lower, upper[0]] == [0] * 5
    # The true law has 100 failures by then. In so large a fleet, chance adds little to the error of the risk.
    assert upper[1] > 100
    assert upper[1] == pytest.approx(100_000 * (1 - fit.survival(23.7).lower), rel=0.15)


def test_the_bounds_are_near_those_of_a_profile_by_scipy(fit):
    def deviance(b10):
        def loss(point):
            shape, threshold = point
            scale = (b10 - threshold) / (-np.log(0.9)) ** (1 / shape)
            return -stats.weibull_min.logpdf(LIVES, shape, threshold, scale).sum()

        best = optimize.minimize(loss, [3, 23], method="Nelder-Mead", bounds=[(1, 20), (0, LIVES.min() - 1e-6)])
        return 2 * (fit.loglik + best.fun)

    # Wald and likelihood-ratio bounds differ by the order of 1 / sqrt(n), or 13%, of their distance from the estimate.
    for bound in fit.quantile(0.1)[1:]:
        assert np.sqrt(deviance(bound)) == pytest.approx(1.96, rel=2 / np.sqrt(len(LIVES)))


def test_a_saved_fit_remembers_its_first_failure(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    for again in (rs.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert again.confint() == fit.confint()
        assert again.survival(23.7) == fit.survival(23.7)


def test_the_hazard_at_age_zero_is_unknown_if_the_shape_may_be_either_side_of_one():
    fit = rs.fit(rs.Lifetimes.from_times(stats.expon.ppf((np.arange(30) + 0.5) / 30)), rs.Weibull())
    lower, upper = fit.confint()["shape"]
    assert lower < 1 < upper
    assert fit.hazard(0)[1:] == (0, np.inf)


@pytest.mark.exhaustive
def test_likelihood_bounds_follow_the_threshold(fit):
    data = rs.Lifetimes.from_times(LIVES)
    interval = fit.confint(profile=data)["threshold"]
    for p in (0, 1e-30):
        assert fit.quantile(p, profile=data)[1:] == pytest.approx(interval, rel=0.01)
    survival = fit.survival([23.7, 27], small_sample=data)
    assert 0.9 < survival.lower[0] < survival.upper[0] == 1
    assert survival.lower[1] < survival.value[1] < survival.upper[1] < 1


@pytest.mark.exhaustive
@pytest.mark.parametrize("law", [rs.AFT(rs.Weibull3()), rs.AFT(rs.Weibull3(threshold=10))], ids=["free", "fixed"])
def test_each_group_has_its_own_first_failure_under_aft(law):
    group = np.repeat(["a", "b"], 60)
    lives = (10 + 5 * np.random.default_rng(1).weibull(3, 120)) * np.where(group == "b", 1.6, 1)
    fit = rs.fit(rs.Lifetimes(lives, failed=np.ones(120), covariates={"group": group}), law)
    assert_follows_threshold(fit, lives[60:].min(), covariates={"group": "b"})
    assert fit.quantile(0, covariates={"group": "a"}).upper <= lives[:60].min()
    threshold = fit.quantile(0, covariates={"group": "b"})
    horizon = (threshold.lower + 3 * threshold.value) / 4
    fleet = rs.Lifetimes([0], failed=[0], count=[10**9])
    assert rs.forecast(fit, fleet, horizon, covariates={"group": "b"}).upper > 0


@pytest.mark.exhaustive
def test_modes_together_follow_the_earliest_threshold():
    rng = np.random.default_rng(2)
    lives = np.array([[10], [11]]) + 5 * rng.weibull(3, (2, 400))
    cause = np.array(["seal", "gear"])[lives.argmin(axis=0)]
    data = rs.Lifetimes(lives.min(axis=0), failed=np.ones(400), covariates={"cause": cause})
    system = rs.fit_modes(data, rs.Weibull3(), by="cause")
    earliest = min(fit.confint()["threshold"][0] for fit in system.modes.values())
    assert system.quantile(0).lower == pytest.approx(earliest)
    assert system.survival(earliest + 0.3).lower < 1
    assert rs.forecast(system, NEW_UNITS, system.quantile(0).value - 0.01).upper > 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("shape", [0.95, 1.05])
def test_a_gompertz_whose_growth_may_have_either_sign_may_or_may_not_have_a_mean(shape):
    lives = stats.weibull_min.ppf((np.arange(60) + 0.5) / 60, shape)
    fit = rs.fit(rs.Lifetimes(np.minimum(lives, 2), failed=lives < 2), rs.Gompertz())
    lower, upper = fit.confint()["growth"]
    assert lower < 0 < upper
    assert fit.mttf().lower < np.inf == fit.mttf().upper
    assert fit.survival(np.inf).upper > 0


@pytest.mark.exhaustive
def test_a_quantile_may_be_infinite_just_if_the_interval_of_pi_says_so():
    lives = stats.weibull_min.ppf((np.arange(20) + 0.5) / 20, 2)
    fit = rs.fit(rs.Lifetimes([*lives, 5], failed=[1] * 20 + [0], count=[1] * 20 + [20]), rs.LFP())
    lower, upper = fit.confint()["pi"]
    assert fit.quantile(lower * 1.001).upper == np.inf
    assert fit.quantile(upper * 0.999).lower < np.inf
