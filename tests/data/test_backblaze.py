"""Drive Stats: tiny histories solved by hand, and two real weeks against pandas."""

import datetime
import io
import sys
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import relsub_jax as rs
from relsub_jax._cli.backblaze import backblaze

HEADER = "date,serial_number,model,capacity_bytes,failure,smart_9_raw\n"


def day(number):
    return datetime.date(2016, 1, 1) + datetime.timedelta(number)


def write(folder, days):
    """Write daily files from lists of (serial, model, failure, hours)."""
    for number, rows in enumerate(days):
        lines = [f"{day(number)},{serial},{model},-1,{failure},{hours}\n" for serial, model, failure, hours in rows]
        (folder / f"{day(number)}.csv").write_text(HEADER + "".join(lines), encoding="utf-8")
    return folder


def ages(data):
    return list(zip(data.entry.tolist(), data.time.tolist(), data.failed.tolist(), strict=True))


def read_with_note(source, note, **options):
    with pytest.warns(rs.DataWarning, match=note):
        return rs.read_backblaze(source, **options)


@pytest.fixture
def clean(tmp_path):
    days = [
        [("B", "ST4000DM000", 0, 100), ("A", "HGST HMS5", 0, 5000)],
        [("A", "HGST HMS5", 0, 5024), ("B", "ST4000DM000", 0, 123), ("C", "ST4000DM000", 0, 2)],
        [("C", "ST4000DM000", 0, 26), ("B", "ST4000DM000", 1, 148)],
        [("C", "ST4000DM000", 0, 50), ("A", "HGST HMS5", 0, 5060)],
    ]
    (tmp_path / "days").mkdir()
    return write(tmp_path / "days", days)


CLEAN = [(5000, 5060, False), (100, 148, True), (2, 50, False)]


def test_one_row_a_drive(clean):
    data = rs.read_backblaze(clean)
    assert ages(data) == CLEAN
    assert data.covariates["model"].tolist() == ["HGST HMS5", "ST4000DM000", "ST4000DM000"]


def test_model_and_window(clean):
    assert ages(rs.read_backblaze(clean, model="seagate st4000dm000")) == CLEAN[1:]
    assert ages(rs.read_backblaze(clean, model=["HMS5", "ST4000DM000"])) == CLEAN
    assert ages(rs.read_backblaze(clean, model="HMS5", start="2016-01-02", end=day(3))) == [(5024, 5060, False)]
    (clean / "2016-01-04.csv").write_text("never opened")
    data = read_with_note(clean, "never advance", model="ST4000DM000", end="2016-01-02")
    assert ages(data) == [(100, 123, False), (2, 2, False)]


def test_archives_with_litter_and_moved_columns(clean, tmp_path):
    with zipfile.ZipFile(tmp_path / "q1.zip", "w") as q1, zipfile.ZipFile(tmp_path / "q2.zip", "w") as q2:
        for junk in ("__MACOSX/data/._2016-01-01.csv", "data/.DS_Store", "data/"):
            q1.writestr(junk, "")
        for number in (1, 0):
            q1.write(clean / f"{day(number)}.csv", f"data/{day(number)}.csv")
        for number in (2, 3):
            frame = pd.read_csv(clean / f"{day(number)}.csv").assign(vault_id=7).iloc[:, ::-1]
            q2.writestr(f"{day(number)}.csv", frame.to_csv(index=False))
    assert ages(rs.read_backblaze([tmp_path / "q2.zip", tmp_path / "q1.zip"])) == CLEAN


@pytest.mark.parametrize(
    ("hours", "entry", "exit", "note"),
    [
        ([100, "", 148], 100, 148, "missing"),
        (["", 124, 148], 124, 148, "missing"),
        ([100, 120, "", ""], 100, 168, "missing"),
        ([100, 2**40, 148], 100, 148, "over 20 years"),
        ([-1, 124, 148], 124, 148, "negative"),
        ([1060, 1084, 16, 40], 1060, 1132, "decrease"),
        ([100, 124, 9000, 172, 196], 100, 196, "outrun"),
        ([0, 9024, 9048], 9000, 9048, "outrun"),
        ([9000, 0, 24, 48], 9000, 9072, "decrease"),
        ([100, 100, 100], 100, 100, "never advance"),
        ([0], 0, 0.5, "failed at 0 hours"),
    ],
)
def test_rules_for_hours(tmp_path, hours, entry, exit, note):
    write(tmp_path, [[("A", "M", int(n == len(hours)), reading)] for n, reading in enumerate(hours, 1)])
    assert ages(read_with_note(tmp_path, rf"1 drive \(1 failed\): [^\n]*{note}")) == [(entry, exit, True)]


