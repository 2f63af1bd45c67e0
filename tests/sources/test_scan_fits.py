"""Fits that stream files, in one process and in two."""

import itertools
import re
import socket
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
from support import distance, finish, python, result_of, vector, weibull_fleet

import relsub_jax as rs
from relsub_jax._sources.opening import open_source
from relsub_jax._sources.subsets import values_of

COLUMNS = {"time": "time", "failed": "failed", "entry": "entry"}
METHODS = [rs.Full(), rs.Auto(), rs.RDS(r=1000), rs.RDCS(r=9000, control_variate=True), rs.Uniform(r=20_000)]


def frame(data, rows=slice(None)):
    return pa.table(
        {name: getattr(data, name)[rows] for name in COLUMNS} | {k: v[rows] for k, v in data.covariates.items()}
    )


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Three files, of which the middle one holds no failure."""
    folder, data = tmp_path_factory.mktemp("fleet"), weibull_fleet(700_000, 0.6)
    part = np.where(data.failed, 2 * (np.arange(len(data)) % 2), np.arange(len(data)) % 5 % 3)
    for index in range(3):
        pyarrow.parquet.write_table(frame(data, part == index), folder / f"{index}.parquet")
    return str(folder / "*.parquet")


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_every_method_streams_in_few_reads(files, method, monkeypatch):
    exact, reads, batches = rs.fit(rs.read(files, **COLUMNS), rs.Weibull(), method=rs.Full()), [], rs.Scan._batches
    monkeypatch.setattr(rs.Scan, "_batches", lambda self, part, rows: reads.append(part) or batches(self, part, rows))
    fit = rs.fit(rs.scan(files, **COLUMNS), rs.Weibull(), method=method)
    assert (fit.n_units, fit.n_failed) == (exact.n_units, exact.n_failed)
    assert np.all(np.abs(vector(fit.params) - vector(exact.params)) < 4 * vector(fit.subsampling_stderr) + 1e-7)
    assert reads.count(0) <= {rs.Full: 2, rs.Auto: 1, rs.Uniform: 1}.get(type(method), 2)


def test_one_file_gives_the_very_fit_of_memory(tmp_path):
    data = weibull_fleet(600_000, 2)
    pyarrow.parquet.write_table(frame(data), tmp_path / "fleet.parquet")
    streamed = rs.scan(tmp_path / "fleet.parquet", **COLUMNS)
    for method in (rs.Full(), rs.RDS(r=1000), rs.Uniform(r=1000)):
        fit = rs.fit(streamed, rs.Weibull(), method=method)
        assert fit.params == pytest.approx(rs.fit(data, rs.Weibull(), method=method).params, rel=1e-12)
    assert rs.forecast(fit, streamed, 1) == pytest.approx(rs.forecast(fit, data, 1))
    assert rs.log_likelihood(fit.distribution, streamed) == pytest.approx(rs.log_likelihood(fit.distribution, data))


def test_levels_may_differ_from_file_to_file(tmp_path):
    rng = np.random.default_rng(0)
    site = np.repeat(["B", "A", "C"], [300_000, 299_800, 200])
    data = weibull_fleet(600_000, 2, covariates={"heat": rng.normal(size=600_000), "site": site})
    for level in "ABC":
        pyarrow.parquet.write_table(frame(data, site == level), tmp_path / f"{level}.parquet")
    exact = rs.fit(data, rs.AFT(rs.Weibull()), method=rs.Full())
    for method, allowed in ((rs.Full(), 1e-4), (rs.Auto(), 0.4)):
        fit = rs.fit(rs.scan(tmp_path, covariates=["heat", "site"], **COLUMNS), rs.AFT(rs.Weibull()), method=method)
        assert list(fit.params) == list(exact.params) and np.abs(distance(fit, exact)).max() < allowed


def test_a_small_text_file_is_fitted_exactly_and_reports_dropped_rows(tmp_path):
    (path := tmp_path / "few.csv").write_text("time,failed,entry\n3,1,0\n8,0,1\n-1,0,0\n")
    with pytest.warns(rs.DataWarning, match="Dropped 1 invalid of 3"):
        fit = rs.fit(rs.scan(path, drop_invalid=True, **COLUMNS), rs.Exponential())
    assert fit.params["rate"] == pytest.approx(0.1) and fit.method == rs.Full()


def everything(files, with_study):
    fits = [rs.fit(rs.scan(files, **COLUMNS), rs.Weibull(), method=method) for method in METHODS]
    found = [[*fit.params.values(), *fit.stderr.values(), fit.loglik] for fit in fits]
    if with_study:
        data, methods = weibull_fleet(10_000, 3), {"uniform": rs.Uniform(r=200)}
        found.append(
            rs.simulate(data, rs.Exponential(), methods=methods, replicates=5).estimates["uniform"][:, 0].tolist()
        )
    return found


def two_processes(work, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = f"""
import json, os, sys, jax
rank = int(sys.argv[1])
jax.distributed.initialize({address!r}, 2, rank, coordinator_bind_address={address!r},
                           cluster_detection_method="deactivate", heartbeat_timeout_seconds=10)
