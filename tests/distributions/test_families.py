"""One conformance test for every family and method, and each family's own functions."""

import functools
import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats
from support import (
    Gompertz,
    OwnWeibull,
    distance,
    gradient_and_information,
    log_sf_and_pdf,
    moderate,
    row_logliks,
    vector,
)

import relsub_jax as rs
from relsub_jax._families import elementary
from relsub_jax._families.incomplete_gamma import log_upper_gamma
from relsub_jax._runtime.devices import float64

LAWS = [
    rs.Exponential(rate=0.1),
    rs.Weibull(shape=2, scale=4),
    rs.LogNormal(mu=3, sigma=0.8),
    rs.LogLogistic(shape=2.5, scale=300),
    rs.Gamma(shape=2.5, scale=0.02),
    rs.LFP(pi=0.12, shape=1.5, scale=30),
    rs.GLFP(pi=0.05, shape1=1.5, scale1=1, shape2=4, scale2=10),
    Gompertz(level=0.05, growth=0.002),
]
METHODS = [
    rs.Auto(tolerance=0.5),
    rs.Uniform(r=8000),
    rs.RDS(r=4000, r0=1000, criterion="A", pilot="uniform"),
    rs.RDCS(r=11_000, r0=1000),
    rs.RDS(r=4000, r0=1000, criterion="invariant", control_variate=True),
]
each_law = pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)


@each_law
@pytest.mark.exhaustive
def test_every_method_fits_every_family(law):
    family, truth = type(law), vars(law)
    data = rs.Scenario(law, n=20_000 if family is rs.Gamma else 100_000, censoring_rate=0.9).sample(seed=1)
    exact = rs.fit(data, family(), method=rs.Full())
    assert exact.loglik == pytest.approx(row_logliks(family.__name__, exact.params, data).sum(), rel=1e-10)
    gradient, information = gradient_and_information(family.__name__, exact.params, data)
    assert np.abs(gradient * vector(exact.stderr)).max() < 1e-3
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(information))), vector(exact.stderr), rtol=1e-3)
    assert all(abs(exact.params[name] - truth[name]) < 4 * exact.stderr[name] for name in exact.params)
    for method in METHODS:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Another maximum")
            fit = rs.fit(data, family(), method=method)
        assert np.all(np.abs(vector(fit.params) - vector(exact.params)) <= 4 * vector(fit.subsampling_stderr)), method


@each_law
def test_a_law_agrees_with_scipy(law):
    p = np.array([1e-6, 0.01, 0.1])
    t = law.quantile(p)
    log_sf, log_pdf = log_sf_and_pdf(type(law).__name__, vars(law), t)
    np.testing.assert_allclose(-np.expm1(log_sf), p, rtol=1e-8)
    np.testing.assert_allclose(law.survival(t), np.exp(log_sf), rtol=1e-12)
    np.testing.assert_allclose(law.hazard(t), np.exp(log_pdf - log_sf), rtol=1e-10)
    assert (law.survival(0), law.quantile(0), law.quantile(1)) == (1, 0, np.inf)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (rs.Exponential(rate=1e-9), 1e9),
        *((rs.Weibull(shape=k, scale=3), 3 * special.gamma(1 + 1 / k)) for k in (0.05, 0.5, 50)),
        (rs.LogNormal(mu=1, sigma=6), np.exp(19)),
        (rs.LogLogistic(shape=1.02, scale=2), 2 * (np.pi / 1.02) / np.sin(np.pi / 1.02)),
        (rs.LogLogistic(shape=1, scale=2), np.inf),
        (rs.Gamma(shape=0.05, scale=7), 0.35),
        (rs.Gamma(shape=400, scale=1), 400),
        (rs.LFP(pi=0.999, shape=2, scale=1), np.inf),
        (rs.LFP(pi=1, shape=1, scale=5), 5),
        (rs.GLFP(pi=0.3, shape1=1, scale1=1e-3, shape2=1, scale2=1e6), 0.7e6 + 0.3 / (1e3 + 1e-6)),
        (Gompertz(level=2, growth=0.5), 2 * np.exp(2) * special.exp1(2)),
    ],
    ids=repr,
)
def test_the_mean_has_its_closed_form(law, mean):
    assert law.mean() == pytest.approx(mean, rel=1e-9)


def test_the_mean_of_two_modes_is_the_integral_of_survival():
    law = rs.GLFP(pi=0.4, shape1=9, scale1=2, shape2=1.5, scale2=30)
    area = integrate.quad(lambda t: np.exp(log_sf_and_pdf("GLFP", vars(law), t)[0]), 0, 400, points=[2, 4, 30])[0]
    assert law.mean() == pytest.approx(area, rel=1e-8)


