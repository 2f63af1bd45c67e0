"""Bounds for few failures, and for none."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import integrate, optimize, stats
from support import assert_coverage, weibull_fleet

import relsub_jax as rs
from relsub_jax._cli.main import relsub

AGES = np.array([31.0, 58, 66, 93])


def stopped_at_a_failure(ages, n):
    r = len(ages)
    return rs.Lifetimes([*ages, ages[-1]], failed=np.arange(r + 1) < r, count=[1] * r + [n - r])


def lawless(data, probability, hazard=None):
    """A conditional Weibull bound on the shape or on the age that has a cumulative hazard, from one-way integrals."""
    x, r = np.log(data.time / data.time.max()), data.n_failed

    def exposure(shape):
        return data.count @ np.exp(shape * x)

    def density(shape):
        return shape ** (r - 2) * np.exp(shape * x[data.failed].sum()) * (data.n_units / exposure(shape)) ** r

    def below(end):
        if hazard is None:
            return integrate.quad(density, 0, np.exp(end))[0]
        return integrate.quad(lambda b: density(b) * stats.gamma.sf(hazard * exposure(b) / np.exp(b * end), r), 0, 60)[
            0
        ]

    whole = integrate.quad(density, 0, 60)[0]
    return np.exp(optimize.brentq(lambda end: below(end) / whole - probability, -8, 4 if hazard is None else 11))


@pytest.mark.parametrize("n", [4, 20, 200])
def test_weibull_bounds_are_lawless_conditional_ones(n):
    fit = rs.fit(data := stopped_at_a_failure(AGES, n), rs.Weibull())
    shapes, b10 = fit.confint(0.9, small_sample=data)["shape"], fit.quantile(0.1, level=0.9, small_sample=data)
    # Each bound may miss its probability by the error of 4,096 quasi-random points, which is about 0.001.
    for probability, shape, life in zip((0.05, 0.95), shapes, b10[1:], strict=True):
        near = probability + np.array([-0.002, 0.002])
        assert lawless(data, near[0]) < shape < lawless(data, near[1])
        assert lawless(data, near[0], -np.log(0.9)) < life / AGES[-1] < lawless(data, near[1], -np.log(0.9))
    assert fit.survival(b10.lower, level=0.9, small_sample=data).lower == pytest.approx(0.9, abs=2e-3)


def test_complete_lognormal_samples_get_students_bounds_with_and_without_covariates():
    rng = np.random.default_rng(0)
    x, y = np.arange(6.0), rng.normal(size=6)
    data = rs.Lifetimes(np.exp(y), failed=np.ones(6), covariates={"x": x})
    found = rs.fit(data, rs.LogNormal()).confint(small_sample=data)
    assert found["mu"] == pytest.approx(stats.t.interval(0.95, 5, y.mean(), stats.sem(y)), abs=0.05 * stats.sem(y))
    assert found["sigma"] == pytest.approx(np.sqrt(6 * y.var() / stats.chi2.ppf([0.975, 0.025], 5)), rel=0.02)
    line, slopes = stats.linregress(x, y), rs.fit(data, rs.AFT(rs.LogNormal())).confint(small_sample=data)["x"]
    assert slopes == pytest.approx(stats.t.interval(0.95, 4, line.slope, line.stderr), abs=0.15 * line.stderr)


def test_a_known_shape_gets_chi_squared_bounds():
    fit = rs.fit(data := stopped_at_a_failure(AGES[:1], 9), rs.Weibull(shape=2))
    expected = np.sqrt(9 * AGES[0] ** 2 / stats.gamma.ppf([0.975, 0.025], 1))
    assert fit.confint(small_sample=data)["scale"] == pytest.approx(expected, rel=0.01)
    two = rs.Lifetimes([31, 50], failed=[1, 0], count=[1, 8])
    with pytest.raises(rs.FitError, match="Hold the shape fixed"):
        rs.fit(two, rs.Weibull()).confint(small_sample=two)


def test_bounds_hold_under_late_entry():
    hits = []
    for seed in range(150):
        if (data := weibull_fleet(200, 1.0, seed)).n_failed > 2:
            _, lower, upper = rs.fit(data, rs.Weibull()).quantile(0.1, small_sample=data)
            hits.append(lower <= rs.Weibull(2, 4).quantile(0.1) <= upper)
    assert_coverage(hits, 0.9, 0.99)


def test_with_many_failures_they_are_the_likelihood_ratio_bounds():
    fit = rs.fit(data := weibull_fleet(5000, 4.0), rs.Weibull())
    assert fit.quantile(0.1, small_sample=data) == pytest.approx(fit.quantile(0.1, profile=data), rel=1e-3)
    assert fit.survival(2, 1, small_sample=data) == pytest.approx(fit.survival(2, 1), rel=1e-3)


def test_the_summary_names_the_option_and_a_bare_flag_is_explained(tmp_path):
    fit = rs.fit(data := stopped_at_a_failure(AGES, 20), rs.Weibull())
    assert "too narrow" in str(fit) and "small_sample=" in str(fit)
    for argument in ("profile", "small_sample"):
        with pytest.raises(TypeError, match=f"{argument}=data"):
            fit.confint(**{argument: True})
    fit.save(tmp_path / "fit.json")
    assert rs.load(tmp_path / "fit.json").confint(small_sample=data) == fit.confint(small_sample=data)
    (path := tmp_path / "t.csv").write_text("t,f,n\n31,1,1\n58,1,1\n66,1,1\n93,1,1\n93,0,16\n")
    command = ["fit", str(path), "--time=t", "--failed=f", "--count=n", "--small-sample", "--json"]
    printed = json.loads(CliRunner().invoke(relsub, command, catch_exceptions=False).stdout)
    assert printed["quantiles"][0]["lower"] == pytest.approx(fit.quantile(0.1, small_sample=data).lower)


@pytest.mark.parametrize("n_failed", [0, 3])
def test_weibayes_is_the_chi_squared_bound(n_failed):
    data = rs.Lifetimes([900, 1500], failed=[1, 0], count=[n_failed, 7], entry=[0, 400])
    scale = (2 * (n_failed * 900**1.5 + 7 * (1500**1.5 - 400**1.5)) / stats.chi2.ppf(0.8, 2 * n_failed + 2)) ** (2 / 3)
    for source in (data, rs.digest(data)):
        assert rs.weibayes(source, 1.5, level=0.8).scale == pytest.approx(scale, rel=1e-12)


@pytest.mark.parametrize("scan", [[], ["--scan"]])
def test_the_command_prints_a_one_sided_bound_for_no_failures(tmp_path, scan):
    (path := tmp_path / "t.csv").write_text("t,state,n\n1000,S,22\n")
    command = ["fit", str(path), "--time=t", "--failed=state", "--count=n", "--level=0.9", *scan]
    assert "weibayes" in str(CliRunner().invoke(relsub, command).exception)
    text = CliRunner().invoke(relsub, [*command, "--fix=shape=2"]).stdout
    assert "90% one-sided lower bound" in text and f"{1000 * (22 / np.log(10)) ** 0.5:.0f}" in text
