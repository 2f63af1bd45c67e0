"""Files and frames as R, SAS, Stata, Spark and pandas make them."""

import datetime
import json
import struct
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
from scipy.stats import weibull_min
from support import python, result_of

import relsub_jax as rs
from relsub_jax._data.files import row_storage, stata_sas

D = datetime.datetime
AGES = {"time": "t", "failed": "f"}
DATES = {"start_date": "s", "end_date": "e"}


@pytest.fixture
def write(tmp_path):
    def write(text):
        path = tmp_path / "units.txt"
        path.write_text(text)
        return path

    return write


def rows(source, **options):
    """The ages and flags that `read` gives, once `scan` is seen to count the same units."""
    data, scan = rs.read(source, **options), rs.scan(source, **options)
    assert (scan.n_units, scan.n_failed) == (data.n_units, data.n_failed)
    return data.time.tolist(), data.failed.tolist()


@pytest.mark.parametrize(
    "text",
    [
        '"t" "f"\n"1" 30 1\n"2" 10 0\n"3" 20 1\n',
        '"t";"f"\n"7";30,0;TRUE\n"2";10;FALSE\n"9";20;TRUE\n',
        '"t","f"\n"pump a",30,"failed"\n"pump b",10,"running"\n"pump c",20,"failed"\n',
        "t\tf\n1\t30\t1\n2\t10\t0\n3\t20\t1\n",
        "Pumps\n\n   t f\n1 30 1\n2 10 0\n3 20 1\n",
    ],
)
def test_row_names(write, text):
    assert rows(write(text), **AGES) == ([30, 10, 20], [True, False, True])


def test_row_numbers_as_ages_bring_a_warning(write):
    path = write('"t" "f"\n"1" 30 1\n"2" 10 0\n')
    assert rs.read(path, time=2, failed=3).time.tolist() == [30, 10]
    with pytest.warns(rs.DataWarning, match="row numbers"):
        rs.read(path, time=1, failed=3)


@pytest.mark.parametrize("body", ["12,5,1\n15,3,0\n19,1,1\n", '"12","4","0"\n"15","6","1"\n'])
def test_other_long_rows_are_not_taken_for_row_names(write, body):
    with pytest.raises(rs.DataError, match="add a name at the start of the header"):
        rs.read(write('"t","f"\n' + body), **AGES)
    assert rs.read(write("name,t,f\n" + body), **AGES).n_units == body.count("\n")


def test_a_trailing_delimiter_is_no_sign_of_row_names(write):
    assert rows(write("t,f\n1,1,\n2,0,\n3,1,\n"), **AGES)[0] == [1, 2, 3]


def test_a_point_is_a_missing_value(write):
    data = rs.read(write("a b\n. 5\n5 .\n.5 .A\n"), lower="a", upper="b")
    assert (data.time.tolist(), data.upper.tolist()) == ([0, 5, 0.5], [5, np.inf, np.inf])
    assert rows(write("s,e\n2020-01-01,.\n"), **DATES, as_of="2020-01-03") == ([2], [False])


@pytest.mark.parametrize("row", ['a,"12"34,1', 'a,""34,1', '5" pipe,"12"34,1', '"a,""b""","1," 5,1'])
def test_text_after_a_closing_quote_is_refused(write, row):
    with pytest.raises(rs.DataError, match="line 3 has a quote"):
        rs.read(write(f"note,t,f\nb,7,0\n{row}\nc,5,0\n"), **AGES)


def test_loose_quotes_that_change_no_value_are_read(write):
    assert rows(write('note,t,f\n"big" pump,"7" ,0\n5" pipe,"12",1\nc,5,0\n'), **AGES)[0] == [7, 12, 5]


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(tmp_path, monkeypatch, version):
    monkeypatch.setattr(stata_sas, "_MOST_ROWS", 2)
    frame = pd.DataFrame(
        {
            "s": pd.to_datetime(["2020-01-01"] * 3),
            "e": pd.to_datetime(["2020-01-11", None, "2020-01-05"]),
            "f": [1, 0, 1],
            "lot": [2, 2, 1],
            "site": ["007", "7", "007"],
        }
    )
    path = tmp_path / "units.dta"
    labels = {"f": {0: "alive", 1: "died"}, "lot": {1: "old", 2: "new"}}
    long_strings = {} if version == 114 else {"convert_strl": ["site"]}
    frame.to_stata(path, version=version, convert_dates={"s": "td", "e": "tc"}, value_labels=labels, **long_strings)
    options = DATES | {"failed": "f", "as_of": "2020-01-31"}
    assert rows(path, **options) == ([10, 30, 4], [True, False, True])
    assert rows(path, **options, where={"lot": "new"})[0] == [10, 30]
    covariates = rs.read(path, **options, covariates=["lot", "site"]).covariates
    assert (list(covariates["lot"]), list(covariates["site"])) == (["new", "new", "old"], ["007", "7", "007"])

    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(rs.DataError, match="as a Stata data set"):
        rs.read(path, **options)


