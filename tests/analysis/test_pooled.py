"""Pooled groups, against sums by brute force, identities, and fits of real drives by other code."""

import functools
import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import optimize, special, stats
from support import OwnWeibull, vector

import relsub_jax as rs
from relsub_jax._cli.main import relsub

STORED = Path(__file__).parents[1] / "stored"
FAILURES = np.array([0, 0, 1, 3, 4, 9, 30, 55])
RUNNING = np.array([3, 150, 40, 300, 60, 500, 700, 4000])
"""Eight lots. Their failures are at the age of 5, and their running units are 10 old."""


def lots(failures=FAILURES, running=RUNNING):
    labels = np.tile(np.arange(len(failures)), 2)
    time, failed = np.repeat([[5.0, 10.0], [1, 0]], len(failures), axis=1)
    return rs.Lifetimes(time, failed=failed, count=np.append(failures, running), covariates={"lot": labels})


@functools.cache
def pooled_lots():
    return rs.fit_pooled(lots(), rs.Exponential(), by="lot")


def simulated(seed=0, sizes=(4, 9, 20, 45, 100, 200, 400, 900, 1500, 6000), spread=1.0):
    """Simulated Weibull groups, named from 0, with late entry."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(sizes)), sizes)
    shapes = 1.5 * np.exp(0.25 * spread * rng.normal(size=len(sizes)))
    scales = 5 * np.exp((2.5 + 0.8 * spread * rng.normal(size=len(sizes))) / shapes)
    end = rng.uniform(3, 10, len(group))
    entry = end * rng.uniform(-0.5, 0.5, len(group)).clip(0)
    shape, scale = shapes[group], scales[group]
    life = scale * ((entry / scale) ** shape + rng.exponential(size=len(group))) ** (1 / shape)
    frame = pd.DataFrame({"t": np.minimum(life, end), "d": life < end, "entry": entry, "group": group})
    return frame, scales * (-np.log(0.9)) ** (1 / shapes)


def as_data(frame):
    return rs.Lifetimes(frame.t, failed=frame.d, entry=frame.entry, covariates={"group": frame.group})


def alone(frame):
    return rs.Lifetimes(frame.t, failed=frame.d, entry=frame.entry)


@functools.cache
def weibulls():
    frame, _ = simulated()
    return frame, rs.fit_pooled(as_data(frame), rs.Weibull(), by="group")


def log_b10s(pooled):
    return np.log([fit.quantile(0.1) for fit in (*pooled.groups.values(), pooled.new_group)])


def assert_same_bounds(first, second, share_of_width):
    widths = first[:, 2:] - first[:, 1:2]
    np.testing.assert_array_less(np.abs(first - second) / widths, share_of_width)


class BruteForce:
    """The model of the manual for the exponential lots, on fine grids of the log rate, its mean and its spread."""

    def __init__(self):
        exposures = 5 * FAILURES + 10 * RUNNING
        centre = np.log(FAILURES.sum() / exposures.sum())
        self.log_rates = centre + np.linspace(-16, 16, 1601)
        # The last group is a new one.
        self.logliks = np.outer([*FAILURES, 0], self.log_rates) - np.outer([*exposures, 0], np.exp(self.log_rates))
        self.likelihoods = np.exp(self.logliks - self.logliks.max(axis=1, keepdims=True))
        # Under the prior's factor of s ** -0.5, the square root of the spread s is evenly weighted.
        means, roots = np.meshgrid(centre + np.linspace(-4, 4, 81), np.linspace(0.14, 2.3, 55))
        means, spreads = means.ravel(), roots.ravel() ** 2
        self.densities = 0.02 * stats.norm.pdf(self.log_rates, means[:, None], spreads[:, None])
        self.marginals = self.densities @ self.likelihoods.T + 1e-300
        weights = self.marginals.prod(axis=1) * stats.t.pdf(spreads / 2.5, 4) * stats.norm.pdf(means, centre, 10)
        self.weights = weights / weights.sum()
        self.posteriors = ((self.weights[:, None] / self.marginals).T @ self.densities) * self.likelihoods

    def loglik(self, mean, log_spread):
        log_density = stats.norm.logpdf(self.log_rates, mean, np.exp(log_spread)) + np.log(0.02)
        return special.logsumexp(self.logliks + log_density, axis=1).sum()

    def probability_below(self, group, log_rate):
        return np.interp(log_rate, self.log_rates + 0.01, np.cumsum(self.posteriors[group]))


@pytest.fixture(scope="module")
def brute_force():
    return BruteForce()


def test_estimates_and_bounds_are_the_quantiles_of_a_sum_by_brute_force(brute_force):
    pooled = pooled_lots()
    for group, fit in enumerate([*pooled.groups.values(), pooled.new_group]):
        rates = [fit.params["rate"], *fit.confint()["rate"], *fit.confint(0.8)["rate"]]
        below = brute_force.probability_below(group, np.log(rates))
        # The points resolve a probability of 0.001, and the weighted populations add a little more.
        np.testing.assert_allclose(below, [0.5, 0.025, 0.975, 0.1, 0.9], atol=0.004)


def test_the_loglik_is_the_maximum_of_the_marginal_likelihood(brute_force):
    best = optimize.minimize(lambda at: -brute_force.loglik(*at), [-6, 0], method="Nelder-Mead")
    assert pooled_lots().loglik == pytest.approx(-best.fun, abs=0.005)


def test_a_forecast_is_the_posterior_mixture_of_binomials(brute_force):
    risks = -np.expm1(-20 * np.exp(brute_force.log_rates))
    fleet = rs.Lifetimes([10.0], failed=[0], count=[200])
    for group in (0, 1, 5):
        value, lower, upper = rs.forecast(pooled_lots().groups[group], fleet, 20)
        assert value == pytest.approx(200 * risks @ brute_force.posteriors[group], rel=0.02)
        at_most = stats.binom.cdf(np.array([[lower - 1], [lower], [upper - 1], [upper]]), 200, risks)
        # Each bound is the first count at which the probability passes its tail's.
        excess = at_most @ brute_force.posteriors[group] - [0.025, 0.025, 0.975, 0.975]
        assert np.all(excess * [-1, 1, -1, 1] > -0.002)


def test_groups_have_the_covariance_that_their_population_brings(brute_force):
    log_rates = brute_force.log_rates
    given_population = brute_force.densities @ (brute_force.likelihoods * log_rates).T / brute_force.marginals
    covariance = np.cov(given_population.T, aweights=brute_force.weights, bias=True)
    posteriors = [fit._posterior for fit in (*pooled_lots().groups.values(), pooled_lots().new_group)]
    shared = np.array([posterior.shared_part(posterior.points[:, 0]) for posterior in posteriors])
    # Only the part that is linear in the population's mean and spread is kept.
    np.testing.assert_allclose(shared @ shared.T, covariance, atol=0.1 * covariance.max())


def test_the_loglik_of_weibulls_is_the_maximum_of_a_sum_on_a_grid():
    frame, _ = simulated(sizes=(4, 20, 45, 100, 150, 200, 300, 400), spread=1.5)
    anchor = frame.t[frame.d].mean()
    heights, log_shapes = np.linspace(-11, 3, 281)[:, None], np.linspace(-2.5, 3, 111)
    shapes = np.exp(log_shapes)

    def on_grid(own):
        ages, entries = (own[name].to_numpy()[:, None] / anchor for name in ("t", "entry"))
        at_failures = own.d.sum() * (heights + log_shapes - np.log(anchor)) + (shapes - 1) * np.log(ages[own.d]).sum()
        return at_failures - np.exp(heights) * (ages**shapes - entries**shapes).sum(axis=0)

    logliks = np.array([on_grid(own).ravel() for _, own in frame.groupby("group")])
    highest = logliks.max(axis=1)
    likelihoods = np.exp(logliks - highest[:, None])

    def loss(at):
        mean_height, mean_shape, slope, *log_spreads = at
        # The grid cannot resolve a spread below its step.
        of_height, of_shape = np.hypot(np.exp(log_spreads), 0.04)
        density = stats.norm.pdf(heights, mean_height + slope * (log_shapes - mean_shape), of_height)
        density *= stats.norm.pdf(log_shapes, mean_shape, of_shape) * 0.05**2
        return -(np.log(likelihoods @ density.ravel()) + highest).sum()

    best = optimize.minimize(loss, [-2.5, 0.4, 0, 0, -1])
    assert rs.fit_pooled(as_data(frame), rs.Weibull(), by="group").loglik == pytest.approx(-best.fun, abs=0.03)


def test_every_prediction_has_the_bounds_of_its_formula_over_the_posterior():
    _, pooled = weibulls()
    fit = pooled.groups[1]
    posterior = fit._posterior
    shape = np.exp(posterior.points[:, 1])
    scale = np.exp(posterior.anchor + posterior.points[:, 0] / shape)
    formulas = [
        (fit.quantile(0.01), scale * (-np.log(0.99)) ** (1 / shape)),
        (fit.survival(8, given=3), np.exp((3 / scale) ** shape - (8 / scale) ** shape)),
        (fit.hazard(2), shape / 2 * (2 / scale) ** shape),
        (fit.afr(0, year=1), -np.expm1(-((1 / scale) ** shape))),
        (fit.mttf(), scale * special.gamma(1 + 1 / shape)),
        ((None, *fit.confint()["scale"]), scale),
    ]
    for (_, *bounds), values in formulas:
        expected = np.quantile(values, [0.025, 0.975], weights=posterior.weights, method="inverted_cdf")
        np.testing.assert_allclose(bounds, expected, rtol=1e-3)
    many = fit.survival([[0.0, 4.0], [np.inf, 4.0]])
    np.testing.assert_allclose(many.lower, [[1, fit.survival(4).lower], [0, fit.survival(4).lower]])


class Lomax(rs.AbstractDistribution):
    shape: float | None = rs.parameter("positive")
    scale: float | None = rs.parameter("time")

    def cumulative_hazard(self, t):
        return self.shape * jnp.log1p(t / self.scale)


class LinearHazard(rs.AbstractDistribution):
    """Neither parameter sets the height alone."""

    rate: float | None = rs.parameter("rate")
    wear: float | None = rs.parameter("time")

    def cumulative_hazard(self, t):
        return self.rate * t + (t / self.wear) ** 2


FAMILIES = [
    (rs.Weibull(), rs.Weibull(1.5, 10)),
    (rs.Weibull(shape=1.7), rs.Weibull(1.7, 10)),
    (rs.LogNormal(), rs.LogNormal(2, 1)),
    (rs.LogLogistic(), rs.LogLogistic(2, 10)),
    (rs.Gompertz(), rs.Gompertz(0.02, 0.3)),
    (rs.Gamma(), rs.Gamma(2, 5)),
    (Lomax(), Lomax(0.5, 1)),
    (LinearHazard(), LinearHazard(0.05, 12)),
]


@pytest.mark.parametrize(
    "family, law",
    [
        pytest.param(family, law, id=repr(family), marks=[] if type(law) is rs.Weibull else [pytest.mark.exhaustive])
        for family, law in FAMILIES
    ],
)
def test_a_large_group_keeps_its_own_fit_and_one_without_failures_gets_bounds(family, law):
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(6), [8000, 300, 300, 300, 300, 1])
    life = law.quantile(rng.uniform(size=len(group))) * np.array([1, 0.4, 0.7, 1.5, 2.5, np.inf])[group]
    frame = pd.DataFrame({"t": np.minimum(life, 10), "d": life < 10, "entry": 0.0, "group": group})
    pooled = rs.fit_pooled(as_data(frame), family, by="group")
    large, own = pooled.groups[0], rs.fit(alone(frame[group == 0]), family)
    # The other groups hold a seventh as many units, so even if they were alike they would take 7% off its errors.
    assert np.all(np.abs(vector(large.params) - vector(own.params)) < vector(own.stderr))
    np.testing.assert_allclose(vector(large.stderr), vector(own.stderr), rtol=0.1)
    assert large.loglik == pytest.approx(rs.log_likelihood(large.distribution, alone(frame[group == 0])), abs=1e-3)
    assert large.distribution._given | large.params == family._given | large.params

    # A unit that survived makes its group look a little better than one of which nothing is known.
    survivor, unseen = (fit.survival(10) for fit in (pooled.groups[5], pooled.new_group))
    assert 0 < unseen.lower < survivor.lower < survivor.value < survivor.upper < 1


def test_groups_that_are_alike_get_the_common_fit_and_bounds_that_are_no_narrower():
    frame, _ = simulated(sizes=(60,))
    copies = pd.concat([frame.assign(group=copy) for copy in range(30)])
    pooled, common = rs.fit_pooled(as_data(copies), rs.Weibull(), by="group"), rs.fit(alone(copies), rs.Weibull())
    assert pooled.loglik == pytest.approx(common.loglik, abs=1e-3)
    ours, together = np.log(pooled.groups[0].quantile(0.1)), np.log(common.quantile(0.1))
    apart = np.log(rs.fit(alone(frame), rs.Weibull()).quantile(0.1))
    assert abs(ours[0] - together[0]) < np.ptp(together) / 8
    assert np.ptp(together) < np.ptp(ours) < np.ptp(apart) / 2


def test_the_unit_of_time_and_the_form_of_the_data_do_not_matter(tmp_path, monkeypatch):
    frame, pooled = weibulls()
    in_hours = as_data(frame.assign(t=frame.t * 8766, entry=frame.entry * 8766))
    # Each has other bins, and the shift of a bound between two neighbouring points is under 2% of an interval's width.
    assert_same_bounds(
        log_b10s(pooled), log_b10s(rs.fit_pooled(in_hours, rs.Weibull(), by="group")) - np.log(8766), 0.02
    )
    monkeypatch.setattr("relsub_jax._sources.streaming._HELD_ROWS", 0)
    frame.to_parquet(path := tmp_path / "groups.parquet")
    for data in (rs.digest(as_data(frame)), rs.scan(path, time="t", failed="d", entry="entry", covariates=["group"])):
        found = rs.fit_pooled(data, rs.Weibull(), by="group")
        assert_same_bounds(log_b10s(pooled), log_b10s(found), 0.02)
        assert found.loglik == pytest.approx(pooled.loglik, abs=0.01)


@pytest.mark.exhaustive
def test_your_own_weibull_and_another_seed_give_the_same_bounds(tmp_path):
    frame, pooled = weibulls()
    own = rs.fit_pooled(as_data(frame), OwnWeibull(), by="group")
    assert_same_bounds(log_b10s(pooled), log_b10s(own), 1e-3)
    assert_same_bounds(
        log_b10s(pooled), log_b10s(rs.fit_pooled(as_data(frame), rs.Weibull(), by="group", seed=1)), 0.05
    )
    own.save(tmp_path / "own.json")
    np.testing.assert_array_equal(log_b10s(rs.load(tmp_path / "own.json", family=OwnWeibull())), log_b10s(own))


@pytest.mark.exhaustive
def test_bounds_cover_the_truth_in_ten_uneven_groups():
    held = []
    for seed in range(80):
        frame, truth = simulated(seed, sizes=(5, 8, 15, 30, 50, 90, 150, 300, 600, 2000))
        _, lower, upper = np.exp(log_b10s(rs.fit_pooled(as_data(frame), rs.Weibull(), by="group"))[:-1].T)
        held.append(np.mean((lower <= truth) & (truth <= upper)))
    assert abs(np.mean(held) - 0.95) < 3 * np.std(held) / np.sqrt(len(held))


@pytest.mark.exhaustive
def test_the_drive_models_agree_with_a_sum_on_a_fine_grid(real_data):
    reference = json.loads((real_data / "fleets" / "pooled_drives.json").read_text())
    columns = {"time": "exit_hours", "failed": "failed", "entry": "entry_hours"}
    pooled = rs.fit_pooled(
        rs.read(real_data / reference["file"], covariates=["model"], **columns), rs.Weibull(), by="model"
    )
    # The reference takes log H at 20,000 hours and not at 18,125, and leaves out the population's own error.
    assert pooled.loglik == pytest.approx(reference["marginal_loglik"], abs=0.1)
    precise = [model for model, (_, lower, upper) in reference["b10"].items() if upper < 10 * lower]
    ours = pooled.table().loc[precise, ["b10", "b10_lower", "b10_upper"]]
    assert len(precise) > 20 and len(pooled.groups) == 79
    assert_same_bounds(np.log([reference["b10"][model] for model in precise]), np.log(ours.to_numpy()), 0.1)


def test_the_table_has_the_columns_and_the_counts_of_fit_groups():
    frame, pooled = weibulls()
    table, apart = pooled.table(level=0.9), rs.fit_groups(as_data(frame), rs.Weibull(), by="group", level=0.9)
    assert list(table.columns) == list(apart.columns)
    pd.testing.assert_frame_equal(table.loc[:, :"failure_rate_upper"], apart.loc[:, :"failure_rate_upper"])
    assert (table.n_failed == 0).any() and table.loc[:, "shape":"loglik"].notna().all(axis=None)
    assert tuple(table.loc[0, ["b10", "b10_lower", "b10_upper"]]) == pooled.groups[0].quantile(0.1, level=0.9)
    assert not table.note.str.contains("few").any()


def test_a_groups_fit_prints_and_plots_and_refuses_what_needs_its_own_maximum():
    frame, pooled = weibulls()
    label, without_failures = next((label, fit) for label, fit in pooled.groups.items() if not fit.n_failed)
    first, last = alone(frame[frame.group == label]), alone(frame[frame.group == 9])
    assert " 0 failed" in str(without_failures) and "has not been seen" in str(pooled.new_group)
    assert "10 groups" in str(pooled) and "too narrow" not in str(pooled.groups[4])
    for plot in (rs.plot_survival, rs.plot_hazard, rs.plot_probability):
        assert plot(without_failures, first).lines
    assert rs.plot_survival(pooled.new_group).lines
    for bounds in ("profile", "small_sample"):
        with pytest.raises(rs.FitError, match="one group's data alone"):
            pooled.groups[9].quantile(0.1, **{bounds: last})
    with pytest.raises(rs.DataError, match="no failures to check"):
        rs.check(without_failures, first)
    with pytest.raises(rs.DataError, match="up to a `level`"):
        pooled.groups[0].quantile(0.1, level=0.999999)
    with pytest.raises(rs.DataError, match="no covariates"):
        rs.forecast(pooled.groups[0], first, 1, covariates={"load": 1})
    assert rs.check(pooled.groups[9], last).influential.empty


def test_a_pooled_fit_and_each_group_can_be_saved(tmp_path):
    frame, pooled = weibulls()
    pooled.save(whole := tmp_path / "pooled.json")
    pooled.groups[0].save(one := tmp_path / "group.json")
    assert [json.loads(path.read_text())["version"] for path in (whole, one)] == [3, 3]
    for loaded in (rs.load(whole), pickle.loads(pickle.dumps(pooled))):
        pd.testing.assert_frame_equal(loaded.table().drop(columns="fit"), pooled.table().drop(columns="fit"))
        assert (loaded.by, loaded.loglik) == (pooled.by, pooled.loglik)
        wider = [rs.forecast(fit, as_data(frame), 2, overdispersed=True) for fit in (loaded, pooled)]
        assert wider[0] == wider[1]
    assert rs.load(one).mttf() == pooled.groups[0].mttf()

    content = json.loads(one.read_text())
    content["posterior"]["quantiles"].pop()
    one.write_text(json.dumps(content))
    with pytest.raises(rs.DataError, match="damaged"):
        rs.load(one)


def test_the_stored_pooled_fit_opens_with_the_answers_that_it_had():
    loaded = rs.load(STORED / "version_3_pooled.json")
    assert list(loaded.groups) == ["A", "B", "C"]
    np.testing.assert_allclose(loaded.groups["A"].quantile(0.1), [8.07488, 3.27589, 210.281], rtol=1e-4)
    np.testing.assert_allclose(loaded.new_group.confint()["shape"], [0.801468, 3.70989], rtol=1e-4)


@pytest.mark.parametrize(
    "data, family, error, words",
    [
        (lots(0 * FAILURES), rs.Weibull(), rs.FitError, "No unit has failed in any group"),
        (lots(FAILURES[-1:], RUNNING[-1:]), rs.Weibull(), rs.DataError, "no groups to pool"),
        (lots(np.arange(30) % 2, 1 - np.arange(30) % 2), rs.Weibull(), rs.DataError, "that is an id"),
        (lots(FAILURES + 1, 0 * RUNNING), rs.Weibull(), rs.FitError, "needs a regular fit"),
        (lots(), rs.GeneralizedGamma(), rs.DataError, "GeneralizedGamma has more"),
        (lots(), rs.Weibull(2, 3), rs.DataError, "nothing to estimate"),
        (rs.Lifetimes([1, 2], failed=[1, 0]), rs.Weibull(), rs.DataError, "no covariate 'lot'"),
    ],
)
def test_what_cannot_be_pooled_is_refused_by_name(data, family, error, words):
    with pytest.raises(error, match=words):
        rs.fit_pooled(data, family, by="lot")


def test_few_groups_and_tied_failures_are_warned_of():
    with pytest.warns(rs.FitWarning, match="only 2 of the groups"):
        assert rs.fit_pooled(lots(FAILURES[:4], RUNNING[:4]), rs.Exponential(), by="lot").new_group.warnings
    frame, _ = weibulls()
    inspected = pd.DataFrame({"t": 6.0, "d": np.arange(20) < 4, "entry": 0.0, "group": 77})
    with pytest.warns(rs.FitWarning, match="77.*all failures have the same age"):
        rs.fit_pooled(as_data(pd.concat([frame, inspected])), rs.Weibull(), by="group")


@pytest.mark.parametrize("prepared", [as_data, lambda frame: rs.digest(as_data(frame))], ids=["rows", "digest"])
def test_a_row_that_ruins_one_group_is_named_in_its_note(prepared):
    frame, _ = weibulls()
    mistyped = pd.DataFrame({"t": [1e7], "d": False, "entry": 0.0, "group": 9})
    pooled = rs.fit_pooled(prepared(pd.concat([frame, mistyped])), rs.Weibull(), by="group")
    assert [label for label, fit in pooled.groups.items() if fit.warnings] == [9]
    assert pooled.groups[9].warnings[0] in pooled.table().note[9]


def test_the_command_line_pools_saves_and_shows(tmp_path):
    frame, pooled = weibulls()
    frame.to_csv(path := tmp_path / "groups.csv", index=False)

    def run(*arguments):
        return CliRunner().invoke(relsub, [str(argument) for argument in arguments])

    fit = ["fit", path, "--time=t", "--failed=d", "--entry=entry", "--pool"]
    fitted = run(*fit, "--by=group", "--json", "--age=4", "--save", saved := tmp_path / "pooled.json")
    rows = json.loads(fitted.stdout)
    assert rows == json.loads(run("show", saved, "--json", "--age=4").stdout)
    np.testing.assert_allclose([row["b10_lower"] for row in rows], pooled.table().b10_lower, rtol=1e-6)
    assert "a new group" in run("show", saved).stdout

    assert "needs --by" in run(*fit).output
    for flag in ("--robust", "--small-sample", "--method=full"):
        assert "does not go with --pool" in run(*fit, "--by=group", flag).output
