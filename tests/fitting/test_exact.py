"""The exact fit: closed forms, identities, and honest failure."""

import gc
import weakref

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    best_weibull_profile,
    differences,
    distance,
    moderate,
    python,
    result_of,
    row_logliks,
    vector,
    weibull_fleet,
    weibull_profile,
)

import relsub_jax as rs
from relsub_jax._runtime.devices import float64
from relsub_jax._sources.chunk_population import ChunkPopulation


def test_a_fixed_shape_has_a_closed_form():
    data = weibull_fleet(500, 3)
    fit = rs.fit(data, rs.Weibull(shape=2))
    scale = np.sqrt((data.time**2 - data.entry**2).sum() / data.n_failed)
    assert fit.params == {"scale": pytest.approx(scale, rel=1e-12)}
    assert fit.stderr == {"scale": pytest.approx(scale / 2 / np.sqrt(data.n_failed), rel=1e-6)}
    assert (fit.subsampling_stderr, fit.distribution.shape, fit.method) == ({"scale": 0}, 2, rs.Full())


@pytest.mark.parametrize("method", [rs.Full(), rs.Auto(), rs.RDS(r=1000, criterion="invariant")], ids=repr)
def test_the_unit_of_time_does_not_matter(method):
    data = moderate()
    fit = rs.fit(data, rs.Weibull(), method=method)
    for unit in (1e-9, 1e-3, 1e9):
        other = rs.fit(
            rs.Lifetimes(unit * data.time, failed=data.failed, entry=unit * data.entry), rs.Weibull(), method=method
        )
        np.testing.assert_allclose(vector(other.params), vector(fit.params) * [1, unit], rtol=1e-8)
        np.testing.assert_allclose(vector(other.stderr), vector(fit.stderr) * [1, unit], rtol=1e-6)


def test_counts_equal_repeated_rows():
    data, count = weibull_fleet(300, 3), np.random.default_rng(0).integers(0, 5, 300)
    counted = rs.fit(rs.Lifetimes(data.time, failed=data.failed, entry=data.entry, count=count), rs.Weibull())
    time, failed, entry = (np.repeat(column, count) for column in (data.time, data.failed, data.entry))
    repeated = rs.fit(rs.Lifetimes(time, censored=~failed, entry=entry), rs.Weibull())
    assert counted.params == pytest.approx(repeated.params, rel=1e-10)
    assert counted.loglik == pytest.approx(repeated.loglik, rel=1e-12)
    np.testing.assert_allclose(counted.cov, repeated.cov, rtol=1e-6)


def test_rows_without_exposure_are_harmless():
    data = weibull_fleet(300, 4, shape=30)
    idle = np.array([0, 1, 1e200])
    more = rs.Lifetimes([*data.time, *idle], failed=[*data.failed, 0, 0, 0], entry=[*data.entry, *idle])
    assert rs.fit(more, rs.Weibull()).params == pytest.approx(rs.fit(data, rs.Weibull()).params, rel=1e-10)


def test_a_large_exact_fit_is_the_maximum_after_one_pass(monkeypatch):
    passes, evaluate = [], ChunkPopulation.derivatives
    monkeypatch.setattr(ChunkPopulation, "derivatives", lambda *arguments: passes.append(1) or evaluate(*arguments))
    fit = rs.fit(moderate(), rs.Weibull(), method=rs.Full())
    log_shape, loglik = best_weibull_profile(moderate())
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    assert fit.params["shape"] == pytest.approx(np.exp(log_shape), rel=1e-6)
    assert len(passes) == 1
    assert rs.fit(moderate(), rs.Weibull(), method=rs.Full(), seed=5).params == fit.params


