"""No result depends on how the covariates are measured, named or coded, on the order of rows, or on the unit of time.

Each case fits simulated units twice: as they were made, and after all of those have been changed at random.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from support import OwnWeibull

import relsub_jax as rs
from relsub_jax._plots.empirical import cox_snell

LOTS = np.array(["A", "B", "C"])
HORIZONS = np.array([0.5, 3.0])


@dataclass(frozen=True)
class Spelling:
    """One way of writing the same units down."""

    heat: str = "heat"
    lot: str = "lot"
    levels: tuple = ("A", "B", "C")
    reference: int = 0
    zero: float = 0.0
    factor: float = 1.0
    unit: float = 1.0
    order_seed: int | None = None

    @classmethod
    def at_random(cls, rng):
        factor = rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 3)
        return cls(
            heat=str(rng.choice(["shape_factor", "year [AD]", "threshold of pain"])),
            lot=str(rng.choice(["site", "a lot"])),
            levels=tuple(rng.permutation(["x]", "[y", "7"]).tolist()),
            reference=int(rng.integers(1, 3)),
            zero=factor * rng.choice([-1, 1]) * rng.uniform(300, 1000),
            factor=factor,
            unit=10 ** rng.uniform(-4, 6),
            order_seed=int(rng.integers(100)),
        )

    def covariates(self, heat, lot):
        columns = {self.heat: self.zero + self.factor * np.asarray(heat), self.lot: np.array(self.levels)[lot]}
        return columns if self.order_seed is None else dict(reversed(columns.items()))

    def order(self, n):
        return np.arange(n) if self.order_seed is None else np.random.default_rng(self.order_seed).permutation(n)

    def data(self, units):
        time, failed, entry, heat, lot = (column[self.order(len(column))] for column in units)
        covariates = self.covariates(heat, lot)
        return rs.Lifetimes(self.unit * time, failed=failed, entry=self.unit * entry, covariates=covariates)

    def model(self, link, family, shape_by, origin_matters, formula=None):
        # Where the family holds only at the origin and the reference level, those are part of the model.
        reference = {self.lot: self.levels[0 if origin_matters else self.reference]}
        origin = {self.heat: self.zero} if origin_matters else None
        if formula is not None:
            formula = formula.format(heat=f"`{self.heat}`", lot=f"`{self.lot}`")
        shape_by = self.lot if shape_by else None
        return link(family, reference=reference, origin=origin, shape_by=shape_by, formula=formula)


def simulated_units(rng, n, baseline, end):
    heat, lot = rng.normal(size=n), rng.integers(3, size=n)
    life = baseline.quantile(rng.uniform(size=n)) * np.exp(0.1 * heat + np.array([0, 0.2, -0.2])[lot])
    entry, leaving = rng.uniform(0, 0.1 * end, n) * (rng.uniform(size=n) < 0.5), rng.uniform(0.5 * end, end, n)
    watched = life > entry
    return [column[watched] for column in (np.minimum(life, leaving), life < leaving, entry, heat, lot)]


def results(spelling, units, model, kinds):
    """Every kind of result, in the original unit of time and order of rows."""
    data, unit = spelling.data(units), spelling.unit
    at = {"covariates": spelling.covariates([-1.0, 0.5], [1, 2])}
    one = {name: values[0] for name, values in at["covariates"].items()}
    other = {name: values[1] for name, values in at["covariates"].items()}
    fit = rs.fit(data, model)
    assert fit.status == "regular"
    checked = rs.check(fit, data)
    residuals = cox_snell([fit.distribution], data._table).time
    found = {
        "loglik": fit.loglik + data.n_failed * np.log(unit),
        "log_likelihood": rs.log_likelihood(fit.distribution, data) + data.n_failed * np.log(unit),
        "law": fit.distribution.quantile(0.1, **at) / unit,
        "quantile": np.array(fit.quantile(0.1, **at)) / unit,
        "far quantile": np.array(fit.quantile(0.97, **at)) / unit,
        "mttf": np.array(fit.mttf(**at)) / unit,
        "remaining": np.array(fit.mean_remaining_life(2 * unit, **at)) / unit,
        "survival": fit.survival(5 * unit, given=unit, **at),
        "hazard": np.array(fit.hazard(5 * unit, **at)) * unit,
        "afr": fit.afr(4 * unit, year=unit, **at),
        "acceleration": fit.acceleration_factor(one, other, p=0.1),
        "forecast": rs.forecast(fit, data, unit * HORIZONS),
        "forecast at one heat": rs.forecast(fit, data, unit, covariates={spelling.heat: one[spelling.heat]}),
        "check": [checked.p_value, *checked.bands["expected"]],
        "residuals": residuals[np.argsort(spelling.order(len(data)))],
    }
    if "robust" in kinds:
        found["robust"] = np.array(rs.fit(data, model, robust=True).quantile(0.1, **at)) / unit
    if "profile" in kinds:
        found["profile"] = np.array(fit.quantile(0.1, covariates=one, profile=data)) / unit
    if "small sample" in kinds:
        found["small sample"] = np.array(fit.quantile(0.1, covariates=one, small_sample=data)) / unit
    return found


ALL = ("robust", "profile", "small sample")
WEIBULL = rs.Weibull(shape=2, scale=10)
# The link, the family, the law that is simulated, the number of units, and the further kinds of result.
CASES = {
    "AFT Weibull": (rs.AFT, rs.Weibull(), WEIBULL, 200, ALL),
    "PH Weibull": (rs.PH, rs.Weibull(), WEIBULL, 200, ALL),
    "PH Exponential": (rs.PH, rs.Exponential(), rs.Exponential(rate=0.05), 200, ALL),
    "AFT LogNormal": (rs.AFT, rs.LogNormal(), WEIBULL, 200, ()),
    "PH LogLogistic": (rs.PH, rs.LogLogistic(), WEIBULL, 600, ("profile",)),
    "AFT Gompertz": (rs.AFT, rs.Gompertz(), rs.Gompertz(rate=0.2, growth=-0.3), 1000, ("profile",)),
    "PH Gompertz": (rs.PH, rs.Gompertz(), WEIBULL, 200, ("small sample",)),
    "PH Weibull3": (rs.PH, rs.Weibull3(), rs.Weibull3(shape=3, scale=4, threshold=2), 2000, ()),
    "AFT LFP": (rs.AFT, rs.LFP(), rs.Weibull(shape=3, scale=2), 1000, ()),
    "AFT own Weibull": (rs.AFT, OwnWeibull(), WEIBULL, 200, ()),
    "PH own Weibull": (rs.PH, OwnWeibull(), WEIBULL, 200, ()),
    "AFT Weibull, shape_by": (rs.AFT, rs.Weibull(), WEIBULL, 400, ("profile",)),
    "PH Weibull, shape_by": (rs.PH, rs.Weibull(), WEIBULL, 400, ("profile",)),
    "AFT Weibull, products": (rs.AFT, rs.Weibull(), WEIBULL, 400, ALL),
    "PH Weibull, shape_by, products": (rs.PH, rs.Weibull(), WEIBULL, 400, ("profile",)),
}
# A shift of the heat leaves these models the same, since each product comes with its lower terms.
FORMULAS = {
    "AFT Weibull, products": "{lot} * {heat} + I({heat}**2)",
    "PH Weibull, shape_by, products": "{lot} + {lot}:{heat}",
}
# A profile stops within 1e-3 of its level. The small-sample integral has 4,096 points, of which about half count.
# A 2.5% quantile of them errs by about 0.06 standard errors, or 1% of a B10 that is known to 15%. Allow 4 times that.
TOLERANCES = {"profile": 1e-3, "small sample": 0.04}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "PH Weibull" else [pytest.mark.exhaustive]) for name in CASES]
)
def test_no_result_depends_on_how_the_data_are_written(name):
    link, family, baseline, n, kinds = CASES[name]
    rng = np.random.default_rng(list(CASES).index(name))
    with np.errstate(invalid="ignore"):
        units = simulated_units(rng, n, baseline, end=7)
    if isinstance(family, rs.LFP):
        never_fails = rng.uniform(size=len(units[0])) < 0.6
        units[0], units[1] = np.where(never_fails, 7.0, units[0]), units[1] & ~never_fails
    options = {"shape_by": "shape_by" in name, "origin_matters": name == "PH LogLogistic"}
    options["formula"] = FORMULAS.get(name)
    with warnings.catch_warnings():
        # An origin that has been moved is announced, and so is a forecast from a wrong family.
        warnings.filterwarnings("ignore", "The baseline is reported at|`check` rejects")
        plain, *others = (
            results(spelling, units, spelling.model(link, family, **options), kinds)
            for spelling in (Spelling(), Spelling.at_random(rng), Spelling.at_random(rng))
        )
    for other in others:
        for kind, value in plain.items():
            assert not np.isnan(value).any(), kind
            np.testing.assert_allclose(other[kind], value, rtol=TOLERANCES.get(kind, 1e-6), err_msg=kind)


@pytest.mark.exhaustive
def test_the_two_links_of_a_weibull_and_a_users_weibull_give_the_same_results():
    spelling = Spelling(zero=2018.0)
    units = simulated_units(np.random.default_rng(0), 200, WEIBULL, end=7)
    models = (rs.AFT(rs.Weibull()), rs.PH(rs.Weibull()), rs.AFT(OwnWeibull()))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The baseline is reported at")
        first, *others = (results(spelling, units, model, ["profile"]) for model in models)
    # Each link has its own form of the test of fit, though they expect the same failures.
    for found in (first, *others):
        found["check"] = found["check"][1:]
    for other in others:
        for kind, value in first.items():
            np.testing.assert_allclose(other[kind], value, rtol=TOLERANCES.get(kind, 1e-6), err_msg=kind)
