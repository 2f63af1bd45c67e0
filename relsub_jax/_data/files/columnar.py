"""Cut Parquet files and data frames into blocks. Their columns have types, so nothing here is parsed."""

import base64
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pyarrow as pa

from relsub_jax._data.files import arrow
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.header import WantedColumns, find_columns
from relsub_jax._data.files.parts import File, Frame
from relsub_jax._data.files.request import SECONDS
from relsub_jax._runtime.errors import DataError

_BUFFER_BYTES = 2**20


def _durations(intervals: pa.Array) -> pa.Array:
    """DuckDB's differences of timestamps, which count months, days and nanoseconds apart."""
    fields = np.frombuffer(intervals.buffers()[1], "i4,i4,i8", len(intervals), 16 * intervals.offset)
    seconds = fields["f0"] * SECONDS["months"] + fields["f1"] * SECONDS["days"] + fields["f2"] / 1e9
    return arrow.from_seconds(np.where(arrow.to_numpy(intervals.is_null()), np.nan, seconds))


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


def _blocks(batches: Iterable[dict[str, pa.Array]], label: str, place: str, header: Sequence[str]) -> Iterator[Block]:
    start = 0
    for batch in batches:
        columns = {name: _usable(column, name, label) for name, column in batch.items()}
        n_rows = len(next(iter(columns.values())))
        yield Block(columns, place, range(start, start + n_rows), header=header)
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


def _declared_labels(metadata: Mapping[bytes, bytes]) -> set[str]:
    """The columns that were saved as categories. Parquet itself keeps that type only for text."""
    labels = set[str]()
    with suppress(KeyError, TypeError, ValueError):
        columns = json.loads(metadata[b"pandas"])["columns"]
        labels |= {
            column["field_name"] or column["name"] for column in columns if column["pandas_type"] == "categorical"
        }
    with suppress(KeyError, ValueError, OSError):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[b"ARROW:schema"])))
        labels |= {field.name for field in schema if pa.types.is_dictionary(field.type)}
    return labels


def _named(batch: pa.RecordBatch, names: Mapping[str, str], labels: set[str]) -> dict[str, pa.Array]:
    return {
        name: batch[stored].dictionary_encode() if stored in labels else batch[stored] for name, stored in names.items()
    }


def parquet_blocks(file: File, wanted: WantedColumns, rows: int) -> Iterator[Block]:
    with open_parquet(file) as parquet:
        header = parquet.schema_arrow.names
        names = {name: header[position] for name, position in find_columns(header, wanted, file.label).items()}
        batches = parquet.iter_batches(rows, columns=sorted(set(names.values())))
        labels = _declared_labels(parquet.metadata.metadata or {})
        columns = (_named(batch, names, labels) for batch in batches)
        yield from _blocks(columns, file.label, f"{file.label} row", header)


def _pandas_column(series: Any, name: str) -> pa.Array:
    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return arrow.from_cells(series.astype(object).where(series.notna(), None).tolist())
    return _usable(array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array, name, Frame.label)


def _pandas_blocks(frame: Any, wanted: WantedColumns, rows: int) -> Iterator[Block]:
    # Column by column, since pandas' own stream fails on mixed objects even in a column that is not wanted.
    positions = find_columns(header := [str(name) for name in frame.columns], wanted, Frame.label)
    for start in range(0, len(frame), rows):
        piece = frame.iloc[start : start + rows]
        columns = {name: _pandas_column(piece.iloc[:, position], name) for name, position in positions.items()}
        yield Block(columns, "row", range(start, start + len(piece)), header=header)


def _lazy_batches(
    frame: Any, wanted: WantedColumns, rows: int
) -> tuple[list[str], dict[str, str], Iterable[pa.RecordBatch]]:
    """For polars, DuckDB and pyarrow's datasets: the columns, those that are wanted, and a stream of only those."""
    is_polars, is_dataset = hasattr(frame, "collect_schema"), hasattr(frame, "scanner")
    header = frame.collect_schema().names() if is_polars else frame.schema.names if is_dataset else frame.columns
    names = {name: header[position] for name, position in find_columns(header, wanted, Frame.label).items()}
    needed = sorted(set(names.values()))
    if is_dataset:
        return header, names, frame.to_batches(columns=needed, batch_size=rows, batch_readahead=1, fragment_readahead=1)
    if not is_polars:
        query = frame.project(", ".join('"' + name.replace('"', '""') + '"' for name in needed))
        return header, names, (getattr(query, "to_arrow_reader", None) or query.fetch_arrow_reader)(rows)
    query = frame.lazy().select(needed)
    pieces = query.collect_batches(chunk_size=rows) if hasattr(query, "collect_batches") else [query.collect()]
    return header, names, (batch for piece in pieces for batch in pa.RecordBatchReader.from_stream(piece))


def _cut(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    return (batch.slice(start, rows) for batch in batches for start in range(0, batch.num_rows, rows))


def frame_blocks(part: Frame, wanted: WantedColumns, rows: int) -> Iterator[Block]:
    frame, kind = part.frame, type(part.frame)
    with _arrow_errors(part.label):
        if hasattr(kind, "iloc") and frame.ndim == 2:
            yield from _pandas_blocks(frame, wanted, rows)
        elif any(hasattr(kind, method) for method in ("collect_schema", "scanner", "project")):
            header, names, batches = _lazy_batches(frame, wanted, rows)
            labels = _declared_labels(frame.schema.metadata or {}) if hasattr(kind, "scanner") else set()
            yield from _blocks(
                (_named(batch, names, labels) for batch in _cut(batches, rows)), part.label, "row", header
            )
        else:
            with pa.RecordBatchReader.from_stream(frame) as reader:
                positions = find_columns(reader.schema.names, wanted, part.label).items()
                columns = (
                    {name: piece.column(position) for name, position in positions} for piece in _cut(reader, rows)
                )
                yield from _blocks(columns, part.label, "row", reader.schema.names)
