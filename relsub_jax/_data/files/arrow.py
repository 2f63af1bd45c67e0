"""Move columns between Arrow and NumPy through their buffers.

pyarrow's own `array`, `scalar` and `to_numpy` import pandas, which takes longer than reading most files. So does any
compute function that is given a Python value as an operand.
"""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relsub_jax._data.words import tidy

_HALF_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 0x20}


def _bits(array: pa.Array, buffer: int) -> np.ndarray:
    skipped, offset = divmod(array.offset, 8)
    packed = np.frombuffer(array.buffers()[buffer], np.uint8, offset=skipped)
    return np.unpackbits(packed, count=offset + len(array), bitorder="little")[offset:].view(bool)


def to_numpy(array: pa.Array, missing: float = np.nan) -> np.ndarray:
    """A column of numbers or booleans, with `missing` for each null. Numbers without nulls are not copied."""
    if pa.types.is_boolean(array.type):
        values = _bits(array, 1) if len(array) else np.zeros(0, bool)
    else:
        kind = "f" if pa.types.is_floating(array.type) else "u" if pa.types.is_unsigned_integer(array.type) else "i"
        dtype = np.dtype(f"{kind}{array.type.byte_width}")
        values = np.frombuffer(array.buffers()[1] or b"", dtype, len(array), array.offset * dtype.itemsize)
    return np.where(_bits(array, 0), values, missing) if array.null_count else values


def from_numpy(values: np.ndarray) -> pa.Array:
    data = np.packbits(values, bitorder="little") if values.dtype == bool else np.ascontiguousarray(values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(data)])


def from_strings(strings: Sequence[str]) -> pa.Array:
    encoded = [string.encode(errors="replace") for string in strings]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.large_string(), len(encoded), buffers)


def from_seconds(seconds: np.ndarray) -> pa.Array:
    """A column of durations, to the microsecond, with a null for each NaN."""
    known = ~np.isnan(seconds)
    ticks = from_numpy(np.rint(np.where(known, seconds, 0) * 1e6).astype(np.int64))
    return pa.Array.from_buffers(pa.duration("us"), len(seconds), [from_numpy(known).buffers()[1], ticks.buffers()[1]])


def cell_text(cell: Any) -> str:
    """A Python value as a person would type it."""
    if isinstance(cell, float):
        return "" if cell != cell else repr(float(cell)).removesuffix(".0")
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, bool | np.bool_):
        return str(cell).lower()
    return "" if cell is None else cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def from_cells(cells: Sequence[Any]) -> pa.Array:
    """A column of mixed Python values, as each cell's text and, where it holds a true number, that number.

    The numbers are kept apart so that the decimal mark of the text cells is never applied to them.
    """
    numbers = [cell if isinstance(cell, int | float) and not isinstance(cell, bool) else np.nan for cell in cells]
    fields = [from_strings([cell_text(cell) for cell in cells]), from_numpy(np.array(numbers, dtype=float))]
    return pa.StructArray.from_arrays(fields, ["text", "number"])


def is_text(array: pa.Array) -> bool:
    return pa.types.is_string(array.type) or pa.types.is_large_string(array.type)


def plain(array: pa.Array) -> pa.Array:
    """A column without its dictionary."""
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Whether each cell is wholly of this pattern, in any letter case."""
    return to_numpy(pc.match_substring_regex(text, f"^(?:{pattern})$", ignore_case=True), False)


def repeated(cell: str, length: int) -> pa.Array:
    """A column of one cell, whose type is left open as in a workbook."""
    return from_cells([cell]).take(from_numpy(np.zeros(length, np.int32)))


def half_width(cell: str) -> str:
    """With plain digits and signs in place of the full-width ones of East Asian text. NFKC would make 10³ into 103."""
    return cell.translate(_HALF_WIDTH)


def distinct(array: pa.Array) -> tuple[np.ndarray, list[str]]:
    """A column of any type as ``labels[codes]``. A missing cell has the label "", and labels may repeat."""
    if pa.types.is_struct(array.type):
        array = array.field("text")
    if not pa.types.is_dictionary(array.type):
        array = array.dictionary_encode()
    values = array.dictionary
    if pa.types.is_float32(values.type) or pa.types.is_temporal(values.type):
        # As Python values, these would gain false digits or need pandas.
        values = pc.replace_substring_regex(values.cast(pa.string()), r"^nan$|( 00:00:00)?(\.0+)?$", "")
    labels = [tidy(cell_text(value)) for value in values.to_pylist()]
    return to_numpy(array.indices.cast(pa.int32()), len(labels)), [*labels, ""]
