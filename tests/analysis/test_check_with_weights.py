"""`check` on samples with weights, and the misfit that large weighted, robust and right-truncated fits remember."""

import gc
import weakref

import numpy as np
import pytest
from scipy import stats
from support import weibull_fleet

import relsub_jax as rs


def sampled_fleet(seed, n=20_000, effect=0.0, factor=1.0):
    """Take all the failures and one running unit in 100, from a fleet that was watched for its last year."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    life = 9 * rng.weibull(2, n) * np.exp(effect * x)
    end = rng.uniform(0, 5, n)
    entry = np.maximum(end - 1, 0)
    weight = np.where(life <= end, 1.0, 100.0)
    rows = (life > entry) & (rng.random(n) < 1 / weight)
    return rs.Lifetimes(
        np.minimum(life, end)[rows],
        failed=(life <= end)[rows],
        entry=entry[rows],
        weight=factor * weight[rows],
        covariates={"x": x[rows]} if effect else None,
    )


def with_weights(data, weight):
    return rs.Lifetimes(data.time, failed=data.failed, entry=data.entry, weight=weight)


def test_a_right_family_has_uniform_p_values():
    p_values = np.array([rs.fit(sampled_fleet(seed), rs.Weibull())._misfit.p_value for seed in range(80)])
    for level in (0.05, 0.5):
        least, most = stats.binom.interval(0.998, len(p_values), level)
        assert least <= np.count_nonzero(p_values < level) <= most


@pytest.mark.exhaustive
def test_a_regression_on_few_heavy_rows_has_no_more_false_alarms_than_the_manual_admits():
    """With under 200 running rows of weight 100, the test is known to be liberal: up to 10% at the 5% level."""
    fits = (rs.fit(sampled_fleet(seed, effect=0.3), rs.AFT(rs.Weibull())) for seed in range(400))
    p_values = np.array([fit._misfit.p_value for fit in fits])
    assert stats.binom.ppf(0.001, 400, 0.05) <= np.count_nonzero(p_values < 0.05) <= stats.binom.ppf(0.999, 400, 0.10)
    least, most = stats.binom.interval(0.998, 400, 0.5)
    assert least <= np.count_nonzero(p_values < 0.5) <= most


def test_a_wrong_family_is_still_rejected():
    data = sampled_fleet(0)
    assert rs.check(rs.fit(data, rs.Exponential()), data).p_value < 1e-4


def test_equal_weights_are_no_weights_and_a_common_factor_changes_nothing():
    def verdict(data):
        found = rs.check(rs.fit(data, rs.Weibull()), data)
        return found.p_value, found.misfit

    plain = weibull_fleet(600, 5.0)
    assert verdict(with_weights(plain, np.full(600, 7.0))) == pytest.approx(verdict(plain), rel=1e-4)
    assert verdict(sampled_fleet(1, factor=0.01)) == pytest.approx(verdict(sampled_fleet(1)), rel=1e-4)


def test_influence_is_the_move_without_a_sampled_unit():
    data = sampled_fleet(2, n=60_000)
    fit = rs.fit(data, rs.Weibull())
    for row, listed in rs.check(fit, data).influential.iterrows():
        others = with_weights(data, data.weight * (np.arange(len(data.time)) != row))
        without = rs.fit(others, rs.Weibull()).params[listed.parameter]
        estimate = fit.params[listed.parameter]
        # One Newton step is off by about the row's share of the information, which is a few percent.
        assert listed.without - estimate == pytest.approx(without - estimate, rel=0.1)


def large_fleet(kind):
    """Give 70,000 Weibull units, a family that does not fit them, and the options of the fit."""
    rng = np.random.default_rng(0)
    life = rng.weibull(3, 70_000)
    if kind == "weighted":
        data = rs.Lifetimes(np.minimum(life, 1), failed=life < 1, weight=np.where(life < 1, 1, 2))
        return data, rs.Exponential(), {}
    if kind == "truncated":
        return rs.Lifetimes(life, failed=True, truncated_at=np.full(len(life), 3.0)), rs.LogNormal(), {}
    data = rs.Lifetimes(life, failed=True, covariates={"x": rng.normal(size=len(life))})
    return data, rs.AFT(rs.Exponential()), {"robust": True}


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["weighted", "truncated", "robust"])
def test_a_large_fit_remembers_its_misfit_and_not_its_data(kind):
    data, family, options = large_fleet(kind)
    fit = rs.fit(data, family, **options)
    misfit = rs.check(fit, data).misfit
    ages = weakref.ref(data.time if data.time.base is None else data.time.base)
    del data
    gc.collect()
    assert ages() is None
    assert fit._misfit.size == pytest.approx(misfit, rel=0.01)
    fleet = rs.Lifetimes([0.5], failed=[0], count=[1000], covariates={"x": [0.0]})
    with pytest.warns(rs.FitWarning, match="rejects this fit") as caught:
        rs.forecast(fit, fleet, 0.1)
    assert caught[0].filename == __file__
