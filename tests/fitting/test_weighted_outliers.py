"""A ruinous row is one record, and is named whatever its sampling weight."""

import re

import numpy as np
import pyarrow as pa
import pytest
from support import best_weibull_profile

import relsub_jax as rs


def sample(n, seed=0, one_in=100):
    """Keep all the failures of a Weibull fleet, and one running unit in `one_in`."""
    rng = np.random.default_rng(seed)
    life = 20 * rng.weibull(2, n)
    end = rng.uniform(0, 5, n)
    failed = life < end
    weight = np.where(failed, 1.0, one_in)
    kept = rng.random(n) < 1 / weight
    return {"time": np.minimum(life, end)[kept], "failed": failed[kept], "weight": weight[kept]}


def warning_of(data, law, **options):
    with pytest.warns(rs.FitWarning, match="hangs on"):
        return rs.fit(data, law, **options).warnings[0]


def assert_names(message, row, columns, tolerance):
    assert re.findall(r"row (\d+)", message) == [str(row)]
    rest = {name: np.delete(column, row) for name, column in columns.items()}
    # Whole weights give the same estimate as counts.
    log_shape, _ = best_weibull_profile(rs.Lifetimes(rest["time"], failed=rest["failed"], count=rest["weight"]))
    assert float(re.search(r"shape = ([\d.]*\d)", message)[1]) == pytest.approx(np.exp(log_shape), rel=tolerance)


def spoil(columns, failed, age, weight):
    row = np.flatnonzero(columns["failed"] == failed)[-2]
    columns["time"][row] = age
    columns["weight"][row] = weight
    return row


@pytest.mark.parametrize("scanned", [False, True])
@pytest.mark.parametrize(("n", "one_in"), [(20_000, 100), (140_000, 2)])
@pytest.mark.parametrize(("failed", "age", "weight"), [(False, 999, 100), (False, 999, 10**6), (True, 1e-9, 400)])
def test_an_extreme_age_is_named(failed, age, weight, n, one_in, scanned):
    columns = sample(n, one_in=one_in)
    row = spoil(columns, failed, age, weight)
    data = rs.scan(pa.table(columns), **{name: name for name in columns}) if scanned else rs.Lifetimes(**columns)
    assert_names(warning_of(data, rs.Weibull()), row, columns, tolerance=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [rs.Auto(), rs.RDS(r=2000)], ids=repr)
def test_an_extreme_age_is_named_in_a_streamed_scan(method):
    columns = sample(1_200_000, one_in=2)
    row = spoil(columns, failed=False, age=999, weight=5000)
    message = warning_of(rs.scan(pa.table(columns), **{name: name for name in columns}), rs.Weibull(), method=method)
    # About 200 failures are left to RDS, which give the shape to about 6%.
    assert_names(message, row, columns, tolerance=1e-3 if method == rs.Auto() else 0.25)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("n", "one_in", "weight"), [(20_000, 100, 1000), (200_000, 2, 10**5)])
def test_an_extreme_covariate_is_named(n, one_in, weight):
    columns = sample(n, one_in=one_in)
    heat = np.random.default_rng(1).normal(size=len(columns["time"]))
    columns["time"] *= np.exp(-0.3 * heat)
    row = spoil(columns, failed=False, age=2, weight=weight)
    heat[row] = 999
    message = warning_of(rs.Lifetimes(**columns, covariates={"heat": heat}), rs.AFT(rs.Weibull()))
    assert f"hangs on row {row} (running at age 2, with heat = 999), counting" in message


def test_a_move_within_the_robust_errors_is_not_reported():
    # Four running units are left, each for 5,000. The usual errors would take them for 20,000 units.
    columns = sample(20_000, one_in=100)
    running = np.flatnonzero(~columns["failed"])
    columns = {name: np.delete(column, running[4:]) for name, column in columns.items()}
    columns["weight"][~columns["failed"]] = 5000
    columns["time"][~columns["failed"]] = [0.5, 1.5, 4.5, 8.0]
    assert not rs.fit(rs.Lifetimes(**columns), rs.Weibull()).warnings


def test_clean_weighted_samples_are_quiet():
    for seed in range(40):
        assert not rs.fit(rs.Lifetimes(**sample(3000, seed)), rs.Weibull()).warnings
