"""Drive Stats with SMART values: tiny histories solved by hand, and two real weeks against pandas."""

import datetime
import io
import tempfile
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import relsub_jax as rs
from relsub_jax._cli.backblaze import backblaze
from relsub_jax._data.backblaze import smart

HEADER = "date,serial_number,model,failure,smart_9_raw,smart_5_raw,smart_197_raw\n"


def write(folder, drives):
    """Write daily files. Each drive has a list of (hours, SMART 5, SMART 197), and fails if its name begins with F."""
    for number in range(max(map(len, drives.values()))):
        day = datetime.date(2016, 1, 1) + datetime.timedelta(number)
        lines = [HEADER]
        for serial, days in drives.items():
            if number < len(days):
                failure = int(serial.startswith("F") and number == len(days) - 1)
                lines.append(f"{day},{serial},M,{failure},{','.join(map(str, days[number]))}\n")
        (folder / f"{day}.csv").write_text("".join(lines))
    return folder


def run(*arguments):
    return CliRunner().invoke(backblaze, list(map(str, arguments)), catch_exceptions=False)


def spans(folder, attributes="5"):
    """Give the command's rows as (entry, exit, failed, values...), with -1 for a blank."""
    table = pd.read_csv(io.StringIO(run(folder, "--smart", attributes).stdout))
    return [tuple(row) for row in table.iloc[:, 4:].fillna(-1).to_numpy().tolist()]


@pytest.mark.parametrize(
    ("serial", "hours", "values", "expected"),
    [
        ("R", [10, 34, 58], [0, 0, 0], [(10, 58, 0, 0)]),
        ("F", [10, 34, 58, 82], [0, 8, 8, 8], [(10, 34, 0, 0), (34, 82, 1, 8)]),
        # A value that comes back is a new span.
        ("R", [10, 34, 58, 82], [0, 8, 0, 0], [(10, 34, 0, 0), (34, 58, 0, 8), (58, 82, 0, 0)]),
        # What the day of a failure shows came too late to explain it, but a running drive's latest value is kept.
        ("F", [10, 34, 58], [0, 0, 99], [(10, 58, 1, 0)]),
        ("R", [10, 34, 58], [0, 0, 99], [(10, 58, 0, 0), (58, 58, 0, 99)]),
        # The counter is stale while the value changes twice.
        ("F", [10, 34, 34, 82], [0, 1, 2, 2], [(10, 34, 0, 0), (34, 82, 1, 2)]),
        ("F", [10, 10, 10], [0, 1, 2], [(10, 10, 1, 0)]),
        ("F", [0], [3], [(0, 0.5, 1, 3)]),
        # A value is missing or impossible, later or at first.
        ("F", [10, 34, 58, 82], [4, "", -1, 4], [(10, 82, 1, 4)]),
        ("F", [10, 34, 58], ["", 4, 4], [(10, 34, 0, -1), (34, 58, 1, 4)]),
        # The hours are missing on the day of a change. The calendar's guess gives way to a lower reading.
        ("F", [10, "", 58], [0, 1, 1], [(10, 34, 0, 0), (34, 58, 1, 1)]),
        ("F", [10, "", 20, 44], [0, 1, 2, 2], [(10, 20, 0, 0), (20, 44, 1, 2)]),
        ("F", ["", "", 58, 82], [0, 1, 1, 1], [(58, 82, 1, 1)]),
        # The first reading of the hours is corrected after the change was seen.
        ("F", [0, 9024, 9048], [0, 1, 1], [(9000, 9024, 0, 0), (9024, 9048, 1, 1)]),
    ],
)
def test_spans_solved_by_hand(tmp_path, serial, hours, values, expected):
    write(tmp_path, {serial: [(age, value, 0) for age, value in zip(hours, values, strict=True)]})
    assert spans(tmp_path) == expected


@pytest.fixture
def two_drives(tmp_path):
    (tmp_path / "days").mkdir()
    drives = {"R": [(5, 0, ""), (29, 0, 0), (53, 0, 0)], "F": [(100, 0, 0), (124, 2**47 + 1, 0), (148, 0, 7)]}
    return write(tmp_path / "days", drives)


