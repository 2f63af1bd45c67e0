"""Turn what users pass (arrays, lists, series) into private NumPy columns, and name bad rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from relsub_jax._data import words
from relsub_jax._runtime.errors import DataError
from relsub_jax._runtime.threads import spread

LARGEST_EXACT = 2**53
"""A float64 holds every whole number up to this size. Beyond it, different ids can round to the same float."""

_ROWS_SHOWN = 5
_MANY_CELLS = 2**22

T = TypeVar("T")


@dataclass(frozen=True)
class Origin:
    """Where columns came from, so that a message can use the user's own names and line numbers."""

    names: Mapping[str, str] = field(default_factory=dict)
    """The user's column for each role (``"time"``, ``"entry"``, ...)."""
    locate: Callable[[int], str] = "row {}".format
    """The place of a row, given its position in the columns."""
    can_drop: bool = True
    """Whether the call has the argument `drop_invalid`."""

    def name(self, role: str) -> str:
        return f"column {self.names[role]!r}" if role in self.names else f"`{role}`"

    def list_rows(self, bad: np.ndarray, values: np.ndarray) -> str:
        rows = np.flatnonzero(bad)
        shown = [f"{self.locate(int(row))} ({_show(values[row])})" for row in rows[:_ROWS_SHOWN]]
        more = f" and {len(rows) - _ROWS_SHOWN:,} more" if len(rows) > _ROWS_SHOWN else ""
        return ", ".join(shown) + more


class Categorical(NamedTuple):
    """A column of labels: ``levels[codes]``, with the levels sorted and -1 for a missing label."""

    codes: np.ndarray
    levels: tuple[str, ...]

    def labels(self) -> np.ndarray:
        return np.array(self.levels, dtype=object)[self.codes]


def aligned_empty(length: int, dtype: Any) -> np.ndarray:
    """An array that starts on a 64-byte boundary, which XLA on a CPU can read without copying."""
    size = length * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype)


def aligned_copy(array: np.ndarray, dtype: Any) -> np.ndarray:
    copy = aligned_empty(array.size, dtype).reshape(array.shape)
    np.copyto(copy, array, casting="unsafe")
    return copy


def each_column(function: Callable[[str, Any], T], columns: Mapping[str, Any], n_rows: int) -> dict[str, T]:
    """A function of each name and column. Many long columns are shared among threads."""
    if n_rows * len(columns) < _MANY_CELLS:
        return {name: function(name, column) for name, column in columns.items()}
    return dict(zip(columns, spread(lambda name: function(name, columns[name]), list(columns)), strict=True))


