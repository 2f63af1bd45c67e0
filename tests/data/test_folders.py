"""Folders as tools leave them, partitions, and sources that are queries."""

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import relsub_jax as rs
from relsub_jax._data.files import row_storage

TABLE = pa.table(
    {"t": [1.0, 2.0, 3.0, 4.0], "f": [1, 0, 1, 0], "year": [2020, 2020, 2021, 2021], "site": [*"ab", "a b", "a b"]}
)
COLUMNS = {"time": "t", "failed": "f"}


def put(path, table=TABLE):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path)


def test_what_tools_leave_is_skipped(tmp_path):
    for name in (
        "out.parquet/part-0.parquet",
        "_temporary/0/a.parquet",
        "out.parquet/_tmp/b.parquet",
        ".old/c.parquet",
    ):
        put(tmp_path / name)
    (tmp_path / "out.parquet" / "_SUCCESS").touch()
    for source in ("", "**/*.parquet", "**", "*.parquet", "_temporary", "_temp*/*/*"):
        assert rs.read(str(tmp_path / source), **COLUMNS).n_units == 4


@pytest.mark.parametrize(("mark", "kind"), [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg")])
def test_a_table_with_old_versions_is_refused(tmp_path, mark, kind):
    files = [tmp_path / "table" / "data" / f"{version}.parquet" for version in range(2)]
    for path in (*files, tmp_path / "table" / mark):
        put(path)
    for source in (tmp_path / "table" / "data", str(tmp_path / "**" / "*.parquet"), files):
        with pytest.raises(rs.DataError, match=f"{kind} table.*polars.scan_"):
            rs.scan(source, **COLUMNS)


def test_more_suffixes_are_read_and_other_data_are_named(tmp_path):
    put(tmp_path / "a.parq")
    with pa.CompressedOutputStream(str(tmp_path / "b.csv.zst"), "zstd") as file:
        file.write(b"t,f\n9,1\n")
    for name in ("c.feather", "_d.csv", "plot.png", "README"):
        (tmp_path / name).touch()
    with pytest.warns(rs.DataWarning, match="Passed over '_d.csv', 'c.feather' in"):
        assert rs.read(tmp_path, **COLUMNS).time.tolist() == [1, 2, 3, 4, 9]


def test_a_copy_in_another_format_is_named(tmp_path):
    put(tmp_path / "a.parquet")
    TABLE.to_pandas().to_csv(tmp_path / "a.csv")
    with pytest.warns(rs.DataWarning, match="count twice"):
        rs.read(tmp_path, **COLUMNS)


def test_categories_of_integers_stay_labels_in_parquet(tmp_path):
    frame = TABLE.to_pandas().assign(year=lambda frame: pd.Categorical(frame.year))
    frame.to_parquet(path := tmp_path / "a.parquet")
    for source in (frame, path, ds.dataset(path)):
        assert (
            rs.read(source, **COLUMNS, covariates=["year"]).covariates["year"].tolist() == ["2020"] * 2 + ["2021"] * 2
        )


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_partitions_are_columns_and_skip_whole_files(tmp_path, kind):
    ds.write_dataset(TABLE, tmp_path, format=kind, partitioning=["year", "site"], partitioning_flavor="hive")
    found = rs.read(tmp_path, **COLUMNS, covariates=["year", "site"]).covariates
    assert {name: column.tolist() for name, column in found.items()} == TABLE.select(["year", "site"]).to_pydict()
    assert rs.read(ds.dataset(tmp_path, format=kind, partitioning="hive"), **COLUMNS, where={"year": 2021}).n_units == 2
    next(tmp_path.glob("year=2020/*/*")).write_bytes(b"PAR1 damaged")
    assert rs.scan(tmp_path, **COLUMNS, where={"year": 2021}).n_units == 2
    with pytest.raises(rs.DataError, match="'2020', '2021'"):
        rs.read(tmp_path, **COLUMNS, where={"year": 1999})


@pytest.mark.parametrize("library", ["polars", "duckdb"])
def test_a_query_is_streamed(library):
    """The query would take 160 GB. Its first rows come at once."""
    if library == "duckdb":
        query = duckdb.connect().sql("select range + 1 as t, range % 2 as f from range(10000000000)")
    else:
        query = pl.concat([pl.LazyFrame({"t": range(1, 10**6 + 1), "f": 1})] * 10_000)
    scan = rs.scan(query, **COLUMNS)
    assert next(scan._reader.tables(scan._parts[0], 1000))[0].time[0] == 1


def test_free_memory_is_known_without_linuxs_files(monkeypatch):
    import psutil

    monkeypatch.setattr(row_storage, "_number_in", lambda *_: float("inf"))
    assert 0 < row_storage.available_bytes() <= psutil.virtual_memory().total
