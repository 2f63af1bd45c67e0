"""Parquet, workbooks, data frames and sets of files."""

import datetime
import inspect
import zipfile

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relsub_jax as rs

UNITS = {"hours": [1250.5, 8000.0, 950.25], "failed": [True, False, False], "site": ["b", "a", "b"]}
COLUMNS = {"time": "hours", "failed": "failed"}
ROWS = [list(UNITS), *zip(*UNITS.values(), strict=True)]


def contents(source, **options):
    data = rs.read(source, **COLUMNS, covariates=["site"], **options)
    return {"hours": data.time.tolist(), "failed": data.failed.tolist(), "site": data.covariates["site"].tolist()}


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "units.xlsx")
        return tmp_path / "units.xlsx"

    return workbook


FRAMES = {
    "pandas": lambda: pd.DataFrame(UNITS, index=[7, 3, 5]),
    "pandas nullable": lambda: pd.DataFrame(UNITS).convert_dtypes().astype({"site": "category"}),
    "pandas mixed": lambda: pd.DataFrame(UNITS | {"hours": [1250.5, "8000", 950.25], "other": [1, "a", {}]}),
    "polars": lambda: pl.DataFrame(UNITS),
    "polars lazy": lambda: pl.LazyFrame(UNITS).cast({"site": pl.Categorical}),
    "pyarrow": lambda: pa.table(UNITS),
    "pyarrow sliced": lambda: pa.concat_tables([pa.table(UNITS).slice(0, 1), pa.table(UNITS).slice(1)]),
    "duckdb": lambda: duckdb.sql(
        "from (values (1250.5, true, 'b'), (8000, false, 'a'), (950.25, false, 'b')) units(hours, failed, site)"
    ),
}


@pytest.mark.parametrize("frame", FRAMES)
def test_frames(frame):
    assert contents(FRAMES[frame]()) == UNITS


def test_a_frames_memory_is_not_shared():
    hours = np.array([1.0, 2.0])
    data = rs.read(pa.table({"hours": hours, "failed": [1, 0]}), **COLUMNS)
    hours[0] = 9
    assert data.time.tolist() == [1, 2]


@pytest.mark.parametrize("column", ["hours", "failed", "site"])
def test_a_null_is_named_by_its_row(tmp_path, column):
    table = pa.table(UNITS | {column: [*UNITS[column][:2], None]})
    pq.write_table(table, tmp_path / "units.parquet", row_group_size=2)
    with pytest.raises(rs.DataError, match=f"'{column}'.*units.parquet row 2"):
        contents(tmp_path / "units.parquet")


def test_durations_need_a_unit_and_numbers_refuse_one(workbook):
    spans = [datetime.timedelta(hours=36), datetime.timedelta(hours=3)]
    for source in (
        pd.DataFrame({"hours": spans, "failed": [1, 0]}),
        duckdb.sql("from (values (interval '1 day 12 hours', 1), (interval 3 hours, 0)) units(hours, failed)"),
        workbook(units=[["hours", "failed"], [spans[0], 1], [spans[1], 0]]),
    ):
        assert rs.read(source, **COLUMNS, unit="days").time.tolist() == [1.5, 0.125]
        with pytest.raises(rs.DataError, match=r"holds durations.*--unit"):
            rs.read(source, **COLUMNS)
    with pytest.raises(rs.DataError, match="numbers keep the unit"):
        rs.read(pa.table(UNITS), **COLUMNS, unit="days")


def test_parquet_is_known_by_its_content(tmp_path):
    pq.write_table(pa.table(UNITS), tmp_path / "export.dat", row_group_size=2)
    assert contents(tmp_path / "export.dat") == UNITS
    (tmp_path / "cut.parquet").write_bytes((tmp_path / "export.dat").read_bytes()[:-20])
    with pytest.raises(rs.DataError, match=r"Cannot read .*cut\.parquet"):
        contents(tmp_path / "cut.parquet")


def test_workbook_with_notes_a_title_and_blank_rows(workbook):
    assert contents(workbook(notes=[["About"]], units=[["Report"], [], *ROWS[:2], [], *ROWS[2:]])) == UNITS


def test_two_sheets_with_the_columns_need_a_choice(workbook):
    path = workbook(old=ROWS[:2], new=ROWS)
    with pytest.raises(rs.DataError, match=r"sheets 'old', 'new'.*--sheet"):
        contents(path)
    assert contents(path, sheet="New") == UNITS


def test_a_workbooks_numbers_are_not_subject_to_the_decimal_mark(workbook):
    path = workbook(units=[["hours", "failed"], [1.234, 1], ["2,5", 0]])
    assert rs.read(path, **COLUMNS).time.tolist() == [1.234, 2.5]


