"""Running units are never lost in silence. Each case is set against its rows, written out by hand."""

import datetime
import json
import shlex
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

import relsub_jax as rs
from relsub_jax._cli.main import relsub
from relsub_jax._sources.opening import open_source

INF = np.inf
BOTH_LISTS = [(5, 5, 1), (7, 7, 1), (8, INF, 1), (9, INF, 1)]
DATED = {"start_date": "sold", "end_date": "back"}
CLAIMS = "sold,back\n" + "".join(f"2020-01-{day:02},2020-01-{day + 5:02}\n" for day in (1, 4, 9, 16, 25))


def rows(data):
    """List each row's lower age, upper age and count."""
    return sorted(zip(data.time.tolist(), data.upper.tolist(), data.count.tolist(), strict=True))


@pytest.fixture(params=["read", "scan"])
def load(request, tmp_path, monkeypatch):
    """Read or scan a source in a fresh folder. Text with a line break is first written to a file."""
    monkeypatch.chdir(tmp_path)

    def load(source, **options):
        if isinstance(source, str) and "\n" in source:
            source = write("units.csv", source)
        if request.param == "read":
            return rs.read(source, **options)
        scan = rs.scan(source, **options)
        opened = open_source(scan, "")
        assert opened.census.units
        return rs.Lifetimes._from_table(opened.table)

    return load


def write(name, text):
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)
    return name


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for row in cells:
            sheet.append(row)
    book.save("units.xlsx")
    return "units.xlsx"


@pytest.mark.parametrize(
    ("failures", "running", "options"),
    [
        ("5\n7\n", "8\n9\n", {"time": 1}),
        ("to failure\n5\n7\n", "so far\n8\n9\n", {"time": "to failure"}),
        ("hours\n5\n7\n", "hours so far\n8\n9\n", {"time": "hours"}),
        ("t\n5\n7\n", "t\n8\n9\n", {"time": "t", "all_failed": True}),
        ("t,state\n5,failed\n7,failed\n", "id,t\na,8\nb,9\n", {"time": "t", "failed": "state"}),
        ("t,c\n5,0\n8,1\n", "t,c\n7,0\n9,1\n", {"time": "t", "censored": "c"}),
        ("t\n5\n7\n", "age,n\n8,1\n9,1\n", {"time": "t", "count": "n"}),
        ("t,cause\n5,seal\n7,gear\n", "t\n8\n9\n", {"time": "t", "covariates": ["cause"]}),
        ("a,b\n5,5\n7,7\n", "a\n8\n9\n", {"lower": "a", "upper": "b"}),
        (
            "sold,back\n2020-01-01,2020-01-06\n2020-01-01,2020-01-08\n",
            "sold\n2020-01-02\n2020-01-01\n",
            DATED | {"as_of": "2020-01-10"},
        ),
    ],
)
def test_a_second_file_of_running_units(load, failures, running, options):
    assert rows(load(failures, running=write("rest.csv", running), **options)) == BOTH_LISTS


def test_an_empty_list_of_running_units_brings_a_warning(load):
    with pytest.warns(rs.DataWarning, match="although running="):
        load("t\n5\n7\n", running=write("rest.csv", "t\n"), time="t")


def test_a_bad_first_cell_under_another_heading_is_not_skipped(load):
    with pytest.raises(rs.DataError, match="must hold numbers"):
        load("t\n5\n7\n", running=write("rest.csv", "age\nabout 8\n9\n10\n"), time="t")


def test_a_second_frame_of_running_units(load):
    data = load(pd.DataFrame({"t": [5, 7]}), running=pd.DataFrame({"age": [8, 9]}), time="t")
    assert rows(data) == BOTH_LISTS


def test_a_column_that_the_running_units_need_is_not_guessed(load):
    with pytest.raises(rs.DataError, match="both lists need this column"):
        load("id,t\n1,5\n", running=write("rest.csv", "id,year\n2,2019\n"), time="t")
    with pytest.raises(rs.DataError, match="both lists need this column"):
        load("t,n\n5,1\n", running=write("rest.csv", "t,qty\n8,20\n"), time="t", count="n")


