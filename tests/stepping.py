"""Simulated step-stress histories, and Nelson's cumulative exposure in plain NumPy and SciPy to judge them by."""

import numpy as np
import pandas as pd
from support import differences, log_sf_and_pdf

import relsub_jax as rs


def simulated(n, seed=0, life=None, late=True):
    """Units that meet a new `heat` at random ages, up to six times. Lot B lasts longer.

    With `late`, some enter late, and some go unwatched for the end of a step. A unit that fails unseen is dropped.
    """
    rng = np.random.default_rng(seed)
    lives = 4 * rng.weibull(2.5, n) if life is None else life(rng, n)
    rows = []
    for unit, left in enumerate(lives):
        lot = rng.choice(["A", "B"])
        own, start = [], 0.0
        for step in range(rng.integers(1, 7)):
            heat, span = float(rng.integers(-1, 3)), rng.uniform(0.2, 1.2)
            stretch = np.exp(-0.6 * heat + 0.3 * (lot == "B"))
            entry = start + span * rng.uniform(0, 0.5) * (late and step == 0 and rng.uniform() < 0.3)
            unseen_from = start + span * (0.8 if late and rng.uniform() < 0.2 else 1)
            failure = start + left * stretch
            if failure <= entry:
                break
            own.append((unit, entry, min(failure, unseen_from), failure <= unseen_from, heat, lot))
            if failure <= start + span:
                break
            left -= span / stretch
            start += span
        rows += own
    return pd.DataFrame(rows, columns=["unit", "entry", "exit", "failed", "heat", "lot"])


def as_data(frame, columns=("heat", "lot"), **more):
    covariates = {name: frame[name].to_numpy() for name in columns}
    roles = {name: frame[name].to_numpy() for name in ("count", "weight") if name in frame}
    if "upper" in frame:
        roles |= {"lower": frame.exit.to_numpy(), "upper": frame.upper.to_numpy()}
    else:
        roles |= {"time": frame.exit.to_numpy(), "failed": frame.failed.to_numpy()}
    return rs.Lifetimes(**roles, entry=frame.entry.to_numpy(), covariates=covariates, id=frame.unit.to_numpy(), **more)


class Nelson:
    """The likelihood of histories that are in order, with derivatives by differences in the natural parameters."""

    def __init__(self, frame, family="Weibull"):
        self.frame, self.family = frame.reset_index(drop=True), family
        self.is_last = (frame.unit != frame.unit.shift(-1)).to_numpy()
        self.is_running = self.is_last & ~frame.failed.to_numpy()
        self.units = np.ones(len(frame)) * np.asarray(frame.get("count", 1)) * np.asarray(frame.get("weight", 1))

    def pace(self, params, **held):
        """The baseline life that each row uses in a unit of time."""
        rows = self.frame.assign(**held)
        return np.exp(-params["heat"] * rows.heat - params.get("lot[B]", 0.0) * (rows.lot == "B")).to_numpy()

    def used(self, params, age="exit"):
        """The baseline life that each row's unit had used by an age within the row."""
        rows, pace = self.frame, self.pace(params)
        start = rows.entry.where(rows.unit == rows.unit.shift(), 0.0)
        until_next = pace * (start.shift(-1) - start)
        before = until_next.shift().where(start.index.isin(np.flatnonzero(np.roll(~self.is_last, 1))), 0.0)
        return (before.groupby(rows.unit).cumsum() + pace * (rows[age] - start)).to_numpy()

    @np.errstate(all="ignore")
    def baseline(self, params, used):
        """The log survival and the log density."""
        own = {name: value for name, value in params.items() if name not in ("heat", "lot[B]")}
        return log_sf_and_pdf(self.family, own, used)

    @np.errstate(all="ignore")
    def logliks(self, params):
        log_sf, log_pdf = self.baseline(params, self.used(params))
        failure = log_pdf + np.log(self.pace(params))
        if "upper" in self.frame:
            failure = np.log(np.exp(log_sf) - np.exp(self.baseline(params, self.used(params, "upper"))[0]))
        return np.where(self.frame.failed, failure, log_sf) - self.baseline(params, self.used(params, "entry"))[0]

    def loglik(self, params):
        return self.logliks(params) @ self.units

    def gradient(self, params):
        return differences(self.loglik, params, 1e-4)

    def covariance(self, params):
        return np.linalg.inv(-differences(self.gradient, params, 3e-4))

    def unit_scores(self, params):
        by_row = differences(self.logliks, params).T * self.units[:, None]
        return pd.DataFrame(by_row).groupby(self.frame.unit).sum()

    def rises(self, params, horizon, **held):
        """The rise of each running unit's cumulative hazard, if any values that are held apply from now on."""
        now = self.used(params)
        then = now + horizon * self.pace(params, **held)
        return (self.baseline(params, now)[0] - self.baseline(params, then)[0])[self.is_running]

    def assert_is_the_maximum(self, fit, robust=False):
        params = dict(fit.params)
        covariance = self.covariance(params)
        step = covariance @ self.gradient(params)
        if robust:
            scores = self.unit_scores(params).to_numpy()
            covariance = covariance @ scores.T @ scores @ covariance
        stderr = np.sqrt(np.diag(covariance))
        assert fit.status == "regular"
        np.testing.assert_allclose(fit.loglik, self.loglik(params), rtol=1e-9)
        np.testing.assert_allclose(step / stderr, 0, atol=2e-3)
        np.testing.assert_allclose(list(fit.stderr.values()), stderr, rtol=5e-3)
