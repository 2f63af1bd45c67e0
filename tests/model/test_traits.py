"""A user's family gets the traits that it truly has and no others, and its formula keeps its values."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import Gompertz, OwnWeibull

import relsub_jax as rs
from relsub_jax._families.traits import HazardFactor, LocationScale


class RateWeibull(rs.AbstractDistribution):
    spread: float | None = None
    rate: float | None = None

    def cumulative_hazard(self, t):
        return jnp.power(self.rate * t, 1 / self.spread)


class LogCauchy(rs.AbstractDistribution):
    """A location-scale family whose density is not log-concave."""

    mu: float | None = rs.parameter("log_time")
    sigma: float | None = None

    def cumulative_hazard(self, t):
        return -jnp.log(jnp.arctan2(self.sigma, jnp.log(t) - self.mu) / jnp.pi)


class WeibullWithAccidents(rs.AbstractDistribution):
    """A rate is written into the formula, and is too small to show at ages near 1."""

    shape: float | None = None
    scale: float | None = rs.parameter("time")

    def cumulative_hazard(self, t):
        return (t / self.scale) ** self.shape + 1e-13 * t


class Stacked(rs.AbstractDistribution):
    """Its formula works only if each parameter is a single number."""

    shape: float | None = None
    scale: float | None = rs.parameter("time")
    power: int = eqx.field(static=True, default=2)

    def cumulative_hazard(self, t):
        shape, scale = jnp.array([self.shape, self.scale]).reshape(2)
        return jnp.sqrt(((t / scale) ** shape) ** self.power)


@pytest.mark.parametrize(
    ("family", "powers", "pairs", "factor", "needs_search"),
    [
        (OwnWeibull, (0, 1), (LocationScale("scale", "shape", 1),), HazardFactor("scale", -1), False),
        (RateWeibull, (0, -1), (LocationScale("rate", "spread", -1),), HazardFactor("rate", 1), False),
        (Gompertz, (0, -1), (), HazardFactor("level", 1), True),
        (LogCauchy, (1, 0), (LocationScale("mu", "sigma", -1),), None, True),
        (WeibullWithAccidents, None, (), None, True),
    ],
)
def test_trials_find_the_true_traits(family, powers, pairs, factor, needs_search):
    found = family()._family
    assert (found.time_powers if found.traits.can_stretch else None) == powers
    assert (found.traits.location_scales, found.traits.hazard_factor) == (pairs, factor)
    assert found.traits.needs_search == needs_search


def test_a_formula_taken_through_logarithms_keeps_its_values():
    ages, truth = np.geomspace(1e-6, 30, 20), stats.weibull_min(2.5, scale=4)
    for law in (OwnWeibull(2.5, 4), RateWeibull(0.4, 0.25), Stacked(2.5, 4)):
        np.testing.assert_allclose(law.survival(ages), truth.sf(ages), rtol=1e-11)
        np.testing.assert_allclose(law.hazard(ages), np.exp(truth.logpdf(ages) - truth.logsf(ages)), rtol=1e-11)


def test_a_formula_for_single_numbers_serves_units_with_their_own_parameters():
    at = {"covariates": {"year": [2017, 2019]}}
    own, built_in = (rs.PH(family(4, np.exp(-200)), {"year": -0.4}) for family in (Stacked, rs.Weibull))
    scales = np.exp(-200 + 0.4 * np.array([2017, 2019]) / 4)
    for law in (own, built_in):
        np.testing.assert_allclose(law.quantile(0.1, **at), stats.weibull_min(4, scale=scales).ppf(0.1), rtol=1e-9)


def test_traits_can_first_be_needed_inside_a_trace():
    class Rayleigh(rs.AbstractDistribution):
        scale: float | None = None

        def cumulative_hazard(self, t):
            return (t / self.scale) ** 2

    with jax.enable_x64(True):
        time = jnp.array([1.0, 2.0, 3.0])
        scale = jax.jit(lambda ages: rs.fit_arrays(Rayleigh(), ages, jnp.ones(3, bool)).params["scale"])(time)
    assert float(scale) == pytest.approx(np.sqrt(14 / 3))