def test_files_of_failures_and_suspensions_are_not_all_failures(load):
    files = [write("pump_failures.csv", "5\n7\n"), write("pump_suspensions.csv", "8\n9\n")]
    with pytest.raises(rs.DataError, match=r"--running pump_suspensions.csv"):
        load(files, time=1, all_failed=True)
    with pytest.warns(rs.DataWarning, match=r"not read.*--running pump_suspensions.csv"):
        load(files[0], time=1, all_failed=True)
    assert rows(load(files, time=1, all_failed=True, running=files[1])) == BOTH_LISTS


def test_only_a_file_about_the_same_units_is_named(load):
    write("active.csv", "8\n9\n")
    for name in ("onlyfail.csv", "failures.csv"):
        assert load(write(name, "5\n7\n"), time=1, all_failed=True).n_units == 2
    for source, other in [("fans_failed", "fans_still_running"), ("PumpFailures", "PumpInService")]:
        write(f"{other}.csv", "8\n9\n")
        with pytest.warns(rs.DataWarning, match=f"--running {other}.csv"):
            load(write(f"{source}.csv", "5\n7\n"), time=1, all_failed=True)


def test_unused_counts_of_running_units_are_named(load):
    rest = write("rest.csv", "t,qty\n8,12\n9,7\n")
    with pytest.warns(rs.DataWarning, match="rest.csv counts as one unit.*--count qty"):
        load("t\n5\n7\n", running=rest, time="t")
    assert load("t\n5\n7\n", running=rest, time="t", count="qty").n_units == 21
    with pytest.warns(rs.DataWarning, match="--count cars"):
        load("t,f,cars\n1,1,1\n2,1,1\n2,1,1\n4,1,1\n5,1,1\n9,0,40\n9,0,25\n9,0,31\n", time="t", failed="f")


def test_rows_that_where_leaves_out_bring_no_complaint(load, tmp_path):
    text = "a,b,site\n1,2,x\n3,,x\n2,4,y\n5,-1,y\n"
    assert load(text, lower="a", upper="b", where={"site": "x"}).n_units == 2

    book = openpyxl.Workbook()
    for row in [["t", "f", "n", "site"], [5, 1, 2, "x"], [6, 0, 3, "x"], [7, 1, 4, "y"], [8, 0, None, "z"]]:
        book.active.append(row)
    book.active.merge_cells("C4:C5")
    book.save(tmp_path / "merged.xlsx")
    columns = {"time": "t", "failed": "f", "count": "n"}
    assert load(tmp_path / "merged.xlsx", where={"site": "x"}, **columns).n_units == 5
    for site in "yz":
        with pytest.raises(rs.DataError, match="merged"):
            load(tmp_path / "merged.xlsx", where={"site": site}, **columns)


def test_a_second_sheet_is_named_and_can_be_read(load):
    book = workbook(Notes=[["From the pump survey"]], Broken=[["hours"], [5], [7]], Others=[["so far"], [8], [9]])
    with pytest.warns(rs.DataWarning, match=r"Only the sheet 'Broken'.*--running Others"):
        load(book, time="hours", all_failed=True)
    assert rows(load(book, time="hours", all_failed=True, running="others")) == BOTH_LISTS
    with pytest.raises(rs.DataError, match="no file and no sheet"):
        load(book, time="hours", running="Rest")


def test_a_sheet_of_suspensions_is_named_even_if_some_units_run(load):
    book = workbook(Log=[["t", "f"], [5, 1], [7, 0]], Survivors=[["t"], [8], [9]], Prices=[["usd"], [1], [2]])
    with pytest.warns(rs.DataWarning, match="--running Survivors"):
        load(book, time="t", failed="f")
    assert load(book, time="t", failed="f", running="Survivors").n_units == 4


def test_a_dated_list_of_failures_is_truncated_at_its_closing_date(load):
    for options in ({"as_of": "2020-01-31"}, {"all_failed": True}):
        with pytest.warns(rs.DataWarning, match=r"Every listed unit has failed.*--truncated-at"):
            load(CLAIMS, **DATED, **options)
        assert load(CLAIMS, **DATED, **options, truncated_at="2020-01-31").truncated_at.tolist() == [30, 27, 22, 15, 6]
    data = load(CLAIMS, **DATED, truncated_at=datetime.date(2020, 1, 31), unit="hours")
    assert (data.truncated_at[0], data.n_failed) == (720, 5)
    assert load("sold,back,end\n2020-01-01,2020-01-03,2020-01-09\n", **DATED, truncated_at="end").truncated_at[0] == 8
    with pytest.raises(rs.DataError, match=r"after the list was closed at units.csv line 6"):
        load(CLAIMS, **DATED, truncated_at="2020-01-29")