def test_the_table_has_dates_and_every_digit(two_drives, tmp_path):
    result = run(two_drives, "--smart", "5", "--smart", "smart_197_raw")
    assert result.stdout.splitlines() == [
        "serial_number,model,first_date,last_date,entry_hours,exit_hours,failed,smart_5_raw,smart_197_raw",
        "F,M,2016-01-01,2016-01-02,100,124,0,0,0",
        "F,M,2016-01-02,2016-01-03,124,148,1,140737488355329,0",
        "R,M,2016-01-01,2016-01-02,5,29,0,0,",
        "R,M,2016-01-02,2016-01-03,29,53,0,0,0",
    ]
    assert "1 drive (0 failed): SMART value not yet or never reported" in result.stderr
    run(two_drives, "--smart", "5,197", "--output", tmp_path / "spans.parquet")
    from_parquet = pd.read_parquet(tmp_path / "spans.parquet").astype({"first_date": str, "last_date": str})
    pd.testing.assert_frame_equal(from_parquet, pd.read_csv(io.StringIO(result.stdout)), check_dtype=False)


def test_python_gets_histories_and_is_told_what_is_left_out(two_drives):
    with pytest.warns(rs.DataWarning, match=r"1 span .*0 failures.*left out"):
        data = rs.read_backblaze(two_drives, smart=[5, 197])
    assert (data.n_units, data.n_failed) == (2, 1)
    assert data.entry.tolist() == [100, 124, 29]
    assert data.covariates["smart_5_raw"].tolist() == [0, 2**47 + 1, 0]
    assert list(data.covariates) == ["model", "smart_5_raw", "smart_197_raw"]


def test_a_column_may_be_added_in_a_later_file(two_drives):
    first = two_drives / "2016-01-01.csv"
    pd.read_csv(first).drop(columns="smart_197_raw").to_csv(first, index=False)
    assert spans(two_drives, "197") == [(100, 124, 0, -1), (124, 148, 1, 0), (5, 29, 0, -1), (29, 53, 0, 0)]


@pytest.mark.parametrize(
    ("choice", "message"),
    [(187, "None of these drives has a value of 'smart_187_raw'"), ("pending", "attribute's number"), ([], "empty")],
)
def test_refusals(two_drives, tmp_path, monkeypatch, choice, message):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with pytest.raises(rs.DataError, match=message):
        rs.read_backblaze(two_drives, smart=choice)
    assert not list(scratch.iterdir())


def test_memory_stays_level_when_a_value_changes_every_day(tmp_path, monkeypatch):
    monkeypatch.setattr(smart, "_CHANGES_AT_ONCE", 2000)
    (days := tmp_path / "days").mkdir()
    write(days, {f"R{drive:04}": [(24 * n + drive, n, 0) for n in range(40)] for drive in range(1000)})

    def peak(last_day):
        tracemalloc.start()
        try:
            run(days, "--smart", 5, "--end", last_day, "--output", tmp_path / "spans.parquet")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak("2016-01-02")
    over_five_days = peak("2016-01-05")
    # Keeping one number for each span would add 280 kB.
    assert peak("2016-02-09") - over_five_days < 100_000
    table = pd.read_parquet(tmp_path / "spans.parquet")
    np.testing.assert_array_equal(table.smart_5_raw, np.tile(np.arange(40), 1000))
    np.testing.assert_array_equal(table.entry_hours, 24 * table.smart_5_raw + np.repeat(np.arange(1000), 40))


def test_two_real_weeks_agree_with_pandas(real_data, tmp_path):
    path = real_data / "backblaze" / "daily_2013_two_weeks.zip"
    values = ["smart_5_raw", "smart_197_raw"]
    run(path, "--smart", "5,197", "--output", tmp_path / "spans.parquet")
    table = pd.read_parquet(tmp_path / "spans.parquet")
    assert (table.serial_number.nunique(), table.failed.sum()) == (21_852, 28)

    with zipfile.ZipFile(path) as archive:
        columns = ["serial_number", "smart_9_raw", *values]
        rows = pd.concat([pd.read_csv(archive.open(name), usecols=columns) for name in sorted(archive.namelist())])
    # The hours from each day to the next belong to the values of the earlier day. Repaired counters are left aside.
    rows["hours"] = -rows.groupby("serial_number").smart_9_raw.diff(-1)
    is_odd = (rows.hours < 0) | (rows.smart_9_raw > 250_000)
    rows = rows[~rows.serial_number.isin(rows.serial_number[is_odd])]
    table = table[table.serial_number.isin(rows.serial_number)].eval("hours = exit_hours - entry_hours")
    ours, theirs = (each[each.hours > 0].groupby(["serial_number", *values]).hours.sum() for each in (table, rows))
    assert len(ours) > table.serial_number.nunique()
    pd.testing.assert_series_equal(ours, theirs, check_index_type=False)
