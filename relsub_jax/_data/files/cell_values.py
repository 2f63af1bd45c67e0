"""Decide, once for a whole file, between ways of reading its cells: 1,234 and 03/04/2020 each have two."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relsub_jax._data import words as language
from relsub_jax._data.files import arrow
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.header import MISSING
from relsub_jax._data.files.request import option
from relsub_jax._runtime.errors import DataError


class Reading(NamedTuple):
    """A column's values under one convention."""

    values: np.ndarray
    bad: np.ndarray | None = None
    """The cells that make no sense under it; None if all do."""


Readings = Mapping[str, Reading]


class Convention:
    """The choices that a file's cells have not yet ruled out.

    A block is used only when every open choice gives it the same values. Whichever choice survives to the end of the
    file therefore agrees with every row that has been handed on, and if none survives the file is refused.
    """

    def __init__(self, choices: Iterable[str], question: str, remedy: str) -> None:
        self.choices = tuple(choices)
        self.open = list(self.choices)
        self._question, self._remedy = question, remedy
        self._witnesses: list[str] = []

    def same(self, reading: Reading) -> Readings:
        """The readings of a column that means the same under every choice."""
        return dict.fromkeys(self.choices, reading)

    def rule_out(self, choice: str, witness: str) -> None:
        self.open.remove(choice)
        self._witnesses.append(witness)
        if not self.open:
            cells = " but ".join(dict.fromkeys(self._witnesses))
            raise DataError(
                f"The cells disagree on {self._question}: there is {cells}. Write them all one way, or {self._remedy}."
            )

    def observe(self, readings: Readings, block: Block, name: str) -> None:
        """Rule out each choice that fails on a cell which another choice can read."""
        masks = [reading.bad for reading in readings.values()]
        hopeless = np.False_ if any(mask is None for mask in masks) else np.all(np.array(masks), axis=0)
        for choice in list(self.open):
            bad = readings[choice].bad
            if bad is not None and (against := bad & ~hopeless).any():
                self.rule_out(choice, describe(block, name, int(against.argmax())))

    def first_ambiguous(self, readings: Readings, rows: np.ndarray | None) -> int | None:
        """The first of these rows whose value still depends on the choice."""
        first, *others = (readings[choice].values for choice in self.open)
        for other in others:
            if other is not first:
                differ = (first != other) & (first == first)
                if (differ := differ if rows is None else differ & rows).any():
                    return int(differ.argmax())
        return None

    def ambiguity(self, block: Block, name: str, row: int) -> DataError:
        return DataError(
            f"The cell {describe(block, name, row)} is ambiguous, and no other shows {self._question}. "
            f"To settle it, {self._remedy}."
        )


def describe(block: Block, name: str, row: int) -> str:
    return f"{block.cell(name, row)!r} in column {name!r} at {block.locate(row)}"


_TYPOGRAPHY = {"[\u00a0\u2009\u202f\u2019']": " ", "\u2212": "-"}


def decimal_convention(decimal: str | None) -> Convention:
    remedy = f"give {option('decimal', '.')} or {option('decimal', ',')}"
    return Convention(decimal or ".,", "whether the decimal mark is a point or a comma", remedy)


def _cast(text: pa.Array) -> np.ndarray | None:
    # A failing cast is slow, as it builds a message for each bad cell, so a few cells are tried first.
    try:
        text[:100].cast(pa.float64())
        return arrow.to_numpy(text.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def _with_mark(text: pa.Array, mark: str, missing: np.ndarray) -> Reading:
    group = "," if mark == "." else "."
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:[{group}]\d{{3}})+|(?: \d{{3}})+)"
    valid = arrow.matches(text, rf"[+-]?(?:(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf|infinity)")
    digits = text.filter(arrow.from_numpy(valid))
    for old, new in ((group, ""), (" ", ""), (",", ".")):
        digits = pc.replace_substring(digits, old, new)
    values = np.full(len(text), np.nan)
    values[valid] = arrow.to_numpy(digits.cast(pa.float64()))
    bad = ~(valid | missing)
    return Reading(values, bad if bad.any() else None)