def test_a_closing_date_is_local_to_the_rows(load):
    text = "sold,back\n2020-01-01T00:00+09:00,2020-01-03T00:00+09:00\n"
    assert load(text, **DATED, truncated_at="2020-01-11").truncated_at.tolist() == [10]


def test_a_dated_test_that_ran_to_the_end_is_quiet(load):
    text = "sold,back\n" + "".join(f"2020-01-01,2020-02-{day:02}\n" for day in range(1, 9))
    assert load(text, **DATED, all_failed=True).n_failed == 8


def test_an_upper_age_of_minus_one_is_open(load):
    with pytest.warns(rs.DataWarning, match=r"-1 in column 'b'.*still running"):
        assert rows(load("a,b\n5,5\n8,-1\n7,7\n9,-1\n", lower="a", upper="b", drop_invalid=True)) == BOTH_LISTS


ALL_FAILED = {"time": "t", "all_failed": True}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t\n5\n-1\n7\n8\n", ALL_FAILED),
        ("t\n5\n-999\n7\n8\n", ALL_FAILED),
        ("id,t\na,5\nb,\nc,\nd,\ne,6\nf,7\ng,8\nh,9\n", ALL_FAILED),
        ("t\n5\n>10\n>11\n12+\n6\n7\n8\n9\n", ALL_FAILED),
        ("a,b\n1,2\n3,0\n2,3\n", {"lower": "a", "upper": "b"}),
        ("a,b\n1,2\n3,-99\n2,3\n", {"lower": "a", "upper": "b"}),
        (CLAIMS + "2020-01-02,\n", DATED | {"all_failed": True}),
    ],
)
def test_stand_ins_for_running_units_are_neither_dropped_nor_advised_to_be(load, text, options):
    with pytest.raises(rs.DataError, match="running") as caught:
        load(text, **options)
    assert "drop_invalid" not in str(caught.value)
    with pytest.raises(rs.DataError, match="Will not drop"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        load(text, **options, drop_invalid=True)


def test_no_advice_drops_a_good_share_of_the_running_units(load):
    with pytest.raises(rs.DataError) as caught:
        load("t,f\n1,1\n" + ",0\n" * 3 + "5,0\n" * 7, time="t", failed="f")
    assert "drop_invalid" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t\n50\n9999\n70\n", ALL_FAILED),
        ("t\n9500\n9999\n7000\n9999\n", ALL_FAILED),
        ("t\n9500\n9999\n17000\n9999\n9999\n", ALL_FAILED),
        ("t,f\n50,1\n99999,0\n70,1\n", {"time": "t", "failed": "f"}),
        ("a,b\n0,50\n50,9999\n", {"lower": "a", "upper": "b"}),
    ],
)
def test_a_run_of_nines_brings_a_warning(load, text, options):
    with pytest.warns(rs.DataWarning, match="looks like a code"):
        load(text, **options)


def test_a_true_age_of_999_is_quiet(load):
    load("t,f\n800,1\n999,1\n1200,0\n", time="t", failed="f")
    load("t,f\n800,1\n999,0\n999,0\n", time="t", failed="f")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t,f,k\n1,1,x\n2,1,x\n3,1,\n4,0,\n5,0,\n", {"time": "t", "failed": "f"}),
        ("t,k\n1,x\n2,x\n4,running\n5,running\n", ALL_FAILED),
        ("a,b,k\n1,2,x\n2,3,x\n3,,\n", {"lower": "a", "upper": "b"}),
        ("sold,back,k\n2020-01-01,2020-01-02,x\n2020-01-01,,\n2020-01-02,,\n", DATED | {"as_of": "2020-02-01"}),
        ("t,n,m,k\n1,2,0,x\n2,2,0,x\n2,0,9,\n", {"layout": "readouts", "time": "t", "failed": "n", "censored": "m"}),
    ],
)
def test_a_filter_that_removes_the_survivors_brings_a_warning(load, text, options):
    with pytest.warns(rs.DataWarning, match="by their outcome"):
        load(text, **options, where={"k": "x"})


