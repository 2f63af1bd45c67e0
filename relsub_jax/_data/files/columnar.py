"""Cut Parquet files and data frames into blocks. Their columns have types, so nothing here is parsed."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from relsub_jax._data.files import arrays
from relsub_jax._data.files.blocks import Block, find_columns
from relsub_jax._data.files.request import SECONDS
from relsub_jax._data.files.sources import File, Frame
from relsub_jax._errors import DataError

_BUFFER_BYTES = 2**20


def _durations(intervals: pa.Array) -> pa.Array:
    """DuckDB's differences of timestamps, which count months, days and nanoseconds apart."""
    fields = np.frombuffer(intervals.buffers()[1], "i4,i4,i8", len(intervals), 16 * intervals.offset)
    seconds = fields["f0"] * SECONDS["months"] + fields["f1"] * SECONDS["days"] + fields["f2"] / 1e9
    return arrays.from_seconds(np.where(arrays.to_numpy(intervals.is_null()), np.nan, seconds))


def _usable(array: pa.Array, name: str, label: str) -> pa.Array:
    """A column in a type for which pyarrow has all the functions that we call."""
    kind = array.type
    if pa.types.is_dictionary(kind):
        values = _usable(array.dictionary, name, label)
        return array if values.type == kind.value_type else pa.DictionaryArray.from_arrays(array.indices, values)
    if isinstance(kind, pa.BaseExtensionType) or pa.types.is_nested(kind):
        raise DataError(f"Column {name!r} of {label} has the type {kind}. Convert it to numbers, text or dates.")
    if pa.types.is_interval(kind):
        return _durations(array)
    if pa.types.is_string_view(kind) or pa.types.is_null(kind) or "binary" in str(kind):
        return array.cast(pa.large_string())
    return array.cast(pa.float32()) if pa.types.is_float16(kind) else array


def _blocks(batches: Iterable[dict[str, pa.Array]], label: str, place: str) -> Iterator[Block]:
    start = 0
    for batch in batches:
        columns = {name: _usable(column, name, label) for name, column in batch.items()}
        n_rows = len(next(iter(columns.values())))
        yield Block(columns, place, range(start, start + n_rows))
        start += n_rows


@contextmanager
def _arrow_errors(label: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError):
            raise
        raise DataError(f"Cannot read {label}: {error}. Check that it is complete, or make it again.") from error


@contextmanager
def open_parquet(file: File) -> Iterator[Any]:
    import pyarrow.parquet

    with _arrow_errors(file.label):
        source = file.path
        if file.member is not None:
            with file.open() as stream:
                source = pa.BufferReader(stream.read())
        # Unbuffered or pre-buffered reads hold whole column chunks, so memory would follow the row groups' size.
        with pyarrow.parquet.ParquetFile(source, buffer_size=_BUFFER_BYTES, pre_buffer=False) as parquet:
            yield parquet


def parquet_blocks(file: File, wanted: Sequence[str], rows: int) -> Iterator[Block]:
    with open_parquet(file) as parquet:
        header = parquet.schema_arrow.names
        names = {name: header[position] for name, position in find_columns(header, wanted, file.label).items()}
        batches = parquet.iter_batches(rows, columns=sorted(set(names.values())))
        columns = ({name: batch[stored] for name, stored in names.items()} for batch in batches)
        yield from _blocks(columns, file.label, f"{file.label} row")


def _pandas_column(series: Any, name: str) -> pa.Array:
    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return arrays.from_cells(series.astype(object).where(series.notna(), None).tolist())
    return _usable(array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array, name, Frame.label)


def _pandas_blocks(frame: Any, wanted: Sequence[str], rows: int) -> Iterator[Block]:
    # Column by column, since pandas' own stream fails on mixed objects even in a column that is not wanted.
    positions = find_columns([str(name) for name in frame.columns], wanted, Frame.label)
    for start in range(0, len(frame), rows):
        piece = frame.iloc[start : start + rows]
        columns = {name: _pandas_column(piece.iloc[:, position], name) for name, position in positions.items()}
        yield Block(columns, "row", range(start, start + len(piece)))


def frame_blocks(part: Frame, wanted: Sequence[str], rows: int) -> Iterator[Block]:
    frame = part.frame
    with _arrow_errors(part.label):
        if hasattr(type(frame), "iloc") and frame.ndim == 2:
            yield from _pandas_blocks(frame, wanted, rows)
            return
        if hasattr(type(frame), "collect_schema"):
            header = frame.collect_schema().names()
            needed = {header[position] for position in find_columns(header, wanted, part.label).values()}
            frame = frame.lazy().select(sorted(needed)).collect()
        with pa.RecordBatchReader.from_stream(frame) as reader:
            positions = find_columns(reader.schema.names, wanted, part.label)
            pieces = (batch.slice(start, rows) for batch in reader for start in range(0, batch.num_rows, rows))
            columns = ({name: piece.column(position) for name, position in positions.items()} for piece in pieces)
            yield from _blocks(columns, part.label, "row")
