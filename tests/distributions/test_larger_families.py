"""The families with a threshold, a third shape, a growing hazard or two populations."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import distance, gradient_and_information, row_logliks, vector

import relsub_jax as rs

AGES = np.geomspace(1e-3, 40, 25)


@pytest.mark.parametrize(
    ("large", "small"),
    [
        (rs.Weibull3(1.7, 4, 0), rs.Weibull(1.7, 4)),
        (rs.GeneralizedGamma(np.log(4), 0.5, 1), rs.Weibull(2, 4)),
        (rs.GeneralizedGamma(1, 0.7, 0), rs.LogNormal(1, 0.7)),
        (rs.GeneralizedGamma(np.log(8), 0.5, 0.5), rs.Gamma(4, 2)),
        (rs.Gompertz(0.2, 0), rs.Exponential(0.2)),
        (rs.WeibullMixture(1, 2, 4, 9, 0.1), rs.Weibull(2, 4)),
        (rs.WeibullMixture(0.3, 2, 4, 2, 4), rs.Weibull(2, 4)),
        (rs.WeibullMixture(0.3, 2, 4, 1, 1e30), rs.LFP(0.3, 2, 4)),
    ],
    ids=repr,
)
def test_a_large_family_reduces_to_a_small_one(large, small):
    np.testing.assert_allclose(large.cumulative_hazard(AGES), small.cumulative_hazard(AGES), rtol=1e-9)
    np.testing.assert_allclose(large.hazard(AGES), small.hazard(AGES), rtol=1e-9, atol=1e-29)
    assert large.quantile(0.1) == pytest.approx(small.quantile(0.1))


@pytest.mark.parametrize("q", [-5, -1, -0.02, 0.1, 0.28, 0.29, 2.4, 8])
def test_the_generalized_gamma_is_the_incomplete_gamma_function(q):
    w = np.linspace(-5, 0.9, 60) * np.sign(q)
    tails = [tail(q**-2, np.exp(q * w) / q**2) for tail in (special.gammaincc, special.gammainc)]
    running, failed = tails if q > 0 else tails[::-1]
    expected = np.where(failed < 0.5, -np.log1p(-np.minimum(failed, 0.5)), -np.log(running))
    np.testing.assert_allclose(rs.GeneralizedGamma(0, 1, q).cumulative_hazard(np.exp(w)), expected, rtol=1e-8)


def test_means_and_units_that_never_fail():
    assert rs.Weibull3(2, 4, 10).mean() == pytest.approx(10 + 4 * special.gamma(1.5))
    assert rs.Gompertz(0.01, 0.1).mean() == pytest.approx(stats.gompertz(0.1, scale=10).mean())
    assert rs.Gompertz(0.1, -0.2).survival(np.inf) == pytest.approx(np.exp(-0.5))
    assert rs.Gompertz(0.1, -0.2).mean() == np.inf


@pytest.mark.parametrize(
    "law",
    [
        rs.Weibull3(3, 500, 300),
        rs.GeneralizedGamma(3, 0.6, -0.4),
        rs.Gompertz(1e-5, 4e-4),
        rs.WeibullMixture(0.15, 2, 1, 4, 6),
    ],
    ids=lambda law: type(law).__name__,
)
@pytest.mark.exhaustive
def test_the_digest_the_rows_and_a_subsample_reach_scipys_maximum(law, tmp_path):
    data, family = rs.Scenario(law, 6000 if isinstance(law, rs.GeneralizedGamma) else 70_000, 0.6).sample(), type(law)
    fit, name = rs.fit(data, family()), {"Gompertz": "GrowingHazard"}.get(family.__name__, family.__name__)
    assert fit.loglik == pytest.approx(row_logliks(name, fit.params, data).sum(), abs=0.05)
    gradient, information = gradient_and_information(name, fit.params, data)
    assert gradient @ np.linalg.solve(information, gradient) < 0.01**2
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(information))), vector(fit.stderr), rtol=0.01)
    assert np.all(np.abs(vector(fit.params) - vector(vars(law))) < 4 * vector(fit.stderr))
    drawn = rs.fit(data, family(), method=rs.Uniform(r=2000))
    assert np.all(np.abs(distance(drawn, fit) * vector(fit.stderr)) < 4 * vector(drawn.subsampling_stderr))
    fit.save(tmp_path / "fit.json")
    assert rs.load(tmp_path / "fit.json").quantile(0.1) == fit.quantile(0.1)


def test_a_threshold_is_the_interior_maximum_below_the_first_failure_of_all():
    ages = 100 + 50 * np.random.default_rng(0).weibull(1.4, 70_000)

    def profile(log_gap):
        lives = ages - ages.min() + np.exp(log_gap)
        return -stats.weibull_min.logpdf(lives, *stats.weibull_min.fit(lives, floc=0)).sum()

    best, data = optimize.minimize_scalar(profile, bounds=(-12, 0)), rs.Lifetimes.from_times(ages)
    with pytest.warns(rs.FitWarning, match="usual standard errors"):
        fit, drawn = (rs.fit(data, rs.Weibull3(), method=method) for method in (rs.Auto(), rs.Uniform(r=2000)))
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3) and drawn.params["threshold"] < ages.min()


def test_the_unbounded_edge_is_never_an_estimate():
    data = rs.Lifetimes.from_times(100 + 50 * np.random.default_rng(0).weibull(0.7, 200))
    with pytest.raises(rs.FitError, match="no maximum with the threshold below the first failure"):
        rs.fit(data, rs.Weibull3())


def test_a_mixtures_first_part_has_the_smaller_scale_from_any_start():
    data = rs.Scenario(rs.WeibullMixture(0.7, 3, 1, 3, 6), 500, 0.1).sample()
    swapped = {"pi": 0.3, "shape1": 3, "scale1": 6, "shape2": 3, "scale2": 1}
    found, expected = rs.fit(data, rs.WeibullMixture(), start=swapped), rs.fit(data, rs.WeibullMixture())
    assert found.params == pytest.approx(expected.params, 1e-5) and found.stderr == pytest.approx(expected.stderr, 1e-4)
    assert found.params["pi"] > 0.5