def _plain_numbers(text: pa.Array) -> np.ndarray | None:
    """The values, if every cell is empty or a number as programs write them."""
    filled = arrow.to_numpy(pc.binary_length(text), 0) > 0
    if filled.all():
        return _cast(text)
    if (found := _cast(text.filter(arrow.from_numpy(filled)))) is None:
        return None
    values = np.full(len(text), np.nan)
    values[filled] = found
    return values


def _from_text(text: pa.Array, decimal: Convention, dashes: bool) -> Readings:
    values = _plain_numbers(text)
    if values is not None and (decimal.open == ["."] or not pc.any(pc.match_substring(text, ".")).as_py()):
        return decimal.same(Reading(values))
    if arrow.matches(text, ".*[\uff01-\uff5e].*").any():
        text = arrow.from_strings([arrow.half_width(cell or "") for cell in text.to_pylist()])
    text = pc.utf8_trim_whitespace(text)
    for pattern, replacement in _TYPOGRAPHY.items():
        text = pc.replace_substring_regex(text, pattern, replacement)
    missing = arrow.matches(text, MISSING + "|[-\u2013\u2014]+" * dashes) | arrow.to_numpy(text.is_null())
    return {mark: _with_mark(text, mark, missing) for mark in decimal.choices}


def read_numbers(column: pa.Array, decimal: Convention, dashes: bool = False) -> Readings:
    """A column as numbers, with NaN for a missing one. With `dashes`, as among counts, a dash is missing too."""
    column = arrow.plain(column)
    if pa.types.is_struct(column.type):
        stored = arrow.to_numpy(column.field("number"))
        typed = np.isnan(stored)
        text = pc.if_else(arrow.from_numpy(typed), column.field("text"), pa.nulls(len(column), pa.large_string()))
        readings = _from_text(text, decimal, dashes)
        return {mark: Reading(np.where(typed, values, stored), bad) for mark, (values, bad) in readings.items()}
    if arrow.is_text(column):
        return _from_text(column, decimal, dashes)
    if pa.types.is_decimal(column.type):
        # Through its digits, a decimal becomes the nearest float, so that a whole number stays whole.
        column = column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_temporal(column.type) or not pa.types.is_primitive(column.type):
        return decimal.same(Reading(np.full(len(column), np.nan), np.ones(len(column), bool)))
    return decimal.same(Reading(arrow.to_numpy(column)))


FLAG_REMEDY = (
    f"name the words for failed and for running units, as in failed= with {option('flag_words', 'worn,bent/good')}"
)


def flag_vocabularies(role: str, flag_words: str | None) -> dict[str, dict[str, bool]]:
    """The user's own words, or else the usual ones."""
    if flag_words is None:
        return language.vocabularies(role)
    sides = [tuple(map(language.flag_word, side.split(","))) for side in flag_words.split("/")]
    if len(sides) != 2 or set(sides[0]) & set(sides[1]):
        raise DataError(
            f"Cannot use the flag words {flag_words!r}. Give those for a failure, a slash, then different ones for a "
            f"running unit, as in {option('flag_words', 'F/S')}."
        )
    return {"given": language.meanings(*sides)}


def flag_convention(words: dict[str, dict[str, bool]]) -> Convention:
    remedy = (
        f"give failed= with the words for a failed and a running unit: {option('flag_words', 'F/S')} if F is failed, "
        f"or {option('flag_words', 'T/F')} if it is false"
    )
    return Convention(words, "which words mark a failure", remedy)


def read_flags(column: pa.Array, words: dict[str, dict[str, bool]]) -> Readings:
    if "given" not in words and pa.types.is_primitive(column.type) and not pa.types.is_temporal(column.type):
        return dict.fromkeys(words, Reading(arrow.to_numpy(column)))
    codes, labels = arrow.distinct(column)
    found = [language.flag_word(label) for label in labels]
    readings = {}
    for choice, meanings in words.items():
        meaning = np.array([meanings.get(word, -1) for word in found], np.int8).take(codes)
        readings[choice] = Reading(meaning == 1, meaning < 0 if meaning.min(initial=0) < 0 else None)
    return readings
