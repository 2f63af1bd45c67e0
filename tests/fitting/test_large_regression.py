"""Covariates with many values: the passes that a fit takes, its errors, and rows of high leverage."""

import warnings

import numpy as np
import pyarrow as pa
import pytest
import threadpoolctl
from support import distance, vector

import relsub_jax as rs
from relsub_jax._sources.chunk_population import ChunkPopulation

N = 100_000


def fleet(columns, effect, seed=0):
    rng = np.random.default_rng(seed)
    life, end = 4 * rng.weibull(2, len(effect)) * np.exp(effect), rng.uniform(0.4, 2, len(effect))
    return np.minimum(life, end), life < end, columns


def lifetimes(time, failed, columns):
    return rs.Lifetimes(time, failed=failed, covariates=columns)


def assert_is_the_maximum(fit, time, failed, columns, within):
    """By the closed forms of the Weibull's score and information, in ``z = shape * log(time) - linear terms``."""
    shape, scale, *slopes = fit.params.values()
    terms = np.array([np.log(time), np.ones(len(time)), *columns.values()])
    hazard = np.exp(shape * (np.log(time / scale) - slopes @ terms[2:]))
    score, information = terms @ (failed - hazard), (terms * hazard) @ terms.T
    score[0], information[0, 0] = score[0] + failed.sum() / shape, information[0, 0] + failed.sum() / shape**2
    size = np.sqrt(np.diag(information))
    covariance = np.linalg.inv(information / np.outer(size, size)) / np.outer(size, size)
    assert np.abs(covariance @ score / np.sqrt(np.diag(covariance))).max() < within
    to_slopes = np.hstack([-np.array(slopes)[:, None], np.zeros((len(slopes), 1)), -np.eye(len(slopes))]) / shape
    np.testing.assert_allclose(
        vector(fit.stderr)[2:], np.sqrt(np.diag(to_slopes @ covariance @ to_slopes.T)), within / 3
    )


def test_many_covariates_take_one_exact_hessian(monkeypatch):
    matrix = np.random.default_rng(1).normal(size=(10, 2 * N))
    rows = fleet({f"x{j}": column for j, column in enumerate(matrix)}, 0.1 * matrix.sum(axis=0))
    calls, derivatives = [], ChunkPopulation.derivatives
    monkeypatch.setattr(ChunkPopulation, "derivatives", lambda *given: calls.append(1) or derivatives(*given))
    exact, auto = (rs.fit(lifetimes(*rows), rs.AFT(rs.Weibull()), method=method) for method in (rs.Full(), rs.Auto()))
    assert len(calls) == 2 and "exact passes" in str(auto) and rs.plot_weights(auto).get_title() == "Subsample weights"
    assert_is_the_maximum(exact, *rows, within=3e-3)
    assert np.all(np.abs(distance(auto, exact) * vector(exact.stderr)) < vector(auto.subsampling_stderr))


KINDS = {
    "sparse": lambda rng: rng.normal(size=N) * (np.arange(N) % 2000 == 0) * 3,
    "heavy tails": lambda rng: rng.standard_cauchy(N).clip(-1e5, 1e5),
    "skewed": lambda rng: rng.lognormal(0, 2, N) / 10,
    "nearly separated": lambda rng: np.where(np.arange(N) % 2, 10 + rng.normal(size=N), rng.normal(size=N)) * -1.5,
}


@pytest.mark.filterwarnings("ignore:The fit hangs on")
@pytest.mark.parametrize("kind", KINDS)
def test_errors_are_exact_whatever_the_leverage(kind):
    x = KINDS[kind](np.random.default_rng(2))
    rows = fleet({"x": x, "noise": np.random.default_rng(3).normal(size=N)}, np.clip(-0.2 * x, -300, 300))
    assert_is_the_maximum(rs.fit(lifetimes(*rows), rs.AFT(rs.Weibull())), *rows, within=0.1)


@pytest.mark.parametrize("n", [N, 2000])
@pytest.mark.parametrize(
    ("code", "failed", "ruins"),
    [(999, False, True), (-9999, True, True), (-999, False, False), (1e9, False, True), (-1e30, False, False)],
)
def test_a_code_for_missing_is_fitted_and_named(n, code, failed, ruins):
    x = np.random.default_rng(4).normal(size=n)
    rows = fleet({"x": x, "noise": np.random.default_rng(3).normal(size=n)}, -0.2 * x)
    x[row := np.flatnonzero(rows[1] == failed)[7]] = code
    for method, within in ((rs.Auto(), 0.1), (rs.Full(), 0.01)):
        with warnings.catch_warnings(action="ignore"):
            fit = rs.fit(lifetimes(*rows), rs.AFT(rs.Weibull()), method=method)
        assert_is_the_maximum(fit, *rows, within)
        assert [f"row {row} " in text and f"x = {code:g}" in text for text in fit.warnings] == [True] * ruins


def test_a_fit_gives_numpy_its_threads_back():
    before, x = threadpoolctl.threadpool_info(), np.linspace(0, 1, 200)
    rs.compare(
        lifetimes(*fleet({"x": x, "noise": x**2}, x - 1)), [rs.AFT(rs.Weibull()), rs.AFT(rs.Weibull(), {"x": 1})]
    )
    assert all(library in threadpoolctl.threadpool_info() for library in before)


def test_streamed_files_get_the_same_fit(monkeypatch):
    monkeypatch.setattr("relsub_jax._sources.streaming._HELD_ROWS", 0)
    x = np.random.default_rng(4).normal(size=N)
    time, failed, columns = rows = fleet({"x": x, "noise": np.random.default_rng(3).normal(size=N)}, -0.2 * x)
    x[np.argmin(failed)] = 999
    scan = rs.scan(pa.table({"t": time, "f": failed} | columns), time="t", failed="f", covariates=list(columns))
    with pytest.warns(rs.FitWarning, match="x = 999"):
        assert_is_the_maximum(rs.fit(scan, rs.AFT(rs.Weibull())), *rows, within=0.1)
