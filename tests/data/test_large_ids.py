"""Whole numbers beyond 2**53 stay distinct, though a float would round them together."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import relsub_jax as rs
from relsub_jax._data.table import joined
from relsub_jax._results.group_table import index_of_labels

IDS = [2**55 + k for k in range(3)]


def with_ids(ids, **options):
    return rs.Lifetimes(10.0 * np.arange(1, len(ids) + 1), failed=1, covariates={"id": ids}, **options)


def nullable(ids):
    return pd.Series(ids, dtype="Int64")


def objects(ids):
    return np.array(ids, dtype=object)


@pytest.mark.parametrize("kind", [np.array, list, nullable, objects, pl.Series, pa.array])
@pytest.mark.parametrize("ids", [IDS, [2**53, 2**53 + 1], [-(2**53) - 1, 0]])
def test_large_integers_are_kept_exactly(kind, ids):
    assert with_ids(kind(ids)).covariates["id"].tolist() == ids


def test_a_list_may_need_all_64_bits():
    ids = [1, 2**63 + 1, 2**63 + 2]
    assert with_ids(ids).covariates["id"].tolist() == ids


@pytest.mark.parametrize("ids", [[1, 2**53], np.array([1, 2]), [0.5, 2**55], [1.0, 1e18], [1, 10**30]])
def test_other_numbers_are_floats(ids):
    assert with_ids(ids).covariates["id"].dtype == np.float64


def test_ids_that_no_type_tells_apart_are_refused():
    with pytest.raises(rs.DataError, match="Give them as text"):
        with_ids([10**30, 10**30 + 1])


@pytest.mark.parametrize("kind", [list, nullable, pl.Series, pa.array])
def test_a_missing_id_does_not_round_the_others(kind):
    ids = kind([*IDS, None])
    with pytest.raises(rs.DataError, match=r"'id' is missing \(NaN\) or infinite at row 3 \(nan\)"):
        with_ids(ids)
    with pytest.warns(rs.DataWarning, match="Dropped 1"):
        column = with_ids(ids, drop_invalid=True).covariates["id"]
    assert type(column) is np.ndarray
    assert column.tolist() == IDS


def test_joining_pieces_keeps_them_exact():
    assert joined([np.array([7.0]), np.array(IDS), np.zeros(0)]).tolist() == [7, *IDS]
    assert joined([np.array(IDS), np.array([2**63 + 1], np.uint64)]).tolist() == [*IDS, 2**63 + 1]
    assert joined([np.array([0.5]), np.array(IDS)]).dtype == np.float64


@pytest.mark.parametrize("held_as", [lambda data: data, rs.digest], ids=["memory", "digest"])
def test_each_id_is_a_group(held_as):
    table = rs.fit_groups(held_as(with_ids(IDS * 2)), rs.Exponential(), by="id")
    assert table.index.tolist() == IDS
    assert table["exposure"].tolist() == pytest.approx([10 + 40, 20 + 50, 30 + 60])


def test_digests_of_small_and_large_ids_add_up():
    both = rs.digest(with_ids([7, 7])) + rs.digest(with_ids(IDS * 2))
    table = rs.fit_groups(pickle.loads(pickle.dumps(both)), rs.Exponential(), by="id")
    assert table.index.tolist() == [7, *IDS]


@pytest.mark.parametrize(
    ("others", "ids"),
    [([7], IDS), ([0.5], IDS), ([7], [2**64 - 2, 2**64 - 1]), ([-1], [2**64 - 2, 2**64 - 1])],
    ids=["whole", "fraction", "unsigned", "no common type"],
)
def test_the_index_of_groups_does_not_round_large_ids(others, ids):
    labels = [*map(float, others), *ids]
    assert index_of_labels(labels, "id").tolist() == [*others, *ids]
