import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import relsub_jax as rs

GOOD = {"time": [5.0, 8.0, 9.0], "failed": [1, 0, 1], "entry": [0.0, 2.0, 3.0], "count": [1, 40, 2]}
FAULTS = [
    ("time", np.nan, r"`time` is missing \(NaN\) or infinite at row 2"),
    ("time", None, r"`time` is missing \(NaN\) or infinite at row 2"),
    ("time", np.inf, r"`time` is missing \(NaN\) or infinite at row 2 \(inf\)"),
    ("time", -1.0, r"`time` is negative at row 2 \(-1\)"),
    ("time", 2.5, r"`time` is below `entry` at row 2 \(2.5\)"),
    ("entry", np.nan, r"`entry` is missing \(NaN\) or infinite at row 2"),
    ("entry", -3.0, r"`entry` is negative at row 2"),
    ("failed", 2, r"`failed` is neither 0 nor 1 at row 2 \(2\)"),
    ("failed", 0.5, r"`failed` is neither 0 nor 1 at row 2"),
    ("failed", np.nan, r"`failed` is neither 0 nor 1 at row 2"),
    ("count", -2, r"`count` is negative at row 2"),
    ("count", 1.5, r"`count` is not a whole number at row 2"),
    ("count", np.inf, r"`count` is missing \(NaN\) or infinite at row 2"),
]


def spoiled(column, value):
    """The good rows, with a bad copy of the last before it."""
    return {name: [*good[:2], value if name == column else good[2], good[2]] for name, good in GOOD.items()}


def test_columns_keep_their_order_and_totals_include_counts():
    data = rs.Lifetimes(**GOOD)
    assert {name: getattr(data, name).tolist() for name in GOOD} == GOOD
    assert (len(data), data.n_units, data.n_failed) == (3, 43, 3)
    assert data.censoring_rate == pytest.approx(40 / 43)


def test_defaults_are_one_unit_seen_from_new():
    data = rs.Lifetimes([1, 2], censored=[True, False])
    assert (data.failed.tolist(), data.entry.tolist(), data.count.tolist()) == ([False, True], [0, 0], [1, 1])


@pytest.mark.parametrize("kind", [np.array, tuple, pd.Series, pl.Series, pa.array])
def test_any_kind_of_column(kind):
    data = rs.Lifetimes(**{name: kind(values) for name, values in GOOD.items()})
    assert {name: getattr(data, name).tolist() for name in GOOD} == GOOD


@pytest.mark.parametrize(("column", "value", "message"), FAULTS)
def test_a_bad_value_is_named_with_a_remedy(column, value, message):
    with pytest.raises(rs.DataError, match=f"{message}.*drop_invalid=True"):
        rs.Lifetimes(**spoiled(column, value))


@pytest.mark.parametrize(("column", "value"), [fault[:2] for fault in FAULTS])
def test_a_bad_value_can_be_dropped(column, value):
    with pytest.warns(rs.DataWarning, match="Dropped 1 invalid of 4 rows"):
        data = rs.Lifetimes(**spoiled(column, value), drop_invalid=True)
    assert (data.time.tolist(), data.count.tolist(), data.n_dropped) == ([5, 8, 9], [1, 40, 2], 1)


def test_only_the_first_bad_rows_are_listed():
    with pytest.raises(rs.DataError, match=r"row 4 \(-1\) and 995 more"):
        rs.Lifetimes(np.full(1000, -1), failed=np.zeros(1000))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": [0, 1], "failed": [1, 0]}, "failure at age 0.*row 0"),
        ({"time": [1, 2], "failed": [1, 0, 0]}, "`failed` has 3 rows and `time` has 2"),
        ({"time": [], "failed": []}, "no rows"),
        ({"time": [1]}, "exactly one"),
        ({"time": [1], "failed": [1], "censored": [0]}, "exactly one"),
        ({"time": [1, "soon"], "failed": [1, 0]}, r"row 1 \('soon'\)"),
        ({"time": [[1, 2]], "failed": [1]}, "not one column"),
        ({"time": np.array([1], "timedelta64[h]"), "failed": [1]}, "dates or durations"),
        ({"time": np.ma.array([1, 2], mask=[0, 1]), "failed": [1, 0]}, "missing.*row 1"),
        ({"time": [1], "failed": [1], "count": [0]}, "Every count is 0"),
        ({"time": [-1], "failed": [1], "drop_invalid": True}, "All 1 rows are invalid"),
        ({"time": [1, 2], "failed": [1, 0], "covariates": {"site": ["a", None]}}, "'site' has no label at row 1"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(rs.DataError, match=message):
        rs.Lifetimes(**arguments)


def test_a_running_unit_without_exposure_is_accepted():
    assert rs.Lifetimes([0, 4, 5], failed=[0, 0, 1], entry=[0, 4, 0]).n_units == 3


def test_the_callers_arrays_are_neither_changed_nor_shared():
    time, censored = np.array([1.0, -2.0, 3.0]), np.array([True, False, False])
    with pytest.warns(rs.DataWarning):
        rs.Lifetimes(time, censored=censored, drop_invalid=True)
    assert (time.tolist(), censored.tolist()) == ([1, -2, 3], [True, False, False])
    time[1] = 2
    data = rs.Lifetimes(time, failed=censored)
    time[:], censored[:] = 7, False
    assert (data.time.tolist(), data.n_failed) == ([1, 2, 3], 1)
    with pytest.raises(ValueError, match="read-only"):
        data.time[0] = 9


def test_intervals():
    data = rs.Lifetimes.from_intervals([None, 2, 3, 4, 5], [2, 3, 3, None, np.inf], entry=[1, 0, 0, 0, 0])
    assert data.time.tolist() == [1, 2, 3, 4, 5]
    assert data.upper.tolist() == [2, 3, 3, np.inf, np.inf]
    assert data.failed.tolist() == [True, True, True, False, False]
    with pytest.raises(rs.DataError, match="`upper` is below `lower` at row 0"):
        rs.Lifetimes.from_intervals([2], [1])


def test_many_long_covariates_keep_their_order_and_name_their_first_fault():
    n = 300_000
    columns = {f"x{j}": np.full(n, float(j)) for j in range(16)}
    data = rs.Lifetimes(np.ones(n), failed=False, covariates=columns)
    assert [(name, column[-1]) for name, column in data.covariates.items()] == [(f"x{j}", j) for j in range(16)]
    columns["x11"][5], columns["x12"][3] = np.nan, np.inf
    with pytest.raises(rs.DataError, match=r"'x11' is missing .* at row 5"):
        rs.Lifetimes(np.ones(n), failed=False, covariates=columns)