def test_statas_labels_outrank_its_numbers(tmp_path):
    path = tmp_path / "units.dta"
    frame = pd.DataFrame({"t": [5, 8], "f": [0, 1]})
    frame.to_stata(path, value_labels={"f": {0: "failed", 1: "running"}})
    assert rows(path, **AGES)[1] == [True, False]
    frame.to_stata(path, value_labels={"f": {0: "died", 1: "alive"}})
    with pytest.raises(rs.DataError, match="--flag-words"):
        rs.read(path, **AGES)
    assert rows(path, **AGES, flag_words="died/alive")[1] == [True, False]
    frame.to_stata(path, value_labels={"t": {8: "unknown"}})
    with pytest.raises(rs.DataError, match=r"row 1 \('unknown'\)"):
        rs.read(path, **AGES)


def test_a_data_set_in_a_folder_is_not_counted_beside_its_export(tmp_path):
    folder = tmp_path / "units"
    folder.mkdir()
    frame = pd.DataFrame({"t": [5, 9], "f": [0, 1]})
    frame.to_stata(folder / "a.dta")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(folder / "a.dta", "a.dta")
    assert rows(folder, **AGES) == rows(tmp_path / "a.zip", **AGES) == ([5, 9], [False, True])
    frame.to_csv(folder / "a.csv")
    with pytest.warns(rs.DataWarning, match=r"Passed over 'a\.dta'"):
        assert rs.read(folder, **AGES).n_units == 2


@pytest.mark.parametrize(("form", "value"), [("DATE9", 21915), ("YYMMDDN", 21915), ("DTDATE", 21915 * 86400)])
def test_sas_counts_dates_from_1960(form, value):
    column = stata_sas._sas_column(pd.Series([value, np.nan]), form, "utf-8")
    assert column.to_pylist() == [D(2020, 1, 1), None]


def test_a_damaged_sas_file_and_deleted_rows_are_refused(real_data, tmp_path):
    content = bytearray((real_data / "casebook/stata_b.sas7bdat").read_bytes())
    path = tmp_path / "units.sas7bdat"
    path.write_bytes(content[:-3000])
    with pytest.raises(rs.DataError, match="Cannot read"):
        rs.read(path, time="lifetime", censored="censored")
    (header_length,) = struct.unpack_from("<I", content, 196)
    content[header_length + 32] |= 0x80
    path.write_bytes(content)
    with pytest.raises(rs.DataError, match="deleted in SAS"):
        rs.read(path, time="lifetime", censored="censored")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("header_a.txt", {"time": "hours", "failed": "status"}),
        ("sas_dot_a.txt", {"lower": "lower", "upper": "upper", "count": "freq"}),
        ("stata_a.dta", {"time": "hours", "failed": "failed", "covariates": ["load"]}),
        ("stata_b.sas7bdat", {"time": "lifetime", "censored": "censored", "count": "quantity"}),
        (
            "years_a.csv",
            {"start_date": "install_year", "end_date": "failure_year", "as_of": "2023-01-01", "unit": "years"},
        ),
    ],
)
def test_casebook(real_data, name, options):
    cases = json.loads((real_data / "casebook/casebook.json").read_text())
    expected = next(case["expected"] for case in cases if case["file"] == name)
    data = rs.read(real_data / "casebook" / name, **options)
    assert (data.n_units, data.n_failed) == (expected["n_units"], expected["n_failed"])

    # The rows are right if they have the reference's log-likelihood at the reference's parameters.
    shape, scale = expected["params"]["shape"], expected["params"]["scale"]
    if "load" in expected["params"]:
        scale = scale * np.exp(expected["params"]["load"] * data.covariates["load"])
    law = weibull_min(shape, scale=scale)
    with np.errstate(divide="ignore"):
        in_interval = np.log(law.sf(data.time) - law.sf(data.upper))
    terms = np.where(data.upper == data.time, law.logpdf(data.time), in_interval)
    assert data.count @ terms == pytest.approx(expected["loglik"], abs=0.01)


