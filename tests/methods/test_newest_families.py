"""RDS, RDCS and `fit_arrays` agree with the exact fit of the families that have a threshold, a third shape or a mix."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats
from support import row_logliks, vector

import relsub_jax as rs
from relsub_jax._runtime.devices import float64

pytestmark = pytest.mark.exhaustive

N_UNITS = 20_000
N_SEEDS = 6
FAMILIES = ["Weibull3", "GeneralizedGamma", "Gompertz", "WeibullMixture"]
METHODS = [rs.RDS(r=4000), rs.RDCS(r=4000), rs.RDS(r=4000, control_variate=True)]


def lives(name, rng):
    """Simulate lives without the library's own sampler."""
    if name == "Weibull3":
        return 2 + 7 * rng.weibull(3, N_UNITS)
    if name == "GeneralizedGamma":
        return stats.gengamma(3, 1.2, scale=2).rvs(N_UNITS, random_state=rng)
    if name == "Gompertz":
        return stats.gompertz(0.05, scale=2).rvs(N_UNITS, random_state=rng)
    is_weak = rng.random(N_UNITS) < 0.2
    return np.where(is_weak, rng.weibull(1.5, N_UNITS), 7 * rng.weibull(5, N_UNITS))


@functools.cache
def fleet_and_exact_fit(name):
    """Give a fleet with about a thousand failures, which leaves RDCS room to draw, and its exact fit."""
    rng = np.random.default_rng(0)
    life = lives(name, rng)
    is_old = rng.random(N_UNITS) < 0.1
    end = rng.uniform(0, 1, N_UNITS) * np.where(is_old, 12, np.quantile(life, 0.08))
    data = rs.Lifetimes(np.minimum(life, end), failed=life < end)
    return data, rs.fit(data, getattr(rs, name)(), method=rs.Full())


def assert_within_errors(estimates, errors, exact):
    """Check estimates from several seeds, one a row, against the exact fit, in their own subsampling errors."""
    z = (np.array(estimates) - vector(exact.params)) / np.array(errors)
    assert np.abs(z).max() < 4.5
    # Each parameter's sum of squares is chi-squared, so errors that are too wide fail as well.
    low, high = stats.chi2(len(z)).ppf([1e-4, 1 - 1e-4])
    squares = (z**2).sum(axis=0)
    assert np.all((low < squares) & (squares < high)), squares


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("name", FAMILIES)
def test_a_subsample_is_within_its_errors_of_the_exact_fit(name, method):
    data, exact = fleet_and_exact_fit(name)
    fits = [rs.fit(data, getattr(rs, name)(), method=method, seed=seed) for seed in range(N_SEEDS)]
    assert not any(fit.warnings for fit in fits)
    assert_within_errors([vector(fit.params) for fit in fits], [vector(fit.subsampling_stderr) for fit in fits], exact)


@pytest.mark.parametrize("name", FAMILIES)
def test_fit_arrays_finds_the_exact_fit(name):
    data, exact = fleet_and_exact_fit(name)
    with float64():
        found = jax.device_get(rs.fit_arrays(getattr(rs, name)(), data.time, data.failed))
    assert found.ok
    params = {parameter: float(found.params[parameter]) for parameter in exact.params}
    assert np.abs((vector(params) - vector(exact.params)) / vector(exact.stderr)).max() < 1e-3
    np.testing.assert_allclose(found.cov, exact.cov, rtol=1e-2)
    name_in_scipy = "GrowingHazard" if name == "Gompertz" else name
    assert float(found.loglik) == pytest.approx(row_logliks(name_in_scipy, params, data).sum(), abs=1e-5)


@pytest.mark.parametrize("method", METHODS[1:], ids=repr)
@pytest.mark.parametrize("name", FAMILIES)
def test_a_subsample_of_arrays_is_within_its_errors_of_the_exact_fit(name, method):
    data, exact = fleet_and_exact_fit(name)
    with float64():
        fit = jax.jit(functools.partial(rs.fit_arrays, getattr(rs, name)(), method=method))
        fits = [jax.device_get(fit(data.time, data.failed, key=jax.random.key(seed))) for seed in range(N_SEEDS)]
    assert all(found.ok for found in fits)
    estimates = [[found.params[parameter] for parameter in exact.params] for found in fits]
    assert_within_errors(estimates, [np.sqrt(np.diag(found.subsampling_cov)) for found in fits], exact)