def test_a_workbooks_dates(workbook):
    path = workbook(units=[["a", "b", "failed"], [datetime.date(2020, 3, 4), datetime.datetime(2020, 4, 3, 12), 1]])
    assert rs.read(path, start_date="a", end_date="b", failed="failed").time.tolist() == [30.5]


@pytest.mark.parametrize(
    ("row", "shown"), [([3, "#N/A"], "#N/A"), (["#REF!", "#REF!"], "#REF!"), ([3, "=A3+1"], "a formula with no saved")]
)
def test_a_broken_formula_is_not_taken_for_a_blank(workbook, row, shown):
    with pytest.raises(rs.DataError, match=rf"sheet 'units' row 3 \('{shown}"):
        rs.read(workbook(units=[["lower", "upper"], [1, 2], row]), lower="lower", upper="upper")


def test_calculated_formulas_give_their_results(workbook, tmp_path):
    path = workbook(units=[["lower", "upper"], [1, 222], [3, 444]])
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():
            xml = old.read(name).replace(b"<v>222</v>", b"<f>A2+1</f><v>2</v>")
            new.writestr(name, xml.replace(b't="n"><v>444</v>', b't="str"><f>""</f><v></v>'))
    assert rs.read(tmp_path / "saved.xlsx", lower="lower", upper="upper").upper.tolist() == [2, np.inf]


def test_an_older_workbook_is_refused(tmp_path):
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    with pytest.raises(rs.DataError, match="Save it as plain xlsx"):
        contents(tmp_path / "old.xls")


def test_patterns_folders_and_lists(tmp_path):
    (tmp_path / "a.csv").write_text("site;failed;hours\nb;yes;1250,5\n")
    pq.write_table(pa.table(UNITS).slice(1), tmp_path / "b.parquet")
    (tmp_path / ".DS_Store").write_bytes(b"\0")
    for source in (tmp_path, str(tmp_path / "*"), [tmp_path / "a.csv", str(tmp_path / "b.*")]):
        assert contents(source) == UNITS
    with pytest.raises(rs.DataError, match="named twice"):
        contents([tmp_path, tmp_path / "a.csv"])
    with pytest.raises(rs.DataError, match="No file matches"):
        contents(tmp_path / "*.tsv")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"failed": "failed"}, "exactly one way"),
        ({"time": "hours"}, "exactly one of failed="),
        (COLUMNS | {"censored": "failed"}, "exactly one of failed="),
        (COLUMNS | {"time": [1, 2]}, "takes the name of a column"),
        (COLUMNS | {"where": "site=a"}, "must map columns to values"),
        (COLUMNS | {"entry_date": "2020-01-01"}, "needs start_date="),
        (COLUMNS | {"encoding": "klingon"}, "Unknown encoding"),
        (COLUMNS | {"flag_words": "F"}, "Cannot use the flag words"),
        (COLUMNS | {"all_failed": True}, "exactly one of failed="),
        (COLUMNS | {"as_of": "2020-01-01"}, "is for ages from dates"),
        (COLUMNS | {"layout": "counts"}, "needs a column for censored="),
        (COLUMNS | {"layout": "wide"}, "Unknown layout"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(rs.DataError, match=message):
        rs.read(pa.table(UNITS), **arguments)


def test_every_argument_is_documented_and_shared_with_scan():
    names = list(inspect.signature(rs.read).parameters)
    assert names == list(inspect.signature(rs.scan).parameters)
    documented = [line.split(" : ")[0] for line in inspect.getdoc(rs.read).splitlines() if " : " in line]
    assert set(names) <= set(", ".join(documented).split(", "))


def test_real_drives_agree_with_pandas(real_data):
    path = real_data / "backblaze" / "drives_2013_2016q3.csv"
    expected = pd.read_csv(path).query("model == 'ST4000DM000'")
    data = rs.read(path, time="exit_hours", failed="failed", entry="entry_hours", where={"model": "ST4000DM000"})
    assert (data.n_units, data.n_failed) == (36_302, 1_565)
    np.testing.assert_array_equal([data.time, data.entry], [expected.exit_hours, expected.entry_hours])


def test_real_inspections_agree_with_pandas(real_data):
    path = real_data / "classic" / "heat_exchanger.csv"
    data = rs.read(path, lower="lower", upper="upper", count="count")
    expected = pd.read_csv(path).fillna(np.inf)
    np.testing.assert_array_equal([data.time, data.upper, data.count], expected[["lower", "upper", "count"]].T)