def test_a_stale_reading_may_catch_up(tmp_path):
    write(tmp_path, [[("A", "M", 0, hours)] for hours in (100, 100, 100, 100, 196)])
    assert ages(rs.read_backblaze(tmp_path)) == [(100, 196, False)]


def test_a_drive_without_hours_is_accounted_for(tmp_path):
    write(tmp_path, [[("A", "M", 0, 1), ("B", "M", 1, ""), ("", "M", 0, 7)], [("A", "M", 0, 25)]])
    note = r"(?s)found 2 drives \(1 failed\), kept 1 drive \(0 failed\).*no usable hours.*1 row without a serial"
    assert ages(read_with_note(tmp_path, note)) == [(1, 25, False)]


def test_a_drive_ends_at_its_first_failure(tmp_path):
    write(tmp_path, [[("A", "M", failure, 24 * n)] for n, failure in enumerate([0, 1, 0, 1], 1)])
    assert ages(read_with_note(tmp_path, "1 drive .*seen again")) == [(24, 48, True)]


def test_repeated_rows_and_files_are_merged(tmp_path, clean):
    (tmp_path / "repeats").mkdir()
    write(tmp_path / "repeats", [[("A", "M", 0, 1)], [("A", "M", 0, 25), ("A", "M", 1, 24), ("A", "M", 0, 24)]])
    assert ages(read_with_note(tmp_path / "repeats", "1 drive .*several rows")) == [(1, 25, True)]
    with zipfile.ZipFile(tmp_path / "again.zip", "w") as archive:
        archive.write(clean / "2016-01-03.csv", "2016-01-03.csv")
    assert ages(read_with_note([clean, tmp_path / "again.zip"], "2 drives .*several rows")) == CLEAN


def test_spellings_of_a_model_are_one_model(tmp_path):
    models = {"A": "WDC  WUH72", "B": "WUH72", "C": "WDC WUH72", "D": "WUH73"}
    write(tmp_path, [[(serial, model, 0, hours) for serial, model in models.items()] for hours in (1, 25)])
    data = read_with_note(tmp_path, "2 drives .*spellings merged", model="wuh72")
    assert data.covariates["model"].tolist() == ["WDC WUH72"] * 3


def test_a_failure_under_a_blank_model_is_not_lost(tmp_path):
    write(tmp_path, [[("A", "M", 0, 1)], [("A", "", 1, 25)]])
    assert ages(read_with_note(tmp_path, "model blank", model="M")) == [(1, 25, True)]


def test_the_files_name_gives_the_date(clean):
    path = clean / "2016-01-03.csv"
    path.write_text(path.read_text().replace("2016-01-03", "1/3/16"))
    assert ages(read_with_note(clean, "2 drives .*the name is used")) == CLEAN


def test_days_without_rows_are_reported(clean):
    (clean / "2016-01-05.csv").write_text(HEADER)
    (clean / "2016-01-06.csv").write_text("")
    note = "6 days of the window without rows, the first being 2016-01-05: 2 with an empty file, 4 with no file"
    assert ages(read_with_note(clean, note, end="2016-01-10")) == CLEAN


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("drives.csv", HEADER, {}, "not a daily Drive Stats file"),
        ("2016-01-05.csv", HEADER + "2016-01-05,A,M,1,2,9\n", {}, "'failure' at .*2016-01-05.csv line 2"),
        ("2016-01-05.csv", HEADER + "2016-01-05,A,M,1,0,old\n", {}, "'smart_9_raw' at .*line 2 is not a number"),
        ("2016-01-05.csv", HEADER + "2016-01-05,A,M", {}, "line 2 .* has 3 where the header has 6"),
        ("2016-01-05.csv", HEADER + "2016-01-05,A,M,1,0,9\n2016-01-06,A,M,1,0,33\n", {}, "must hold one day"),
        ("2016-01-05.csv", "date,model\n", {}, "no column 'serial_number'"),
        ("2016-01-05.csv", "", {"model": "ST4000"}, "'ST4000'. Choose from 'HGST HMS5', 'ST4000DM000'"),
        ("2016-01-05.csv", "", {"start": "2017-01-01"}, "files run from 2016-01-01 to 2016-01-05"),
        ("2016-01-05.csv", "", {"start": "2016-01-05"}, "no row with a serial number"),
        ("2016-01-05.csv", "", {"start": "2016-01-03", "end": "2016-01-02"}, "Swap"),
        ("2016-01-05.csv", "", {"end": "2016"}, "not a day"),
    ],
)
def test_refusals(clean, name, content, options, message):
    (clean / name).write_text(content)
    with pytest.raises(rs.DataError, match=message):
        rs.read_backblaze(clean, **options)


