"""Read cells as numbers, with a decimal point or a decimal comma."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relsub_jax._data.files import arrays
from relsub_jax._data.files.conventions import Convention, Reading, Readings
from relsub_jax._data.files.header import MISSING
from relsub_jax._data.files.request import option

_TYPOGRAPHY = {"[\u00a0\u2009\u202f\u2019']": " ", "\u2212": "-"}


def decimal_convention(decimal: str | None) -> Convention:
    remedy = f"give {option('decimal', '.')} or {option('decimal', ',')}"
    return Convention(decimal or ".,", "whether the decimal mark is a point or a comma", remedy)


def _cast(text: pa.Array) -> np.ndarray | None:
    # A failing cast is slow, as it builds a message for each bad cell, so a few cells are tried first.
    try:
        text[:100].cast(pa.float64())
        return arrays.to_numpy(text.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def _with_mark(text: pa.Array, mark: str, missing: np.ndarray) -> Reading:
    group = "," if mark == "." else "."
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:[{group}]\d{{3}})+|(?: \d{{3}})+)"
    valid = arrays.matches(text, rf"[+-]?(?:(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf|infinity)")
    digits = text.filter(arrays.from_numpy(valid))
    for old, new in ((group, ""), (" ", ""), (",", ".")):
        digits = pc.replace_substring(digits, old, new)
    values = np.full(len(text), np.nan)
    values[valid] = arrays.to_numpy(digits.cast(pa.float64()))
    bad = ~(valid | missing)
    return Reading(values, bad if bad.any() else None)


def _plain_numbers(text: pa.Array) -> np.ndarray | None:
    """The values, if every cell is empty or a number as programs write them."""
    filled = arrays.to_numpy(pc.binary_length(text), 0) > 0
    if filled.all():
        return _cast(text)
    if (found := _cast(text.filter(arrays.from_numpy(filled)))) is None:
        return None
    values = np.full(len(text), np.nan)
    values[filled] = found
    return values


def _from_text(text: pa.Array, decimal: Convention, dashes: bool) -> Readings:
    values = _plain_numbers(text)
    if values is not None and (decimal.open == ["."] or not pc.any(pc.match_substring(text, ".")).as_py()):
        return decimal.same(Reading(values))
    if arrays.matches(text, ".*[\uff01-\uff5e].*").any():
        text = arrays.from_strings([arrays.half_width(cell or "") for cell in text.to_pylist()])
    text = pc.utf8_trim_whitespace(text)
    for pattern, replacement in _TYPOGRAPHY.items():
        text = pc.replace_substring_regex(text, pattern, replacement)
    missing = arrays.matches(text, MISSING + "|[-\u2013\u2014]+" * dashes) | arrays.to_numpy(text.is_null())
    return {mark: _with_mark(text, mark, missing) for mark in decimal.choices}


def read_numbers(column: pa.Array, decimal: Convention, dashes: bool = False) -> Readings:
    """A column as numbers, with NaN for a missing one. With `dashes`, as among counts, a dash is missing too."""
    column = arrays.plain(column)
    if pa.types.is_struct(column.type):
        stored = arrays.to_numpy(column.field("number"))
        typed = np.isnan(stored)
        text = pc.if_else(arrays.from_numpy(typed), column.field("text"), pa.nulls(len(column), pa.large_string()))
        readings = _from_text(text, decimal, dashes)
        return {mark: Reading(np.where(typed, values, stored), bad) for mark, (values, bad) in readings.items()}
    if arrays.is_text(column):
        return _from_text(column, decimal, dashes)
    if pa.types.is_decimal(column.type):
        # Through its digits, a decimal becomes the nearest float, so that a whole number stays whole.
        column = column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_temporal(column.type) or not pa.types.is_primitive(column.type):
        return decimal.same(Reading(np.full(len(column), np.nan), np.ones(len(column), bool)))
    return decimal.same(Reading(arrays.to_numpy(column)))