def test_surpyvals_flag(load):
    text = "x,c\n5,0\n6,-1\n8,1\n7,0\n"
    expected = [(0, 6, 1), (5, 5, 1), (7, 7, 1), (8, INF, 1)]
    with pytest.warns(rs.DataWarning, match="SurPyval"):
        assert rows(load(text, time="x", censored="c")) == expected
    for source in (text, pd.DataFrame({"x": [5, 6, 8, 7], "c": [0, -1, 1, 0]})):
        with pytest.raises(rs.DataError, match="--flag-words 0/1/-1"):
            load(source, time="x", failed="c")
        assert rows(load(source, time="x", failed="c", flag_words="0/1/-1")) == expected
    with pytest.warns(rs.DataWarning, match="--flag-words 0/1/-1"):
        load(text, time="x", failed="c", flag_words="0,-1/1")


def test_minus_one_beside_one_other_flag_is_not_guessed(load):
    text = "x,c\n5,1\n8,-1\n9,-1\n7,1\n"
    with pytest.raises(rs.DataError, match="--flag-words 1/-1"):
        load(text, time="x", censored="c")
    assert rows(load(text, time="x", failed="c", flag_words="1/-1")) == BOTH_LISTS


def test_limits_that_are_all_infinite_are_no_truncation(tmp_path):
    plain = rs.kaplan_meier(rs.Lifetimes([1, 2, 3], failed=[1, 1, 0]))
    assert rs.kaplan_meier(rs.Lifetimes([1, 2, 3], failed=[1, 1, 0], truncated_at=[INF] * 3)).equals(plain)
    columns = {"time": "t", "failed": "f", "truncated_at": "limit"}
    write(tmp_path / "a.csv", "t,f,limit\n1,1,inf\n2,1,\n")
    write(tmp_path / "b.csv", "t,f,limit\n3,0,\n")
    for load in (rs.read, rs.scan):
        assert rs.kaplan_meier(load(tmp_path, **columns)).equals(plain)
    write(tmp_path / "c.csv", "t,f,limit\n4,1,9\n")
    for load in (rs.read, rs.scan):
        with pytest.raises(rs.DataError, match="Right-truncated"):
            rs.kaplan_meier(load(tmp_path, **columns))


CASEBOOK = [
    ("two_sheets_a.xlsx", "--sheet Failures --running Suspensions", 0),
    ("two_sheets_a.xlsx", "--time 'Hours to failure' --all-failed --running Suspensions", 0),
    ("two_files_a_failures.csv", "--running two_files_a_suspensions.csv", 0),
    ("failures_only_a.csv", "--start-date sold --end-date returned --truncated-at 2025-06-30", 0),
    ("minus_one_a.csv", "--lower left --upper right --count qty", 1),
    ("left_flag_a.csv", "--time x --censored c", 1),
    ("left_flag_a.csv", "--time x --failed c --flag-words 0/1/-1", 0),
    ("nevada_warranty_a.csv", "--layout nevada --count Shipped", 1),
    ("nevada_interval_a.csv", "--layout nevada --count Sold --returns within", 0),
    ("nevada_shape_a.csv", "--layout nevada --count Ship", 0),
    ("nevada_shape_a.csv", "--layout nevada --count Ship --returns within", 0),
    ("nevada_shape_b.xlsx", "--layout nevada --count Units", 0),
    ("nevada_shape_b.xlsx", "--layout nevada --count Units --returns within", 0),
    ("entering_b.csv", "--layout readouts --time Hours --failed Failed --censored Survivors", 1),
    ("entering_b.csv", "--layout readouts --time Hours --failed Failed --count Survivors", 0),
]


@pytest.mark.parametrize(("file", "flags", "n_warnings"), CASEBOOK)
def test_the_casebook(real_data, monkeypatch, file, flags, n_warnings):
    monkeypatch.chdir(real_data / "casebook")
    with open("casebook.json", encoding="utf-8") as casebook:
        (expected,) = (case["expected"] for case in json.load(casebook) if case["file"] == file)
    if "within" in flags:
        expected = expected.get("as_intervals", expected)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        result = CliRunner().invoke(relsub, ["fit", file, *shlex.split(flags), "--json"], catch_exceptions=False)
    found = json.loads(result.stdout)
    assert len(notes) == n_warnings
    assert found["loglik"] == pytest.approx(expected["loglik"], rel=1e-5)
    assert found["params"] == pytest.approx(expected["params"], rel=1e-3)