def test_inspections_with_truncation_fit_by_every_method():
    data = weibull_fleet(100_000, 2)
    lower = np.where(data.failed, np.maximum(np.floor(data.time * 2) / 2, data.entry), data.time)
    upper = np.where(data.failed, np.floor(data.time * 2) / 2 + 0.5, np.inf)
    data = rs.Lifetimes.from_intervals(np.where(lower == data.entry, 0, lower), upper, entry=data.entry)
    exact = rs.fit(data, rs.Weibull(), method=rs.Full())
    assert exact.loglik == pytest.approx(row_logliks("Weibull", exact.params, data).sum(), rel=1e-11)
    gradient = differences(lambda p: row_logliks("Weibull", p, data).sum(), exact.params)
    assert np.abs(gradient * vector(exact.stderr)).max() < 1e-3
    for method in (rs.Uniform(r=3000), rs.RDS(r=2000), rs.RDCS(r=12_000), rs.Auto(tolerance=0.5)):
        fit = rs.fit(data, rs.Weibull(), method=method)
        assert np.all(np.abs(vector(fit.params) - vector(exact.params)) < 4 * vector(fit.subsampling_stderr))


def test_the_log_likelihood_works_under_grad_and_jit():
    data, params = weibull_fleet(200, 3), {"shape": 0.8, "scale": 5.0}
    data = rs.Lifetimes(data.time, failed=data.failed, entry=np.where(np.arange(200) % 2, data.entry, 0))
    expected = row_logliks("Weibull", params, data).sum()
    assert rs.log_likelihood(rs.Weibull(**params), data) == pytest.approx(expected, rel=1e-13)
    with float64():
        value, gradient = jax.jit(jax.value_and_grad(rs.log_likelihood))(rs.Weibull(**params), data)
        shifted = jax.jit(lambda x: x + rs.log_likelihood(rs.Weibull(**params), data))(1.0)
    assert (float(value), float(shifted)) == pytest.approx((expected, expected + 1), rel=1e-13)
    slopes = differences(lambda p: row_logliks("Weibull", p, data).sum(), params)
    np.testing.assert_allclose([gradient.shape, gradient.scale], slopes, rtol=1e-7)
    with pytest.raises(RuntimeError, match="64-bit"):
        jax.grad(rs.log_likelihood)(rs.Weibull(**params), data)


def test_a_fit_leaves_the_caller_alone():
    time, failed = np.array([1.0, 2, 3, 4]), np.array([1, 1, 0, 0])
    data = rs.Lifetimes(time, failed=failed, entry=time / 9)
    fit, column = rs.fit(data, rs.Weibull()), weakref.ref(data._table.time.base)
    assert not jax.config.jax_enable_x64 and jax.numpy.ones(1).dtype == np.float32
    assert time.tolist() == [1, 2, 3, 4] and time.flags.writeable
    del data
    gc.collect()
    assert column() is None and type(fit.params["shape"]) is float


@pytest.mark.parametrize(
    ("time", "failed", "cause"),
    [
        ([1, 2, 3], [0, 0, 0], "None of the 3 units has failed"),
        ([10, 10, 10], [1, 1, 1], "all times are tied"),
        ([0.3, 0.3, 0.3], [1, 1, 0], "all times are tied"),
        ([5, 7, 9], [0, 0, 1], "the only failure is at the greatest age"),
        ([5, 9, 9], [0, 1, 1], "all failures are tied at the greatest age"),
    ],
)
@pytest.mark.parametrize("family", [rs.Weibull, rs.LogNormal, rs.Gamma, rs.GLFP])
def test_data_without_a_maximum_are_refused_by_name(family, time, failed, cause):
    with pytest.raises(rs.FitError, match=cause):
        rs.fit(rs.Lifetimes(time, failed=failed, entry=0), family())


def test_late_entry_that_hides_the_shape_is_refused():
    data = rs.Lifetimes([1.01, 1.02, 1.05, 1000], failed=[1, 1, 1, 0], entry=1)
    with pytest.raises(rs.FitError, match="no finite maximum"):
        rs.fit(data, rs.Weibull())