def _show(value: Any) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    return f"{value:.15g}" if isinstance(value, float) else repr(value)


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def _as_array(values: Any, name: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    try:
        array = np.asarray(values)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(f"{name} is traced by JAX, so it cannot be checked. Use fit_arrays here.") from None
    except ValueError as error:
        raise DataError(f"{name} is not one column of values. Pass a flat list, array or series.") from error
    if array.ndim > 1:
        raise DataError(f"{name} has shape {array.shape}, not one column. Pass a flat list, array or series.")
    if array.dtype.kind in "mM":
        raise DataError(
            f"{name} holds dates or durations, not numbers. Convert it to one unit, "
            "such as `durations / np.timedelta64(1, 'h')`, or let `read` work out ages from dates."
        )
    return array


def _parse_numbers(array: np.ndarray, name: str, origin: Origin) -> np.ndarray:
    """Read an array of Python objects or text cell by cell, to name the cells that are not numbers."""
    cells = np.atleast_1d(array).astype(object)
    numbers, bad = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    for row, cell in enumerate(cells):
        try:
            numbers[row] = np.nan if _is_missing(cell) else float(cell)
        except (TypeError, ValueError):
            bad[row] = True
    if bad.any():
        raise DataError(f"{name} must hold numbers, but does not at {origin.list_rows(bad, cells)}. Correct these.")
    return numbers.reshape(array.shape)


def as_numbers(values: Any, name: str, origin: Origin) -> np.ndarray:
    """Copy a column to float64, with NaN for a missing value. A scalar stays a scalar."""
    return aligned_copy(as_numeric(values, name, origin), np.float64)


def as_numeric(values: Any, name: str, origin: Origin) -> np.ndarray:
    """A column of any type of number, which may still be the user's own array."""
    array = _as_array(values, name)
    return array if array.dtype.kind in "biuf" else _parse_numbers(array, name, origin)


def as_flags(values: Any, role: str, origin: Origin) -> np.ndarray:
    """A column of flags as it is if boolean or integer, and otherwise as numbers; to be checked for 0 and 1."""
    array, name = _as_array(values, origin.name(role)), getattr(values, "name", None)
    is_text = array.dtype.kind in "UST" or (array.dtype.kind == "O" and any(isinstance(v, str) for v in array.flat))
    flags, vocabulary = _flags_in_words(array, role) if is_text else (array, "answers")
    if isinstance(name, str) and vocabulary != "states":
        words.warn_if_backwards(role, name)
    return flags if flags.dtype.kind in "biu" else as_numbers(flags, f"{origin.name(role)}, a flag of 0 or 1,", origin)


def _flags_in_words(array: np.ndarray, role: str) -> tuple[np.ndarray, str]:
    """In the vocabulary that has most of the cells, with NaN for the others."""
    cells, codes, n_cells = np.unique(array.astype(str), return_inverse=True, return_counts=True)
    found = [words.flag_word(cell) for cell in cells]
    readings = {
        name: np.array([meanings.get(word, np.nan) for word in found], float)
        for name, meanings in words.vocabularies(role).items()
    }
    known = {name: n_cells @ ~np.isnan(reading) for name, reading in readings.items()}
    best, *rivals = sorted((name for name in known if known[name] == max(known.values())), key="states".__ne__)
    if any(not np.array_equal(readings[best], readings[name], equal_nan=True) for name in rivals):
        raise DataError(
            f"The words {cells[:5].tolist()} in `{role}` can be read in two ways, since F may be failed or false. "
            "Give flags of 0 and 1, as in failed=(status == 'F') if F is failed."
        )
    return readings[best][codes].reshape(array.shape), best


def as_covariate(values: Any, name: str, origin: Origin) -> np.ndarray | Categorical:
    """Text and a data frame's categorical type are labels. All else is numbers, which may be the user's own array."""
    if isinstance(values, Categorical):
        return values
    declared = str(getattr(values, "dtype", getattr(values, "type", ""))).lower()
    array = _as_array(values, name)
    if array.ndim == 0:
        raise DataError(f"{name} is a single value. Give one value for each row.")
    is_text = array.dtype.kind in "USTO" and (array.dtype.kind != "O" or any(isinstance(v, str) for v in array))
    if is_text or declared.startswith(("categor", "enum", "dictionary")):
        # NumPy spells the NaN in a list of labels "nan", so a list is encoded from its own elements.
        return _encode(np.array(values, dtype=object) if isinstance(values, list | tuple) else array)
    numbers = as_numeric(array, name, origin)
    may_be_rounded = numbers.dtype.kind == "f" and not declared.startswith(("float", "double", "halffloat"))
    if may_be_rounded and (np.abs(numbers) >= LARGEST_EXACT).any():
        return _without_rounding(values, numbers, name)
    return numbers


def _without_rounding(values: Any, floats: np.ndarray, name: str) -> np.ndarray:
    """Read large integers again from the user's column, since NumPy turned them into `floats`.

    NumPy does that to a column with a missing value, and to a list with integers on both sides of 2**63. Missing
    values are masked in the result. A column that is not one of large integers comes back as `floats`.
    """
    cells = _python_cells(values)
    present = np.isfinite(floats)
    numbers = [cell for cell, is_present in zip(cells, present, strict=True) if is_present]
    if not are_large_integers(numbers):
        return floats
    exact = exact_array(numbers)
    if exact.dtype.kind == "f":
        if len(np.unique(exact)) < len(set(numbers)):
            raise DataError(f"{name} has whole numbers that are too long to tell apart in 64 bits. Give them as text.")
        return floats
    if present.all():
        return exact
    integers = np.zeros(len(floats), exact.dtype)
    integers[present] = exact
    return np.ma.MaskedArray(integers, mask=~present)


def _python_cells(values: Any) -> list[Any]:
    """List the cells of an Arrow, pandas, polars or NumPy column, or of a sequence, as Python objects."""
    for method in ("to_pylist", "to_list", "tolist"):
        if hasattr(values, method):
            values = getattr(values, method)()
            break
    return [cell.item() if isinstance(cell, np.generic) else cell for cell in values]


def are_large_integers(numbers: Sequence[Any]) -> bool:
    """Tell whether these finite Python numbers are all whole, and include an integer beyond `LARGEST_EXACT`."""
    has_large = any(not isinstance(number, float) and abs(int(number)) > LARGEST_EXACT for number in numbers)
    return has_large and all(number == int(number) for number in numbers)


def exact_array(numbers: Sequence[Any]) -> np.ndarray:
    """Make an array of finite Python numbers: of integers if they `are_large_integers` that fit, or else of floats."""
    if are_large_integers(numbers):
        integers = [int(number) for number in numbers]
        dtype = integer_type(min(integers), max(integers))
        if dtype is not None:
            return np.array(integers, dtype)
    return np.array(numbers, float)


def integer_type(least: int, greatest: int) -> type[np.integer] | None:
    """Choose int64 or uint64 to hold a range of whole numbers. Returns None if neither does."""
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= least and greatest <= np.iinfo(dtype).max:
            return dtype
    return None


def holds_large_integers(column: np.ndarray) -> bool:
    """Tell whether a column has an integer type and a value beyond `LARGEST_EXACT`."""
    if column.dtype.kind not in "iu" or not column.size:
        return False
    return int(column.min()) < -LARGEST_EXACT or int(column.max()) > LARGEST_EXACT


def _encode(array: np.ndarray) -> Categorical:
    import pandas as pd

    codes, uniques = pd.factorize(array)
    labels = [label.decode() if isinstance(label, bytes) else str(label) for label in uniques]
    return sorted_categorical(codes, labels)


def sorted_categorical(codes: np.ndarray, labels: list[str]) -> Categorical:
    """Recode ``labels[codes]`` over sorted, distinct levels. An empty label is a missing one."""
    levels = tuple(sorted(set(labels) - {""}))
    position = {level: code for code, level in enumerate(levels)}
    recode = np.array([*(position.get(label, -1) for label in labels), -1], dtype=np.int32)
    return Categorical(recode[codes], levels)
