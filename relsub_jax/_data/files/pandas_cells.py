"""Convert pandas' columns to Arrow without changing what their cells mean.

pyarrow gives a column of Python objects the type of its first cell, and forces the others into it: after a datetime,
the number 43831 becomes a moment in 1970, and after a date, a datetime loses its time. A column of unlike objects is
therefore read cell by cell, as a sheet is. `columnar` and `stata_sas` use this module.
"""

import datetime
import numbers
from typing import Any

import numpy as np
import pyarrow as pa

from relsub_jax._data.files import arrow
from relsub_jax._runtime.errors import DataError

_KINDS_OF_CELL = (
    (bool, np.bool_),
    (datetime.timedelta, np.timedelta64),
    (numbers.Real,),
    (datetime.datetime,),
    (str, bytes),
)
"""pyarrow may convert together the classes of one kind. The first match counts, since a boolean is a number too."""


def pandas_column(series: Any) -> pa.Array:
    """Convert a series. If no single Arrow type fits its values, it is treated as a column of a sheet."""
    if str(series.dtype).startswith("period"):
        series = series.dt.to_timestamp()
    if _holds_unlike_objects(series):
        return _cell_by_cell(series)
    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return _cell_by_cell(series)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _holds_unlike_objects(series: Any) -> bool:
    """Tell whether a series has objects of several kinds, or datetimes in several time zones."""
    from pandas.api.types import infer_dtype

    values = series.cat.categories if str(series.dtype) == "category" else series
    # Most columns of objects are text, which pandas confirms quickly.
    if values.dtype != object or infer_dtype(values, skipna=True) == "string":
        return False
    cells = values.dropna().tolist()
    kinds = {_kind_of(cell_class) for cell_class in set(map(type, cells))}
    if kinds == {(datetime.datetime,)}:
        return len({str(cell.tzinfo) for cell in cells}) > 1
    return len(kinds) > 1


def _kind_of(cell_class: type) -> tuple[type, ...]:
    """Find the kind to which a class belongs. A class that is not listed is a kind by itself."""
    return next((kind for kind in _KINDS_OF_CELL if issubclass(cell_class, kind)), (cell_class,))


def _cell_by_cell(series: Any) -> pa.Array:
    cells = series.astype(object).where(series.notna(), None)
    return arrow.from_cells(cells.tolist())


def periods_to_dates(ordinals: pa.Array, frequency: str) -> pa.Array:
    """Convert pandas' periods, which Arrow stores as counts since 1970, to the dates on which they begin."""
    import pandas as pd

    try:
        periods = pd.PeriodIndex.from_ordinals(arrow.to_numpy(ordinals, missing=pd.NaT.value), freq=frequency)
        return pa.array(periods.to_timestamp(), from_pandas=True)
    except ValueError as error:
        raise DataError(
            f"Cannot read a column of periods of {frequency!r} as dates: {error}. Save it as dates, with "
            "`.dt.to_timestamp()`."
        ) from error
