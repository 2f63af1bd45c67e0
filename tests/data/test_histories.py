"""Rows with ids become histories, whatever their order and wherever they are stored."""

import pickle
import uuid

import numpy as np
import pandas as pd
import pytest

import relsub_jax as rs
from relsub_jax._data.table import concatenate
from relsub_jax._sources.opening import open_source
from relsub_jax._sources.subsets import last_rows

ROWS = pd.DataFrame(
    {
        "unit": ["b", "a", "b", "c", "a", "a"],
        "hours": [70.0, 30, 20, 50, 10, 60],
        "failed": [0, 0, 0, 0, 0, 1],
        "site": ["y", "x", "x", "x", "x", "y"],
    }
)
ENTRIES = [20, 10, 0, 0, 0, 30]
ROLES = {"time": "hours", "failed": "failed", "id": "unit"}


def running_ages(data):
    table = last_rows(open_source(data, "")).table
    return dict(zip(table.ids()[~table.failed], table.time[~table.failed], strict=True))


@pytest.mark.parametrize(
    "make_id",
    [str, ord, lambda name: ord(name) + 0.5, lambda name: 2**60 + ord(name), lambda name: uuid.UUID(int=ord(name))],
)
def test_entries_are_implied_and_the_rows_are_shown_as_given(make_id):
    ids = [make_id(name) for name in ROWS.unit]
    data = rs.Lifetimes(ROWS.hours, failed=ROWS.failed, covariates=ROWS[["site"]], id=ids)
    data = pickle.loads(pickle.dumps(data))
    assert (data.n_units, data.n_failed, len(data)) == (3, 1, 6)
    assert data.entry.tolist() == ENTRIES
    assert data.time.tolist() == ROWS.hours.tolist()
    assert data.covariates["site"].tolist() == ROWS.site.tolist()
    assert list(map(str, data.id)) == list(map(str, ids))


def test_the_users_ids_are_copied():
    ids = np.array([1, 1, 2])
    data = rs.Lifetimes([1, 2, 3], failed=[0, 1, 0], id=ids)
    ids[:] = 7
    assert data.id.tolist() == [1, 1, 2]


def test_gaps_rounding_and_rows_of_no_length_are_allowed():
    data = rs.Lifetimes([0.1 + 0.2, 1, 5, 5, 5], entry=[0, 0.3, 5, 2, 5], failed=[0, 0, 1, 0, 0], id=[1] * 5)
    assert data.entry.tolist() == [0, 0.1 + 0.2, 5, 2, 5]
    assert (data.n_units, data.n_failed) == (1, 1)


def test_a_unit_found_failed_did_so_since_its_row_before():
    data = rs.Lifetimes.from_intervals([None, 100, 40], [300, None, None], id=["a", "a", "b"])
    assert data.entry.tolist() == [100, 0, 0]
    assert (data.time[0], data.upper[0]) == (100, 300)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"entry": [0, 0, 5]}, r"overlap: unit 'a' at row 0 \(0 to 10\) and row 2 \(5 to 20, failed\)"),
        ({"time": [10, 5, 10], "failed": [0, 0, 0]}, r"same age: unit 'a' at row 0 \(10\) and row 2 \(10\)"),
        ({"failed": [1, 0, 0]}, r"after its failure: unit 'a' at row 0 \(10, failed\) and row 2 \(20\)"),
        ({"failed": [1, 0, 1], "drop_invalid": True}, "after its failure: unit 'a'"),
        ({"count": [3, 1, 2]}, "different counts: unit 'a'"),
        ({"weight": [3, 1, 2]}, "different sampling weights: unit 'a'"),
        ({"id": ["a", None, "a"]}, "`id` is missing at row 1"),
        ({"id": [1, np.nan, 1]}, "`id` is missing at row 1"),
        ({"id": ["a", "a"]}, "`id` has 2 rows"),
        ({"id": "unit"}, "`id` is a single value"),
        ({"truncated_at": 30}, "Right truncation .* not for histories"),
    ],
)
def test_bad_histories_are_refused_by_unit_and_row(changes, message):
    with pytest.raises(rs.DataError, match=message):
        rs.Lifetimes(**{"time": [10, 5, 20], "failed": [0, 0, 1], "id": ["a", "b", "a"]} | changes)


@pytest.mark.parametrize("load", [rs.read, rs.scan])
def test_a_conflict_between_files_names_both_lines(load, tmp_path):
    (tmp_path / "1.csv").write_text("unit,hours,failed\n8,5,0\n7,10,1\n")
    pd.DataFrame({"unit": [7], "hours": [20], "failed": [0]}).to_parquet(tmp_path / "2.parquet")
    with pytest.raises(rs.DataError, match=r"unit 7 at \S*1.csv line 3 .* and \S*2.parquet row 0"):
        _ = load([tmp_path / "1.csv", tmp_path / "2.parquet"], **ROLES).n_units


def test_ids_in_a_file_are_numbers_only_if_written_as_such(tmp_path):
    path = tmp_path / "units.csv"
    path.write_text("unit,hours,failed\n7,5,0\n007,9,1\n1.10,4,0\n1.1,6,0\n")
    assert rs.read(path, **ROLES).id.tolist() == ["7", "007", "1.10", "1.1"]
    path.write_text("unit,hours,failed\n7,5,0\n 7.0,9,1\n12,4,0\n")
    assert rs.read(path, **ROLES).id.tolist() == [7, 7, 12]
    path.write_text("unit,hours,failed\nA7,5,0\n#REF!,9,1\nn/a,4,0\n")
    with pytest.raises(rs.DataError, match=r"'unit' is missing at \S* line 3"):
        rs.read(path, **ROLES)


