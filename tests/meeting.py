"""Simulated data, a model and a fit that have any set of features, and an independent likelihood to judge them by."""

import numpy as np
import pandas as pd
from support import OwnWeibull, differences, piecewise_cumulative, spline_cumulative

import relsub_jax as rs
from relsub_jax._model.combinations import Feature

GRID = 0.25
"""Entries, inspections and removals all fall on multiples of this age."""
KNOTS = [0.5, 3.5, 6]
BREAKS = [2.5, 4]
MODES = ("wear", "surge")


def simulated(features, n=1200):
    """A row has failed within (lower, upper], or was running at `lower`."""
    rng = np.random.default_rng(0)

    def on_grid(least, most):
        return GRID * rng.integers(least / GRID, most / GRID + 1, n)

    lot = rng.choice(["A", "B"], n)
    life = 4 * rng.weibull(3, n)
    if Feature.THRESHOLD in features:
        life += 1
    if features & {Feature.AFT, Feature.PH, Feature.SHAPE_BY}:
        life *= np.where(lot == "B", 1.05, 1)
    # Under cumulative exposure, every other unit is heated from an age between 2.25 and 3 on.
    is_heated = (np.arange(n) % 2 == 0) & (Feature.EXPOSURE in features)
    heated_at = np.where(is_heated, 2.25 + GRID * (np.arange(n) // 2 % 4), np.inf)
    life = np.minimum(life, heated_at) + 0.7 * np.maximum(life - heated_at, 0)
    # The oracle's differences for the hazard must not straddle that age.
    life = np.where((life > heated_at) & (life < heated_at + 0.01), life + 0.01, life)
    if Feature.MIXTURE in features:
        life[rng.uniform(size=n) < 0.4] = np.inf
    end = on_grid(3, 7)
    failed = life < end
    lower = upper = life
    if Feature.INTERVALS in features:
        lower, upper = GRID * np.floor(life / GRID), GRID * np.ceil(life / GRID)
    frame = pd.DataFrame(
        {
            "lower": np.where(failed, lower, end),
            "upper": np.where(failed, upper, np.inf),
            "failed": failed,
            "entry": on_grid(0, 2) * (Feature.LATE_ENTRY in features),
            "count": rng.integers(1, 3, n) if Feature.COUNTS in features else 1,
            "weight": rng.uniform(1, 5, n) if Feature.WEIGHTS in features else 1.0,
            "limit": end if Feature.RIGHT_TRUNCATION in features else np.inf,
            "heated_at": np.where(heated_at <= np.where(failed, lower, end), heated_at, np.inf),
            "lot": lot,
            "site": rng.choice(["north", "south"], n),
            "shop": rng.integers(60, size=n).astype(str),
            "cause": np.where(failed, rng.choice(MODES, n, p=[0.6, 0.4]), "none"),
        }
    )
    return frame[(life > frame.entry) & (failed | (Feature.RIGHT_TRUNCATION not in features))]


def as_histories(frame):
    """The same units, each that was watched for long enough in two rows, and all the rows shuffled."""
    frame = frame.assign(unit=np.arange(len(frame)))
    cut = frame.entry + 4 * GRID
    is_cut = cut < frame.lower
    earlier = frame.assign(lower=cut, upper=np.inf, failed=False, limit=np.inf, cause="none")[is_cut]
    later = frame.assign(entry=np.where(is_cut, cut, frame.entry))
    return pd.concat([earlier, later]).sample(frac=1, random_state=0)


def as_steps(frame, features):
    """The same units, each that was heated in two rows. For a changing level, the first is of another lot and site."""
    frame = frame.assign(unit=np.arange(len(frame)))
    is_heated = frame.heated_at < np.inf
    earlier = frame.assign(lower=frame.heated_at, upper=np.inf, failed=False, limit=np.inf, cause="none", hot=0)
    if Feature.CHANGING_LEVEL in features:
        earlier = earlier.assign(lot="A", site="north")
    later = frame.assign(entry=np.where(is_heated, frame.heated_at, frame.entry), hot=1 * is_heated)
    return pd.concat([earlier[is_heated], later]).sample(frac=1, random_state=0)


def as_data(frame, features, path):
    """The rows as the library takes them."""
    by_feature = {
        Feature.LATE_ENTRY: {"entry": "entry"},
        Feature.COUNTS: {"count": "count"},
        Feature.WEIGHTS: {"weight": "weight"},
        Feature.RIGHT_TRUNCATION: {"truncated_at": "limit"},
        Feature.HISTORIES: {"id": "unit"},
        Feature.EXPOSURE: {"id": "unit", "entry": "entry"},
    }
    numbers = ["hot"] if Feature.EXPOSURE in features else []
    if Feature.EXPOSURE in features:
        frame = as_steps(frame, features)
    elif Feature.HISTORIES in features:
        frame = as_histories(frame)
    roles = {"lower": "lower", "upper": "upper"}
    if Feature.INTERVALS not in features:
        roles = {"time": "lower", "failed": "failed"}
    for feature in features & by_feature.keys():
        roles |= by_feature[feature]
    columns = {
        "lot": is_regression(features),
        "site": bool(features & {Feature.GROUPS, Feature.POOLED, Feature.COMPARE_GROUPS}),
    }
    columns |= {"shop": Feature.CLUSTER in features, "cause": Feature.MODES in features}
    labels = [name for name, is_used in columns.items() if is_used]
    frame[[*roles.values(), *labels, *numbers]].to_parquet(path)
    reader = rs.scan if Feature.SCAN in features else rs.read
    data = reader(path, **roles, categorical=labels, covariates=numbers)
    return rs.digest(data) if Feature.DIGEST in features else data


def is_regression(features):
    return bool(features & {Feature.AFT, Feature.PH, Feature.SHAPE_BY, Feature.EXPOSURE})


def model(features):
    family = rs.Weibull()
    if Feature.MIXTURE in features:
        # A list of failures alone says nothing of the units that never fail.
        family = rs.LFP(pi=0.6 if Feature.RIGHT_TRUNCATION in features else None)
    if Feature.THRESHOLD in features:
        family = rs.Weibull3()
    if Feature.SPLINE in features:
        family = rs.Spline(KNOTS)
    if Feature.PIECEWISE in features:
        # A list of failures alone hardly shows the last rate.
        family = rs.Piecewise(BREAKS, rate3=1.0 if Feature.RIGHT_TRUNCATION in features else None)
    if Feature.OWN_FAMILY in features:
        family = OwnWeibull()
    if not is_regression(features):
        return family
    link = rs.PH if Feature.PH in features else rs.AFT
    return link(family, shape_by="lot" if Feature.SHAPE_BY in features else None)


def as_mode_sees(frame, mode):
    """A failure of another mode is a removal: at its age, or halfway between its inspections."""
    other = frame.failed & (frame.cause != mode)
    lower = np.where(other, (frame.lower + frame.upper) / 2, frame.lower)
    return frame.assign(lower=lower, upper=np.where(other, np.inf, frame.upper), failed=frame.failed & ~other)


class Oracle:
    """The likelihood of some rows in plain NumPy, with derivatives by differences in the natural parameters."""

    def __init__(self, frame, features):
        self.frame, self.features = frame, features
        self.units = (frame["count"] * frame.weight).to_numpy()

    def cumulative(self, params, t, lot=None):
        is_b = (self.frame.lot.to_numpy() if lot is None else np.array(lot)) == "B"
        factor = np.exp(params.get("lot[B]", 0.0) * is_b)
        stretch, multiple = (1.0, factor) if Feature.PH in self.features else (factor, 1.0)
        if "hot" in params and lot is None:
            t, heated_at = np.asarray(t), self.frame.heated_at.to_numpy()
            t = np.minimum(t, heated_at) + np.where(t > heated_at, t - heated_at, 0) * np.exp(-params["hot"])
        return self.baseline(params, np.asarray(t) / stretch, is_b) * multiple * params.get("hazard factor", 1.0)

    def baseline(self, params, t, is_b):
        if Feature.SPLINE in self.features:
            return spline_cumulative(KNOTS, params, t)
        if Feature.PIECEWISE in self.features:
            return piecewise_cumulative(BREAKS, [params["rate1"], params["rate2"], params.get("rate3", 1.0)], t)
        shape = params["shape"] if "shape" in params else np.where(is_b, params["shape[B]"], params["shape[A]"])
        own = (np.maximum(t - params.get("threshold", 0.0), 0) / params["scale"]) ** shape
        if Feature.MIXTURE in self.features:
            own = -np.log1p(params.get("pi", 0.6) * np.expm1(-own))
        return own

    @np.errstate(all="ignore")
    def logliks(self, params):
        rows = self.frame
        lower, upper, entry, limit = (
            self.cumulative(params, rows[age]) for age in ("lower", "upper", "entry", "limit")
        )
        # Five-point differences give the hazard to about ten digits.
        ages = rows.lower
        if Feature.PIECEWISE in self.features:
            # The hazard is the same in the middle of the band, where the differences cross no break.
            ages = np.array([1.0, 3.0, 5.0])[np.searchsorted(BREAKS, ages)]
        near = [self.cumulative(params, ages + 1e-3 * k) for k in (-2, -1, 1, 2)]
        hazard = np.array([1, -8, 8, -1]) @ near / 12e-3
        failure = np.where(rows.upper == rows.lower, np.log(hazard), np.log(-np.expm1(lower - upper)))
        listed = np.where(np.isfinite(rows.limit), np.log(-np.expm1(entry - limit)), 0.0)
        return np.where(rows.failed, failure, 0.0) - lower + entry - listed

    def loglik(self, params):
        return self.logliks(params) @ self.units

    def gradient(self, params):
        return differences(self.loglik, params, 1e-3)

    def inverse_information(self, params):
        return np.linalg.inv(-differences(self.gradient, params, 1e-3))

    def stderr(self, params):
        covariance = self.inverse_information(params)
        if self.features & {Feature.WEIGHTS, Feature.ROBUST, Feature.CLUSTER}:
            scores = differences(self.logliks, params, 1e-3).T * self.units[:, None]
            if Feature.CLUSTER in self.features:
                scores = pd.DataFrame(scores).groupby(self.frame.shop.to_numpy()).sum().to_numpy()
            else:
                scores = scores / np.sqrt(self.frame["count"].to_numpy())[:, None]
            covariance = covariance @ scores.T @ scores @ covariance
        return np.sqrt(np.diag(covariance))

    def maximum(self, start, held=None):
        """Newton's method from a point nearby, with some parameters held."""
        held = held or {}
        free = {name: value for name, value in start.items() if name not in held}

        def gradient(at):
            return differences(lambda point: self.loglik(point | held), at, 1e-3)

        for _ in range(20):
            step = np.linalg.solve(-differences(gradient, free, 1e-3), gradient(free))
            while True:
                moved = dict(zip(free, np.add(list(free.values()), step), strict=True))
                if self.loglik(moved | held) >= self.loglik(free | held) - 1e-6:
                    break
                step = step / 2
            free = moved
            if np.abs(step).max() < 1e-6:
                break
        return start | free | held
