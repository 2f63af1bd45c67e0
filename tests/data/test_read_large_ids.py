"""Whole numbers beyond 2**53 keep their exact values when they are read, in covariates and in `where`."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from relsub_jax import DataError, DataWarning, read, scan

SIGNED = [2**53, 2**53 + 1, -(2**53) - 1, 7, 2**63 - 1, 2**63 - 2]
UNSIGNED = [2**53, 2**53 + 1, 0, 7, 2**64 - 1, 2**64 - 2]
ROLES = {"time": "hours", "failed": "failed"}
KINDS = ["csv", "parquet", "arrow", "decimal", "pandas objects"]


def make_source(kind, ids, folder):
    """Make a source in which the row with `ids[i]` has the age i + 1. None stands for a blank id."""
    hours = list(range(1, len(ids) + 1))
    columns = {"hours": hours, "failed": [1] * len(ids)}
    if kind == "csv":
        lines = [f"{age};1;{'' if one is None else one}\n" for age, one in zip(hours, ids, strict=True)]
        (folder / "ids.csv").write_text("hours;failed;id\n" + "".join(lines), encoding="utf-8")
        return folder / "ids.csv"
    if kind == "pandas objects":
        return pd.DataFrame(columns | {"id": pd.Series(ids, dtype=object)})
    if kind == "decimal":
        decimals = [None if one is None else Decimal(one) for one in ids]
        return pa.table(columns | {"id": pa.array(decimals, pa.decimal128(30, 2))})
    is_unsigned = max(one or 0 for one in ids) >= 2**63
    table = pa.table(columns | {"id": pa.array(ids, pa.uint64() if is_unsigned else pa.int64())})
    if kind == "arrow":
        return table
    pq.write_table(table, folder / "ids.parquet")
    return folder / "ids.parquet"


def read_ids(source, **options):
    return read(source, **ROLES, covariates=["id"], **options).covariates["id"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("ids", "dtype"), [(SIGNED, np.int64), (UNSIGNED, np.uint64)])
def test_read_and_scan_keep_ids_exact(kind, ids, dtype, tmp_path):
    source = make_source(kind, ids, tmp_path)
    column = read_ids(source)
    assert column.dtype == dtype
    assert column.tolist() == ids
    batches = scan(source, **ROLES, covariates=["id"])._batches(0, 4)
    assert [one for table, _ in batches for one in table.covariates["id"].tolist()] == ids


@pytest.mark.parametrize("kind", KINDS)
def test_a_blank_id_does_not_round_the_others(kind, tmp_path):
    source = make_source(kind, [None, *SIGNED], tmp_path)
    with pytest.raises(DataError, match="'id'"):
        read_ids(source)
    with pytest.warns(DataWarning):
        assert read_ids(source, drop_invalid=True).tolist() == SIGNED


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("spell", [int, str, np.uint64])
def test_where_matches_ids_exactly(kind, spell, tmp_path):
    source = make_source(kind, [None, *UNSIGNED], tmp_path)
    for age, one in enumerate(UNSIGNED, start=2):
        data = read(source, **ROLES, covariates=["id"], where={"id": spell(one)})
        assert data.time.tolist() == [age]
        assert data.covariates["id"].tolist() == [one]
    with pytest.raises(DataError, match="No row has"):
        scan(source, **ROLES, where={"id": spell(2**64 - 3)}).n_units  # noqa: B018


@pytest.mark.parametrize("written", ["9007199254740993.0", "9,007,199,254,740,993", "9.007.199.254.740.993,00"])
def test_an_id_may_be_written_with_marks(written, tmp_path):
    assert read_ids(make_source("csv", [written, 7, 8], tmp_path)).tolist() == [2**53 + 1, 7, 8]


@pytest.mark.parametrize(
    "cells", [[1, 2, 2**53], [2**53 + 1, 0.5], [f"{2**53 + 1}.5", 1], ["1.5e17", "2e18"], [10**25, 10**26]]
)
def test_other_numbers_stay_floats(cells, tmp_path):
    column = read_ids(make_source("csv", cells, tmp_path))
    assert column.dtype == np.float64
    assert column.tolist() == [float(cell) for cell in cells]


def test_ids_beyond_64_bits_are_not_merged(tmp_path):
    source = make_source("csv", [10**25, 10**25 + 1], tmp_path)
    with pytest.raises(DataError, match="too long to tell apart"):
        read_ids(source)
    assert read(source, **ROLES, where={"id": 10**25 + 1}).time.tolist() == [2]


def test_ids_in_folder_names_are_exact(tmp_path):
    for one in (2**53, 2**53 + 1):
        (tmp_path / f"id={one}").mkdir()
        (tmp_path / f"id={one}" / "units.csv").write_text("hours,failed\n5,1\n")
    assert read_ids(tmp_path).tolist() == [2**53, 2**53 + 1]
    assert read_ids(tmp_path, where={"id": 2**53 + 1}).tolist() == [2**53 + 1]


def test_ids_tell_tests_with_readouts_apart(tmp_path):
    first, second = 2**53, 2**53 + 1
    path = tmp_path / "readouts.csv"
    path.write_text(f"hours,bad,good,id\n10,3,0,{first}\n20,3,5,{first}\n15,3,0,{second}\n30,3,5,{second}\n40,1,0,\n")
    with pytest.warns(DataWarning):
        data = read(
            path, layout="readouts", time="hours", failed="bad", censored="good", covariates=["id"], drop_invalid=True
        )
    assert data.time[data.failed].tolist() == [0, 10, 0, 15]
    assert data.covariates["id"][data.failed].tolist() == [first, first, second, second]