def test_large_families_reduce_to_small_ones():
    t, weibull = np.array([0.1, 3, 9]), rs.Weibull(shape=2, scale=4)
    for law in (rs.GLFP(pi=0, shape1=1, scale1=1, shape2=2, scale2=4), rs.LFP(pi=1, shape=2, scale=4)):
        np.testing.assert_allclose(law.hazard(t), weibull.hazard(t), rtol=1e-12)
    np.testing.assert_allclose(rs.Gamma(shape=1, scale=4).hazard([*t, 1e4]), 0.25, rtol=1e-10)
    assert rs.LFP(pi=0.1, shape=2, scale=4).quantile(0.2) == np.inf


def test_the_hazard_at_age_zero_is_its_limit():
    assert [rs.Weibull(shape=k, scale=4).hazard(0) for k in (0.9, 1, 1.1)] == [np.inf, pytest.approx(0.25), 0]


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_a_users_weibull_equals_the_built_in_one(unit):
    data = moderate()
    data = rs.Lifetimes(unit * data.time[:5000], failed=data.failed[:5000], entry=unit * data.entry[:5000])
    own, built_in = (rs.fit(data, family()) for family in (OwnWeibull, rs.Weibull))
    assert np.abs(distance(own, built_in)).max() < 1e-6
    np.testing.assert_allclose(own.cov, built_in.cov, rtol=1e-5)


@pytest.mark.parametrize(
    ("ours", "theirs", "x"),
    [
        (elementary.log, np.log, np.concatenate([np.geomspace(1e-300, 1e300, 999), np.linspace(0.5, 2, 999)])),
        (elementary.log1p, np.log1p, np.concatenate([np.geomspace(1e-300, 1e9, 999), -np.geomspace(1e-20, 0.9, 99)])),
        (elementary.expm1, np.expm1, np.concatenate([np.geomspace(1e-300, 500, 999), np.linspace(-3, 3, 999)])),
        (elementary.softplus, functools.partial(np.logaddexp, 0), np.linspace(-600, 600, 999)),
    ],
)
def test_elementary_functions_are_exact_to_rounding(ours, theirs, x):
    with float64():
        np.testing.assert_allclose(jax.jit(ours)(x), theirs(x), rtol=2e-15)


def test_the_normal_tail_keeps_its_precision():
    z = np.linspace(-30, 300, 1000)
    with float64():
        np.testing.assert_allclose(elementary.normal_cumulative_hazard(z), -stats.norm.logsf(z), rtol=1e-12)


def test_the_gamma_tail_and_its_derivatives_agree_with_mpmath():
    def ours(point):
        return log_upper_gamma(point[0], point[1:])[0]

    def theirs(a, log_x):
        x = mpmath.exp(log_x)
        if x < a:
            return mpmath.log1p(-mpmath.gammainc(a, 0, x, regularized=True))
        return mpmath.log(mpmath.gammainc(a, x, mpmath.inf, regularized=True))

    cases = [
        (0.05, 1e-9),
        (0.05, 1.06),
        (1, 2.5),
        (2, 3.01),
        (2.5, 1e-3),
        (3, 2000),
        (20, 21.1),
        (300, 280),
        (300, 302),
    ]
    with float64(), mpmath.workdps(30):
        jet = jax.jit(lambda p: jnp.concatenate([ours(p)[None], jax.grad(ours)(p), jax.hessian(ours)(p).ravel()]))
        for a, x in cases:
            orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)]
            expected = [float(mpmath.diff(theirs, (a, np.log(x)), order)) for order in orders]
            np.testing.assert_allclose(jet(np.array([a, np.log(x)])), expected, rtol=2e-7, err_msg=f"{a}, {x}")
        with pytest.raises(NotImplementedError, match="second derivatives only"):
            jax.eval_shape(jax.jacfwd(jax.hessian(ours)), np.ones(2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rs.Weibull(shape=-1), "`shape` must be positive"),
        (lambda: rs.Weibull(scale=float("nan")), "`scale` must be positive and finite"),
        (lambda: rs.GLFP(pi=5.4), "between 0 and 1"),
        (lambda: rs.Weibull(shape="2"), "one number"),
        (lambda: rs.Weibull(shape=2).mean(), "no value for scale"),
        (lambda: rs.Weibull(2, 4).quantile(10), "such as 0.1"),
        (lambda: rs.Weibull(2, 4).survival([1, -1]), "holds -1"),
    ],
)
def test_bad_values_are_named(build, message):
    with pytest.raises(rs.DataError, match=message):
        build()