from sources.test_scan_fits import *
{work}
"""
    return [python(code, rank, *arguments) for rank in range(2)]


def test_two_processes_match_one(files):
    alone = everything(files, True)
    first, second = map(result_of, two_processes("print(json.dumps(everything(sys.argv[2], True)))", files))
    assert first == second
    np.testing.assert_allclose(first, alone, rtol=1e-9)


def by_unit(folder):
    """What goes by unit, from a scan whose rows are regrouped into several shares."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("relsub_jax._data.files.regrouping._ROWS_HELD", 100)
        data = rs.scan(folder, time="t", failed="f", id="unit")
        fit = rs.fit(data, rs.Weibull(), robust=True)
    most_influential = rs.check(fit, data).influential.index.tolist()
    return [*vector(fit.stderr), rs.forecast(fit, data, 1).value, fit.n_units, *map(int, most_influential)]


@pytest.mark.exhaustive
def test_two_processes_keep_units_whole_across_files(tmp_path):
    ages = 4 * np.random.default_rng(0).weibull(2, 300)
    # Leading zeros make the ids text.
    units = [f"{unit:04}" for unit in range(300)]
    for step in (1, 2, 3):
        columns = {"unit": units, "t": np.minimum(ages, 5) * step / 3, "f": (ages < 5) & (step == 3)}
        pyarrow.parquet.write_table(pa.table(columns), tmp_path / f"{step}.parquet")
    alone = by_unit(tmp_path)
    assert alone[3] == 300
    for together in map(result_of, two_processes("print(json.dumps(by_unit(sys.argv[2])))", tmp_path)):
        np.testing.assert_allclose(together, alone, rtol=1e-7)


def test_a_bad_file_stops_both_processes(tmp_path):
    (tmp_path / "0.csv").write_text("time,failed,entry\n3,1,0\n")
    (tmp_path / "1.csv").write_text("time,failed,entry\nsoon,1,0\n")
    for process in two_processes("everything(sys.argv[2], False)", tmp_path):
        errors = finish(process, 120)[1]
        assert process.returncode and "DataError" in errors and "1.csv" in errors


def test_a_dead_process_stops_the_other(files):
    work = "if rank: rs.Scan._batches = lambda *_: os._exit(9)\neverything(sys.argv[2], False)\nprint('finished')"
    for process in two_processes(work, files):
        assert "finished" not in finish(process, 120)[0] and process.returncode


def test_a_long_id_stays_exact_as_a_label_when_another_file_has_only_short_ones(tmp_path, monkeypatch):
    monkeypatch.setattr("relsub_jax._sources.streaming._HELD_ROWS", 0)
    lots = [1, 2, 2**53 + 1, 2**53 + 3]
    times = [10.0, 20.0, 40.0, 80.0]
    for name, rows in (("short", slice(2)), ("long", slice(2, None))):
        table = pa.table({"time": times[rows], "failed": [True, True], "lot": lots[rows]})
        pyarrow.parquet.write_table(table, tmp_path / f"{name}.parquet")
    scan = rs.scan(str(tmp_path / "*.parquet"), time="time", failed="failed", covariates=["lot"])

    # An array of labels, such as the index of a table of groups, would round them all if one were a float.
    assert np.array(values_of(open_source(scan, ""), "lot")).tolist() == lots


def units_or_refusals(folder, rank):
    """What one of two processes makes of sources that are the same as the other's, or differ."""
    own = Path(folder, str(rank))
    frame = pa.table({"t": [1.0, 2.0, 3.0], "f": [1, 0, 1], "site": ["a", "b", "a"]})
    scans = {
        "copies": rs.scan(own / "same*.csv", time="t", failed="f"),
        "files": rs.scan(own / "own*.csv", time="t", failed="f"),
        "where": rs.scan(own / "same*.csv", time="t", failed="f", where={"f": [1, rank]}),
        "reordered": rs.scan(frame.take([rank, 1 - rank, 2]), time="t", failed="f", covariates=["site"]),
        "frames": rs.scan(frame.take([rank, 2]), time="t", failed="f"),
    }
    found = {}
    for name, scan in scans.items():
        try:
            found[name] = rs.digest(scan).n_units
        except rs.DataError as error:
            found[name] = re.search("different (files|arguments)", str(error))[1]
    found["remedy"] = rs.digest(rs.read(own / "own*.csv", time="t", failed="f")).n_units
    return found


def test_processes_with_different_data_are_refused(tmp_path):
    for rank, part in itertools.product(range(2), repeat=2):
        (tmp_path / str(rank)).mkdir(exist_ok=True)
        (tmp_path / f"{rank}/same{part}.csv").write_text(f"t,f\n{part + 1},1\n5,0\n")
        (tmp_path / f"{rank}/own{part}.csv").write_text(f"t,f\n{rank + 1},1\n5,0\n")
    expected = {"copies": 4, "files": "files", "where": "arguments", "reordered": 3, "frames": "files", "remedy": 4}
    for process in two_processes("print(json.dumps(units_or_refusals(sys.argv[2], rank)))", tmp_path):
        assert result_of(process) == expected
