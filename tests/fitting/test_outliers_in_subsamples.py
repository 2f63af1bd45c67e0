"""RDS and RDCS name a ruinous row from their draws alone, and give the estimate without it."""

import functools
import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import best_weibull_profile, weibull_fleet

import relsub_jax as rs
from relsub_jax._engine import draws
from relsub_jax._sources import peers
from relsub_jax._sources.source import Source

pytestmark = pytest.mark.filterwarnings("ignore:The fit hangs on", "ignore:The subsample holds only")

METHODS = [rs.RDS(r=1500), rs.RDCS(r=1500), rs.RDS(r=1500, control_variate=True)]


@functools.cache
def fleet(n=600_000):
    """Give the columns of a fleet that has about 500 failures for each 600,000 units."""
    data = weibull_fleet(n, 0.96, shape=4.0)
    return {"time": data.time, "failed": data.failed, "entry": data.entry}


def with_age(columns, row, age):
    time = columns["time"].copy()
    time[row] = age
    return columns | {"time": time, "entry": np.where(time > columns["entry"], columns["entry"], 0.0)}


def late_row(columns, failed):
    return np.flatnonzero(columns["failed"] == failed)[-3]


@functools.cache
def clean_shape():
    """Find the exact shape with SciPy. One ordinary row more or less changes it by far less than any error here."""
    log_shape, _ = best_weibull_profile(rs.Lifetimes(**fleet()))
    return np.exp(log_shape)


def first_message(data, law, **options):
    """Give a fit's first warning, or its error: a row that takes most draws may leave RDS without any failure."""
    try:
        return next(iter(rs.fit(data, law, **options).warnings), "")
    except rs.FitError as error:
        return str(error)


def named_rows(message):
    return [int(row) for row in re.findall(r"row (\d+)", message)]


def assert_estimate(message, name, exact, most_error):
    value = float(re.search(rf"it is .*?{name} = (-?[\d.]*\d)", message)[1])
    error = float(re.search(rf"([\d.]+) in {name}", message)[1])
    assert abs(value - exact) < 4 * error and error < most_error


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize(("failed", "age"), [(False, 40.0), (False, 999.0), (True, 999.0), (True, 1e-60)])
def test_the_row_is_named_with_the_estimate_without_it(method, failed, age):
    row = late_row(fleet(), failed)
    data = rs.Lifetimes(**with_age(fleet(), row, age))
    for seed in range(3):
        message = first_message(data, rs.Weibull(), method=method, seed=seed)
        assert named_rows(message) == [row] and f"at age {age:g})" in message
        assert_estimate(message, "shape", clean_shape(), most_error=0.5)


def test_a_row_that_the_pilot_holds_is_named():
    # A pilot of 200 draws from about 40 failures misses a given one with a chance below 1%.
    columns = fleet(50_000)
    row = late_row(columns, failed=True)
    log_shape, _ = best_weibull_profile(
        rs.Lifetimes(**{name: np.delete(column, row) for name, column in columns.items()})
    )
    for method in METHODS:
        message = rs.fit(rs.Lifetimes(**with_age(columns, row, 999)), rs.Weibull(), method=method).warnings[0]
        assert named_rows(message) == [row]
        assert_estimate(message, "shape", np.exp(log_shape), most_error=1.0)


def test_a_row_whose_score_overflows_is_named_in_the_error():
    row = late_row(fleet(), failed=False)
    with pytest.raises(rs.FitError, match=f"hangs on row {row} ") as caught:
        rs.fit(rs.Lifetimes(**with_age(fleet(), row, 1e200)), rs.Weibull(), method=METHODS[0])
    assert_estimate(str(caught.value), "shape", clean_shape(), most_error=0.5)


def count_calls(monkeypatch, owner, name):
    calls = []
    function = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(name) or function(*arguments))
    return calls


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_naming_takes_no_further_pass_in_memory(method, monkeypatch):
    sweeps = count_calls(monkeypatch, Source, "sweep")
    tallies = count_calls(monkeypatch, draws, "tally")
    passes = []
    for columns in (fleet(), with_age(fleet(), 7, 999)):
        message = first_message(rs.Lifetimes(**columns), rs.Weibull(), method=method)
        passes.append((len(sweeps), len(tallies), named_rows(message)))
        sweeps.clear()
        tallies.clear()
    # Two passes, each over three chunks.
    assert passes == [(2, 6, []), (2, 6, [7])]


@pytest.mark.parametrize("method", METHODS[:2], ids=repr)
def test_naming_takes_no_further_read_of_files(method, monkeypatch, tmp_path):
    reads = count_calls(monkeypatch, rs.Scan, "_batches")
    row = late_row(fleet(), failed=False)
    n_reads = []
    for name, columns in [("clean", fleet()), ("spoiled", with_age(fleet(), row, 999))]:
        table = pa.table(columns)
        files = [tmp_path / f"{name}{part}.parquet" for part in range(2)]
        pq.write_table(table[:100_001], files[0])
        pq.write_table(table[100_001:], files[1])
        scan = rs.scan(files, **{column: column for column in columns})
        reads.clear()
        message = first_message(scan, rs.Weibull(), method=method)
        n_reads.append(len(reads))
    assert n_reads[0] == n_reads[1] > 0
    assert named_rows(message) == [row]


def test_the_row_is_named_when_the_chunks_are_shared_among_processes(monkeypatch):
    def sweep_as_two_processes(source, step, state):
        shares = [source._chunks[1::2], source._chunks[::2]]
        return [peers.unpack(peers.pack(step(state, share))) for share in shares]

    row = late_row(fleet(), failed=False)
    data = rs.Lifetimes(**with_age(fleet(), row, 999))
    alone = first_message(data, rs.Weibull(), method=METHODS[0])
    monkeypatch.setattr(Source, "sweep", sweep_as_two_processes)
    assert first_message(data, rs.Weibull(), method=METHODS[0]) == alone
    assert named_rows(alone) == [row]


def test_clean_data_are_quiet():
    data = rs.Lifetimes(**fleet())
    assert not any(
        rs.fit(data, rs.Weibull(), method=method, seed=seed).warnings for method in METHODS for seed in range(8)
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize(("failed", "value"), [(False, 40), (False, 999), (True, -999)])
def test_an_extreme_covariate_is_named(method, failed, value):
    heat = np.random.default_rng(1).normal(size=200_000)
    data = weibull_fleet(len(heat), 0.8, shape=3.0, factor=np.exp(-0.2 * heat))
    columns = {"time": data.time, "failed": data.failed, "entry": data.entry}
    law = rs.AFT(rs.Weibull())
    exact = rs.fit(rs.Lifetimes(**columns, covariates={"heat": heat}), law, method=rs.Full())
    row = late_row(columns, failed)
    heat[row] = value
    message = first_message(rs.Lifetimes(**columns, covariates={"heat": heat}), law, method=method)
    assert named_rows(message) == [row] and f"with heat = {value})" in message
    assert_estimate(message, "heat", exact.params["heat"], most_error=0.05)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The estimate is on a boundary")
@pytest.mark.parametrize("method", [rs.Auto(), rs.RDS(r=3000)], ids=repr)
def test_a_failure_that_holds_a_threshold_down_is_named(method):
    ages = 5 + 7 * np.random.default_rng(0).weibull(3, 100_000)
    ages[77_777] = 0.005
    message = first_message(rs.Lifetimes.from_times(ages), rs.Weibull3(), method=method)
    assert named_rows(message) == [77_777]
    assert float(re.search(r"threshold = ([\d.]*\d)", message)[1]) == pytest.approx(5, abs=0.5)