@pytest.mark.parametrize("load", [rs.read, rs.scan])
def test_earlier_rows_of_failed_units_do_not_hide_that_the_running_units_are_missing(load, tmp_path):
    ROWS[ROWS.unit == "a"].to_csv(tmp_path / "pump failures.csv", index=False)
    ROWS[ROWS.unit != "a"].drop(columns="failed").to_csv(tmp_path / "pump suspensions.csv", index=False)
    with pytest.warns(rs.DataWarning, match="No unit counts as running"):
        assert load(tmp_path / "pump failures.csv", **ROLES).n_units == 1
    assert load(tmp_path / "pump failures.csv", **ROLES, running=tmp_path / "pump suspensions.csv").n_units == 3


def test_a_dropped_row_is_a_gap_and_a_dropped_failure_does_not_revive_its_unit():
    with pytest.warns(rs.DataWarning, match="Dropped 3 invalid of 9 rows: 1 failed, 2 running"):
        data = rs.Lifetimes(
            [10, 20, 30, 10, 20, 10, 20, 5, 6],
            failed=[0, 0, 0, 0, 1, 0, 0, 1, 1],
            covariates={"load": [1, np.nan, 1, 1, np.nan, 1, np.nan, 1, 1]},
            id=list("aaabbccde"),
            drop_invalid=True,
        )
    assert data.entry.tolist() == [0, 20, 0, 0, 0, 0]
    assert data.n_units == 5
    assert running_ages(data) == {"a": 30, "c": 10}


@pytest.mark.parametrize("in_folders", [False, True])
def test_rows_left_out_by_where_still_say_where_the_next_begins(in_folders, tmp_path):
    source = ROWS
    if in_folders:
        source = tmp_path
        ROWS.to_parquet(tmp_path, partition_cols=["site"])
    later = rs.read(source, **ROLES, where={"site": "y"})
    assert dict(zip(later.id, later.entry, strict=True)) == {"a": 30, "b": 20}
    earlier = rs.read(source, **ROLES, where={"site": "x"})
    assert earlier.n_units == 3
    assert running_ages(earlier) == {"c": 50}


def test_where_may_choose_among_tests_that_use_the_same_ids():
    tests = pd.concat([ROWS.assign(test=1), ROWS.assign(test=2)])
    assert rs.read(tests, **ROLES, where={"test": 2}).entry.tolist() == ENTRIES
    # Here the rows of "c" in the other test could as well be its past.
    tests.loc[(tests.unit == "c") & (tests.test == 1), "hours"] = 25
    with pytest.raises(rs.DataError, match="unclear at what age unit 'c' begins"):
        rs.read(tests, **ROLES, where={"test": 2})


def test_histories_from_dates():
    frame = pd.DataFrame(
        {"unit": [1, 1, 2], "since": "2020-01-01", "until": ["2020-01-11", "2020-01-31", "2020-01-21"], "f": [0, 1, 0]}
    )
    roles = {"start_date": "since", "end_date": "until", "failed": "f", "id": "unit"}
    assert rs.read(frame, **roles).entry.tolist() == [0, 10, 0]
    assert rs.read(frame, **roles, entry_date="2020-01-05").entry.tolist() == [4, 10, 4]
    with pytest.raises(rs.DataError, match="different start dates: unit 1"):
        rs.read(frame.assign(since=["2020-01-01", "2020-01-11", "2020-01-01"]), **roles)


def test_a_scan_keeps_units_whole_across_files_shares_and_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("relsub_jax._data.files.regrouping._ROWS_HELD", 500)
    monkeypatch.setattr("relsub_jax._sources.streaming.CAPACITY", 100)
    rng = np.random.default_rng(0)
    lengths = rng.integers(1, 13, 400)
    days = pd.DataFrame(
        [(unit, day + 1) for unit, n in enumerate(lengths) for day in range(n)], columns=["unit", "day"]
    )
    days["failed"] = (days.day == lengths[days.unit]) & (days.unit % 3 == 0)
    for day, rows in days.groupby("day"):
        # One file has a unit with a name, so that all its ids are text.
        named = pd.DataFrame({"unit": ["spare"], "day": [4], "failed": [False]})
        pd.concat([rows, named][: 1 + (day == 4)]).to_csv(tmp_path / f"{day:02}.csv", index=False)

    scan = rs.scan(tmp_path, time="day", failed="failed", id="unit")
    tables = open_source(scan, "").total(lambda chunk: [chunk.table], list.__add__)
    assert scan._n_shares > 3 and len(tables) > 20
    assert sum(len(set(table.ids())) for table in tables) == scan.n_units == 401

    whole = rs.read(tmp_path, time="day", failed="failed", id="unit")
    streamed = rs.Lifetimes._from_table(concatenate(tables))
    for column in ("id", "entry", "time", "failed"):
        assert getattr(streamed, column).tolist() == getattr(whole, column).tolist()


def test_a_unit_too_long_for_a_chunk_is_refused():
    n = 2**18 + 1
    with pytest.raises(rs.DataError, match="Unit 5 has more than 262,144 rows"):
        rs.Lifetimes(np.arange(n) + 1, failed=np.zeros(n), id=np.full(n, 5))