def test_a_mixture_on_one_mode_is_flagged():
    with pytest.warns(rs.FitWarning, match="no standard errors"):
        fit = rs.fit(rs.Lifetimes(np.arange(1.0, 31), failed=True, entry=0), rs.LFP())
    assert fit.status == "boundary" and np.isnan(fit.cov).all()


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    log_shape=st.floats(np.log(0.1), np.log(50)),
    log_scale=st.floats(np.log(1e-8), np.log(1e12)),
    n=st.one_of(st.integers(2, 12), st.floats(1, 5).map(lambda power: int(10**power))),
    depth=st.sampled_from([0, 0.01, 1, 30]),
    watch=st.sampled_from([0.01, 0.3, 10]),
    ties=st.booleans(),
    counted=st.booleans(),
    seed=st.integers(0, 2**16),
)
def test_any_weibull_sample_ends_in_its_maximum_or_a_refusal(
    log_shape, log_scale, n, depth, watch, ties, counted, seed
):
    rng, shape = np.random.default_rng(seed), np.exp(log_shape)
    before, life, leaving = depth * rng.random(n), rng.exponential(size=n), watch * rng.random(n)
    entry, time = (hazard ** (1 / shape) for hazard in (before, before + np.minimum(life, leaving)))
    if ties:
        time = np.maximum(np.exp(np.ceil(np.log(time) * shape * 4) / (shape * 4)), entry)
    count = rng.integers(1, 1000, n) if counted else None
    data = rs.Lifetimes(time * np.exp(log_scale), failed=life < leaving, entry=entry * np.exp(log_scale), count=count)
    try:
        fit = rs.fit(data, rs.Weibull(), method=rs.Full())
    except rs.FitError:
        if data.n_failed:
            best = best_weibull_profile(data)[0]
            assert not (-8 < best < 15 and abs(weibull_profile(data, best)[1]) < 600)
        return
    assert fit.loglik == pytest.approx(best_weibull_profile(data)[1], rel=1e-9, abs=1e-5)
    assert np.isfinite([*fit.params.values(), *fit.stderr.values()]).all()


def test_a_start_is_checked_and_may_be_partial():
    data = weibull_fleet(500, 3)
    assert np.abs(distance(rs.fit(data, rs.Weibull(), start={"shape": 9}), rs.fit(data, rs.Weibull()))).max() < 1e-6
    with pytest.raises(rs.DataError, match="not estimated"):
        rs.fit(data, rs.Weibull(shape=2), start={"shape": 1})
    with pytest.raises(rs.DataError, match="nothing to estimate"):
        rs.fit(data, rs.Weibull(2, 4))
    with pytest.raises(TypeError, match=r"such as Weibull\(\)"):
        rs.fit(data, rs.Weibull)


def test_new_sizes_and_seeds_compile_nothing():
    def fits(sizes):
        for seed, n in enumerate(sizes):
            for method in (rs.Auto(), rs.RDS(r=500 + n // 100)):
                rs.fit(weibull_fleet(n, 3, seed), rs.Weibull(), method=method, seed=seed)

    fits([1000, 400_000])
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    fits([300, 7777, 30_000, 123_456, 600_000])
    assert not [event for event in compiled if "mlir" in event]
    jax.jit(lambda x: x + 1)(1)
    assert [event for event in compiled if "mlir" in event]


def test_a_first_fit_compiles_two_kernels():
    code = """
import json, jax, relsub_jax as rs, support
seen = []
def note(event, _, fun_name="", **__):
    if "backend_compile" in event:
        seen.append(fun_name)
jax.monitoring.register_event_duration_secs_listener(note)
rs.fit(support.weibull_fleet(400_000, 3, 0), rs.Weibull())
print(json.dumps(seen))
"""
    assert [name for name in result_of(python(code)) if "lambda" not in name] == ["jit(histogram)", "jit(derivatives)"]
