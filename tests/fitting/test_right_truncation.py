"""Lists that hold only the units that have failed."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import distance, vector

import relsub_jax as rs


def returns(n, seed=0):
    rng = np.random.default_rng(seed)
    life, entry, limit = 4 * rng.weibull(2, n), rng.uniform(0, 1, n), rng.uniform(1, 7, n)
    seen = (entry < life) & (life <= limit)
    return rs.Lifetimes(life[seen], failed=True, entry=entry[seen], truncated_at=limit[seen])


def test_every_way_of_fitting_reaches_scipys_maximum():
    data = returns(150_000)

    def deviance(logs):
        law = stats.weibull_min(np.exp(logs[0]), scale=np.exp(logs[1]))
        return -np.sum(law.logpdf(data.time) - np.log(law.cdf(data.truncated_at) - law.cdf(data.entry)))

    best = optimize.minimize(deviance, np.log([2, 4]), method="Nelder-Mead", options={"xatol": 1e-7})
    exact, drawn = (rs.fit(data, rs.Weibull(), method=method) for method in (rs.Full(), rs.RDS(r=1000)))
    assert vector(exact.params) == pytest.approx(np.exp(best.x), rel=1e-6) and exact.loglik == pytest.approx(-best.fun)
    assert np.abs(distance(rs.fit(rs.digest(data), rs.Weibull()), exact)).max() < 0.01
    assert np.all(np.abs(vector(drawn.params) - np.exp(best.x)) < 4 * vector(drawn.subsampling_stderr))


def test_check_allows_for_the_truncation():
    p_values = np.array([rs.fit(returns(600, seed), rs.Weibull())._misfit.p_value for seed in range(200)])
    for level in (0.05, 0.5):
        assert np.mean(p_values < level) == pytest.approx(level, abs=3 * np.sqrt(level * (1 - level) / 200))


def test_the_plots_points_follow_the_true_law():
    data = returns(20_000)
    ages, failed = rs.plot_probability(rs.fit(data, rs.Weibull()), data).lines[-1].get_data()
    assert np.abs(1 - failed - rs.Weibull(2, 4).survival(ages)).max() < 4 / np.sqrt(len(data))


def test_what_needs_the_running_units_is_refused():
    fit = rs.fit(data := returns(600), rs.Weibull())
    for call in (lambda: rs.kaplan_meier(data), lambda: rs.forecast(fit, data, 1), lambda: rs.weibayes(data, 2)):
        with pytest.raises(rs.DataError, match=r"ight.truncat"):
            call()
    for failed, limit, message in (([1, 1], [3, 4], "below the unit's age"), ([1, 0], [9, 9], "for a running unit")):
        with pytest.raises(rs.DataError, match=message):
            rs.Lifetimes([2, 5], failed=failed, truncated_at=limit)
    assert rs.Lifetimes([2, 5], failed=[1, 0], truncated_at=[9, None]).truncated_at.tolist() == [9, np.inf]
