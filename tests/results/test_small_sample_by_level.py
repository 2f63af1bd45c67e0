"""Small-sample bounds rest on the failures that bear on a quantity, and not on how the rows are laid out."""

import numpy as np
import pytest
from scipy import stats

import relsub_jax as rs

LOT_B = {"covariates": {"lot": "B"}}


def two_lots(n_failed, n_others=150):
    """Give 20 units of lot B, tested until some have failed, alone and together with many failures of lot A."""
    rng = np.random.default_rng(1)
    others = 10 * rng.weibull(2, n_others)
    life = np.sort(10 * rng.weibull(2, 20))
    time = np.minimum(life, life[n_failed - 1])
    failed = np.arange(20) < n_failed
    lots = {"lot": ["A"] * n_others + ["B"] * 20}
    both = rs.Lifetimes([*others, *time], failed=[*[True] * n_others, *failed], covariates=lots)
    return rs.Lifetimes(time, failed=failed), both


@pytest.mark.parametrize("link", [rs.AFT, pytest.param(rs.PH, marks=pytest.mark.exhaustive)])
def test_a_level_with_its_own_shape_and_scale_gets_the_bounds_that_it_gets_alone(link):
    lot, both = two_lots(3)
    alone = rs.fit(lot, rs.Weibull())
    fit = rs.fit(both, link(rs.Weibull(), shape_by="lot", reference={"lot": "B"}))
    for data in (both, rs.digest(both)):
        found = fit.quantile(0.01, small_sample=data, **LOT_B)
        assert found == pytest.approx(alone.quantile(0.01, small_sample=lot), rel=1e-3)
    assert fit.survival(3, small_sample=both, **LOT_B) == pytest.approx(alone.survival(3, small_sample=lot), rel=1e-3)
    found = fit.confint(small_sample=both)
    expected = alone.confint(small_sample=lot)
    assert found["shape[B]"] == pytest.approx(expected["shape"], rel=1e-3)
    assert found["scale"] == pytest.approx(expected["scale"], rel=1e-3)


def test_a_rare_level_gets_chi_squared_bounds():
    lot, both = two_lots(2)
    fit = rs.fit(both, rs.AFT(rs.Weibull(shape=2)))
    _, lower, upper = fit.survival(1, small_sample=both, **LOT_B)
    # With a known shape, the lot's cumulative hazard at age 1 times its sum of squared ages has a gamma law.
    probabilities = stats.gamma.cdf(-np.log([upper, lower]) * np.sum(lot.time**2), 2)
    # The likelihood ratio alone would give 0.044 and 0.985.
    assert probabilities == pytest.approx([0.025, 0.975], abs=0.002)


@pytest.mark.exhaustive
def test_levels_that_share_a_coefficient_get_nearly_the_bounds_of_their_own_failures():
    lot, both = two_lots(5)
    # Only lot A varies in x, so x tells nothing about lot B.
    x = np.append(np.random.default_rng(2).normal(size=150), np.zeros(20))
    data = rs.Lifetimes(both.time, failed=both.failed, covariates={"lot": ["A"] * 150 + ["B"] * 20, "x": x})
    expected = rs.fit(lot, rs.Weibull()).quantile(0.1, small_sample=lot)
    for link in (rs.AFT, rs.PH):
        fit = rs.fit(data, link(rs.Weibull(), shape_by="lot"))
        found = fit.quantile(0.1, covariates={"lot": "B", "x": 0}, small_sample=data)
        distances = [np.log(np.divide(bounds[1:], bounds.value)) for bounds in (found, expected)]
        assert distances[0] == pytest.approx(distances[1], rel=0.1)


def test_a_level_with_one_failure_is_refused_by_name():
    _, both = two_lots(1)
    time = np.where(both.failed, both.time, 8.0)
    data = rs.Lifetimes(time, failed=both.failed, covariates={"lot": ["A"] * 150 + ["B"] * 20})
    with pytest.raises(rs.FitError, match="level 'B' has 1"):
        rs.fit(data, rs.AFT(rs.Weibull(), shape_by="lot")).quantile(0.1, small_sample=data, **LOT_B)
    assert rs.fit(data, rs.AFT(rs.Weibull())).quantile(0.1, small_sample=data, **LOT_B).lower > 0


@pytest.mark.parametrize("latest_entry", [0.0, 0.4])
def test_splits_counts_and_digests_change_nothing(latest_entry):
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, latest_entry, 40)
    life = np.sqrt(entry**2 + 9 * rng.exponential(size=40))
    time = np.minimum(life, 1.2)
    failed = life < 1.2
    count = np.where(failed, 1, 3)
    cut = rng.uniform(entry, time)
    counted = rs.Lifetimes(time, failed=failed, entry=entry, count=count)
    repeated = rs.Lifetimes(time.repeat(count), failed=failed.repeat(count), entry=entry.repeat(count))
    split = rs.Lifetimes([*cut, *time], failed=[*[False] * 40, *failed], entry=[*entry, *cut], count=[*count, *count])

    def bounds(data):
        return rs.fit(data, rs.Weibull()).quantile(0.1, small_sample=data)

    for data in (repeated, split, rs.digest(split)):
        assert bounds(data) == pytest.approx(bounds(counted), rel=2e-3)