def test_memory_follows_drives_and_not_days(tmp_path):
    write(tmp_path, [[(f"S{drive}", "M", 0, 24 * n + drive) for drive in range(3000)] for n in range(40)])

    def peak(n_days):
        tracemalloc.start()
        try:
            rs.read_backblaze(tmp_path, end=day(n_days - 1))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)
    # Keeping one number for each drive-day would add 840 kB.
    assert peak(40) - peak(5) < 200_000


def test_progress_is_shown_on_a_terminal_only(clean, capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    rs.read_backblaze(clean)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    rs.read_backblaze(clean)
    out, err = capsys.readouterr()
    assert out == "" and "0/4" in err


def run(*arguments):
    return CliRunner().invoke(backblaze, list(map(str, arguments)))


def test_the_command_prints_the_table_and_reports_apart(clean):
    result = run(clean, "--model", "ST4000DM000", "--start", "2016-01-02", "--end", "2016-01-04")
    assert result.stdout.splitlines() == [
        "serial_number,model,first_date,last_date,entry_hours,exit_hours,failed",
        "B,ST4000DM000,2016-01-02,2016-01-03,123,148,1",
        "C,ST4000DM000,2016-01-02,2016-01-04,2,50,0",
    ]
    assert "kept 2 drives (1 failed)" in result.stderr


@pytest.mark.parametrize(("name", "load"), [("out.csv", pd.read_csv), ("out.parquet", pd.read_parquet)])
def test_the_command_writes_a_file(clean, tmp_path, name, load):
    result = run(clean, "--output", tmp_path / name)
    assert (result.exit_code, result.stdout) == (0, "")
    assert ages(rs.read(tmp_path / name, time="exit_hours", entry="entry_hours", failed="failed")) == CLEAN
    assert list(map(str, load(tmp_path / name).iloc[1, :4])) == ["B", "ST4000DM000", "2016-01-01", "2016-01-03"]


def test_a_failed_run_leaves_the_old_output(clean, tmp_path):
    (tmp_path / "out.csv").write_text("old")
    assert isinstance(run(clean, "--model", "none", "--output", tmp_path / "out.csv").exception, rs.DataError)
    assert "ends in .csv or .parquet" in str(run(clean, "--output", tmp_path / "out.xlsx").exception)
    assert (tmp_path / "out.csv").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["days", "out.csv"]


def test_labels_cannot_become_formulas(tmp_path):
    table = pd.read_csv(io.StringIO(run(write(tmp_path, [[("=1+1", "@SUM(A1)", 0, 5)]])).stdout))
    assert table.iloc[0, :2].tolist() == ["'=1+1", "'@SUM(A1)"]


def test_two_real_weeks_agree_with_pandas(real_data):
    path = real_data / "backblaze" / "daily_2013_two_weeks.zip"
    data = read_with_note(path, r"found 21,853 drives \(28 failed\), kept 21,852 drives \(28 failed\)")
    with zipfile.ZipFile(path) as archive:
        columns = ["serial_number", "model", "failure", "smart_9_raw"]
        rows = pd.concat([pd.read_csv(archive.open(name), usecols=columns) for name in sorted(archive.namelist())])
    drives = rows.query("smart_9_raw < 250_000").groupby("serial_number")
    first, last = drives.smart_9_raw.first().to_numpy(), drives.smart_9_raw.last().to_numpy()
    np.testing.assert_array_equal(data.failed, drives.failure.max())
    np.testing.assert_array_equal(data.covariates["model"], drives.model.first())
    np.testing.assert_array_equal(data.entry, first)
    wrapped = last < first
    np.testing.assert_array_equal(data.time[~wrapped], last[~wrapped])
    assert wrapped.sum() == 10
    assert (data.time - data.entry)[wrapped] == pytest.approx(13 * 24, abs=24)
