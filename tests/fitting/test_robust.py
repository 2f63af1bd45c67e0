"""Sandwich errors and sampling weights."""

import pickle

import numpy as np
import pyarrow as pa
import pytest
from support import assert_coverage, differences, gradient_and_information, row_logliks, vector, weibull_fleet

import relsub_jax as rs


@pytest.fixture(scope="module")
def columns():
    data, rng = weibull_fleet(400, 6.0), np.random.default_rng(1)
    extra = {"count": rng.integers(1, 4, 400), "weight": rng.uniform(0.2, 3, 400), "engine": rng.integers(0, 30, 400)}
    return {"time": data.time, "failed": data.failed, "entry": data.entry} | extra


def lifetimes(columns, *names, **more):
    return rs.Lifetimes(**{name: columns[name] for name in ("time", "failed", "entry", *names)}, **more)


def test_sandwiches_agree_with_finite_differences(columns):
    data = lifetimes(columns, "count")
    robust, clustered = rs.fit(data, rs.Weibull(), robust=True), rs.fit(data, rs.Weibull(), cluster=columns["engine"])
    scores = differences(lambda params: row_logliks("Weibull", params, data), robust.params)
    bread = np.linalg.inv(gradient_and_information("Weibull", robust.params, data)[1])
    totals = scores @ (columns["engine"][:, None] == np.arange(30))
    np.testing.assert_allclose(robust.cov, bread @ (scores / data.count) @ scores.T @ bread, rtol=1e-4)
    np.testing.assert_allclose(clustered.cov, bread @ totals @ totals.T @ bread, rtol=1e-4)


@pytest.mark.parametrize("factor", [1e-9, 1, 1e9])
def test_equal_weights_add_no_units(columns, factor):
    plain = rs.fit(lifetimes(columns), rs.Weibull(), robust=True)
    weighted = rs.fit(data := lifetimes(columns, weight=np.full(400, factor)), rs.Weibull())
    assert (weighted.n_units, weighted.n_failed, data.count.max()) == (400, plain.n_failed, 1)
    assert weighted.loglik == pytest.approx(factor * plain.loglik)
    np.testing.assert_allclose(weighted.cov, plain.cov, rtol=1e-6)
    assert rs.check(weighted, data).p_value == pytest.approx(rs.check(plain, lifetimes(columns)).p_value)
    np.testing.assert_allclose(rs.kaplan_meier(data).survival, rs.kaplan_meier(lifetimes(columns)).survival)


def test_a_sample_of_the_survivors_gets_intervals_that_hold():
    hits = []
    for seed in range(200):
        fleet = weibull_fleet(4000, 1.5, seed)
        kept = fleet.failed | (np.arange(4000) % 25 == 0)
        rows = {"time": fleet.time[kept], "failed": fleet.failed[kept], "entry": fleet.entry[kept]}
        ends = rs.fit(rs.Lifetimes(**rows, weight=np.where(rows["failed"], 1, 25)), rs.Weibull()).confint()
        hits.append([lower <= truth <= upper for truth, (lower, upper) in zip((2, 4), ends.values(), strict=True)])
    assert_coverage(hits)


def test_a_streamed_scan_and_a_saved_fit_keep_robust_errors(columns, tmp_path, monkeypatch):
    monkeypatch.setattr("relsub_jax._sources.streaming._HELD_ROWS", 0)
    expected = rs.fit(lifetimes(columns, "count", "weight"), rs.Weibull(), cluster=columns["engine"])
    named = {name: name for name in columns if name != "engine"}
    fit = rs.fit(scan := rs.scan(pa.table(columns), **named, categorical=["engine"]), rs.Weibull(), cluster="engine")
    np.testing.assert_allclose(vector(fit.stderr), vector(expected.stderr), rtol=1e-5)
    assert fit.n_units == scan.n_units == columns["count"].sum()
    fit.save(tmp_path / "fit.json")
    for copy in (rs.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert str(copy) == str(fit) and "robust" in str(copy)


def test_what_cannot_allow_for_weights_refuses_them(columns):
    fit = rs.fit(data := lifetimes(columns, "weight"), rs.Weibull())
    calls = [
        lambda: rs.digest(data),
        lambda: rs.weibayes(data, 2),
        lambda: fit.confint(profile=data),
        lambda: rs.simulate(data, rs.Weibull(), methods={"exact": rs.Full()}),
        lambda: lifetimes(columns, weight=-columns["weight"]),
    ]
    for call in calls:
        with pytest.raises((rs.DataError, rs.FitError), match="weight"):
            call()
    with pytest.raises(rs.FitError, match="2 clusters cannot"):
        rs.fit(data, rs.Weibull(), cluster=columns["engine"] % 2)