@pytest.mark.parametrize(
    "marker",
    ["_delta_log/0.json", "t/_delta_log/0.json", "db/t/metadata/v1.metadata.json", "t/.hoodie/hoodie.properties"],
)
def test_a_versioned_table_in_an_archive_is_refused(tmp_path, marker):
    with zipfile.ZipFile(tmp_path / "table.zip", "w") as archive:
        archive.writestr("t/part-0.csv", "t,f\n1,1\n")
        archive.writestr(marker, "{}")
    with pytest.raises(rs.DataError, match=r"holds a (Delta|Iceberg|Hudi) table.*Unpack it"):
        rs.read(tmp_path / "table.zip", **AGES)


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    ("starts", "days"),
    [
        ([D(2020, 1, 1), 43831], [366, 366]),
        ([datetime.date(2020, 1, 1), 43831], [366, 366]),
        ([datetime.date(2020, 1, 1), D(2020, 1, 1, 12)], [366, 365.5]),
        ([pd.Timestamp("2020-01-01"), "2020-01-02"], [366, 365]),
    ],
)
def test_unlike_objects_keep_their_meanings(starts, days, dtype):
    frame = pd.DataFrame({"s": pd.Series(starts, dtype=object).astype(dtype), "e": [D(2021, 1, 1)] * 2})
    assert rows(frame, **DATES, all_failed=True)[0] == days


def test_a_number_among_durations_is_refused():
    frame = pd.DataFrame({"t": pd.Series([datetime.timedelta(hours=5), 7], dtype=object), "f": [1, 0]})
    with pytest.raises(rs.DataError):
        rs.read(frame, **AGES, unit="hours")
    with pytest.raises(rs.DataError, match="must hold numbers"):
        rs.Lifetimes(np.array([np.timedelta64(5, "ns"), 7.0], dtype=object), failed=[1, 0])


def test_periods_are_the_dates_on_which_they_begin(tmp_path):
    starts, ends = pd.PeriodIndex(["2020-01", "2021-01"], freq="M"), pd.PeriodIndex(["2022-01-01", None], freq="D")
    frame = pd.DataFrame({"s": starts, "e": ends})
    frame.to_parquet(path := tmp_path / "periods.parquet")
    for source in (frame, path, pa.table(frame)):
        assert rows(source, **DATES, as_of="2024-12-31")[0] == [731, 1460]
    # A process in which pandas has not registered its types sees only integers.
    code = f"import sys, relsub_jax as rs; print(rs.read(sys.argv[1], **{DATES}, as_of='2024-12-31').time.tolist())"
    assert result_of(python(code, path)) == [731, 1460]


def test_a_page_that_fails_its_checksum_is_refused(tmp_path):
    path = tmp_path / "damaged.parquet"
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    pq.write_table(pa.table({"t": [1.0, 3.0], "f": [1, 0]}), path, write_page_checksum=True, **plain)
    assert rows(pyarrow.dataset.dataset(path), **AGES)[0] == [1, 3]
    path.write_bytes(path.read_bytes().replace(struct.pack("<d", 3), struct.pack("<d", 6)))
    for source in (path, pyarrow.dataset.dataset(path)):
        with pytest.raises(rs.DataError, match="checksum"):
            rs.read(source, **AGES)


@pytest.mark.parametrize("store_schema", [False, True])
def test_sparks_stand_in_dates_do_not_wrap_around(tmp_path, store_schema):
    path = tmp_path / "spark.parquet"
    table = pa.table({"s": [D(1980, 1, 1)] * 3, "e": [D(2010, 1, 1), D(9000, 1, 1), D(1, 1, 1)]})
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=store_schema)
    options = DATES | {"as_of": "2024-12-31"}
    assert rows(path, **options)[1] == [True, False, False]
    with pytest.raises(rs.DataError, match="coerce_int96_timestamp_unit"):
        rs.read(pyarrow.dataset.dataset(path).filter(pyarrow.dataset.field("s").is_valid()), **options)
    advised = pyarrow.dataset.ParquetFileFormat(coerce_int96_timestamp_unit="us")
    assert rows(pyarrow.dataset.dataset(path, format=advised), **options)[1] == [True, False, False]


@pytest.mark.parametrize(("version", "line"), [(0, "0::/job/step"), (1, "4:memory:/job/step")])
def test_a_containers_free_memory_allows_for_what_is_in_use(tmp_path, monkeypatch, version, line):
    files = row_storage._GROUP_FILES[version]._replace(root=str(tmp_path))
    (tmp_path / "own").write_text(line + "\n")
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/step" / files.limit).write_text("max\n")
    (tmp_path / "job" / files.limit).write_text("1000\n")
    (tmp_path / "job" / files.usage).write_text("900\n")
    prefix = files.statistics_prefix
    (tmp_path / "job/memory.stat").write_text(f"anon 600\n{prefix}inactive_file 200\n{prefix}active_file 100\n")
    monkeypatch.setattr(row_storage, "_GROUP_FILES", [files])
    monkeypatch.setattr(row_storage, "_OWN_GROUPS", str(tmp_path / "own"))
    assert row_storage.available_bytes() == 400
