"""Independent references in NumPy and SciPy, and data that several test files use."""

import functools
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate, optimize, stats

import relsub_jax as rs


class Gompertz(rs.AbstractDistribution):
    level: float | None = rs.parameter("positive")
    growth: float | None = rs.parameter("rate")

    def cumulative_hazard(self, t):
        return self.level * jnp.expm1(self.growth * t)


class OwnWeibull(rs.AbstractDistribution):
    """Declares no kinds, as a hurried user would."""

    shape: float | None = None
    scale: float | None = None

    def cumulative_hazard(self, t):
        return (t / self.scale) ** self.shape


def log_sf_and_pdf(name, params, t):
    """The log survival function and log density of a family, from SciPy."""
    p = list(params.values())
    if name in ("LFP", "GLFP"):
        defect = stats.weibull_min(p[1], scale=p[2])
        sf, pdf = 1 - p[0] * defect.cdf(t), p[0] * defect.pdf(t)
        if name == "GLFP":
            wear = stats.weibull_min(p[3], scale=p[4])
            sf, pdf = sf * wear.sf(t), pdf * wear.sf(t) + sf * wear.pdf(t)
        return np.log(sf), np.log(pdf)
    if name == "WeibullMixture":
        parts = stats.weibull_min(p[1], scale=p[2]), stats.weibull_min(p[3], scale=p[4])
        return np.log([p[0] * getattr(parts[0], f)(t) + (1 - p[0]) * getattr(parts[1], f)(t) for f in ("sf", "pdf")])
    law = {
        "Weibull3": lambda shape, scale, threshold: stats.weibull_min(shape, threshold, scale),
        "GeneralizedGamma": lambda mu, s, q: stats.gengamma(q**-2, q / s, scale=np.exp(mu) * (q * q) ** (s / q)),
        "GrowingHazard": lambda rate, growth: stats.gompertz(rate / growth, scale=1 / growth),
        "Exponential": lambda rate: stats.expon(scale=1 / rate),
        "Weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
        "LogNormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
        "LogLogistic": lambda shape, scale: stats.fisk(shape, scale=scale),
        "Gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
        "Gompertz": lambda level, growth: stats.gompertz(level, scale=1 / growth),
    }[name](*p)
    return law.logsf(t), law.logpdf(t)


@np.errstate(all="ignore")
def row_logliks(name, params, data):
    (sf, pdf), (upper, _), (entry, _) = (log_sf_and_pdf(name, params, t) for t in (data.time, data.upper, data.entry))
    failure = np.where(data.upper == data.time, pdf, np.log(np.exp(sf) - np.exp(upper)))
    return data.count * (np.where(data.failed, failure, sf) - entry)


def spline_log_cumulative(knots, params):
    """SciPy's natural spline through the log cumulative hazards at the knots. It holds only between the outer two."""
    log_knots = np.log(knots)
    slopes = np.array([params[f"slope{piece}"] for piece in range(1, len(knots))])
    heights = np.append(0, np.cumsum(slopes * np.diff(log_knots)))
    return interpolate.CubicSpline(log_knots, heights - heights[-1] + np.log(params["cumulative"]), bc_type="natural")


@np.errstate(all="ignore")
def spline_cumulative(knots, params, t):
    spline = spline_log_cumulative(knots, params)
    log_t = np.log(t)
    within = np.clip(log_t, np.log(knots[0]), np.log(knots[-1]))
    return np.exp(spline(within) + spline(within, 1) * (log_t - within))


def piecewise_cumulative(breaks, rates, t):
    edges = np.array([0, *breaks, np.inf])
    return (np.clip(np.asarray(t)[..., None], edges[:-1], edges[1:]) - edges[:-1]) @ np.asarray(rates)


def differences(function, params, step=1e-5):
    """Central differences of a function of a dict, by each value, along a new first axis."""
    return np.array(
        [
            (function(params | {k: v * (1 + step)}) - function(params | {k: v * (1 - step)})) / (2 * step * v)
            for k, v in params.items()
        ]
    )


def gradient_and_information(name, params, data):
    def gradient(at, step=1e-5):
        return differences(lambda p: row_logliks(name, p, data), at, step).sum(axis=1)

    return gradient(params), -differences(lambda p: gradient(p, 3e-4), params, 3e-4)


def weibull_profile(data, log_shape):
    """The Weibull log-likelihood at its best scale, which has a closed form, and that scale's logarithm."""
    shape, watched = np.exp(log_shape), (data.time > data.entry) & (data.count > 0)
    t, entry, count = data.time[watched], data.entry[watched], data.count[watched]
    with np.errstate(divide="ignore"):
        terms = count * np.exp(shape * np.log(t / t.max())) * -np.expm1(shape * np.log(entry / t))
    log_mean, n = np.log(terms.sum() / data.n_failed), data.n_failed
    ages = data.count[data.failed] @ np.log(data.time[data.failed] / t.max())
    return n * (log_shape - log_mean - 1 - np.log(t.max())) + (shape - 1) * ages, np.log(t.max()) + log_mean / shape


def best_weibull_profile(data):
    grid = np.linspace(-9, 20, 59)
    at = grid[np.argmax([weibull_profile(data, g)[0] for g in grid])]
    found = optimize.minimize_scalar(
        lambda g: -weibull_profile(data, g)[0], bounds=(at - 0.5, at + 0.5), method="bounded", options={"xatol": 1e-9}
    )
    return found.x, -found.fun


def weibull_fleet(n, window, seed=0, shape=2.0, scale=4.0, factor=1.0, covariates=None):
    """Simulated, with late entry, without the library's own sampler."""
    rng, scale = np.random.default_rng(seed), scale * factor
    entry, leaving = rng.uniform(0, 0.1 * window, n), rng.uniform(0.2 * window, window, n)
    life = scale * ((entry / scale) ** shape + rng.exponential(size=n)) ** (1 / shape)
    return rs.Lifetimes(np.minimum(life, leaving), failed=life < leaving, entry=entry, covariates=covariates)


@functools.cache
def moderate():
    """300,000 units, about 90% censored."""
    return weibull_fleet(300_000, 2.05)


@functools.cache
def heavy():
    """A million units, about 700 failed."""
    return weibull_fleet(10**6, 0.1653)


def vector(mapping):
    return np.array(list(mapping.values()))


def distance(fit, exact):
    """In the exact fit's standard errors."""
    return (vector(fit.params) - vector(exact.params)) / vector(exact.stderr)


def assert_coverage(hits, low=0.93, high=0.97):
    """The share of hits in each column is within the range, but for three Monte Carlo errors."""
    share, slack = np.mean(hits, axis=0), 3 * np.sqrt(0.95 * 0.05 / len(hits))
    assert np.all((share >= low - slack) & (share <= high + slack)), share


def assert_lowers_for_cuda(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",) and "callback" not in text and "lapack" not in text


def read_drives(folder, name="st4000dm000_2013_2016q3.csv", **options):
    return rs.read(folder / "backblaze" / name, time="exit_hours", failed="failed", entry="entry_hours", **options)


def python(code, *arguments, **environment):
    """Start a script that can import this module."""
    environment = os.environ | {"PYTHONPATH": os.path.dirname(__file__)} | environment
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finish(process, timeout=400):
    try:
        return process.communicate(timeout=timeout)
    finally:
        process.kill()


def result_of(process):
    out, err = finish(process)
    assert process.returncode == 0, err
    return json.loads(out.splitlines()[-1])
