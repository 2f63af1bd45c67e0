"""Read a column of raw cells as numbers or as flags.

Some cells can be read in two ways: 1,234 has two values, and F may mean failed or false. So a column is read under
every possible convention at once, and a `Convention` keeps track of the ones that the file has not yet ruled out.
`dates` uses the same machinery for the order of day and month.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relsub_jax._data import words
from relsub_jax._data.files import arrow
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.header import MISSING
from relsub_jax._data.files.request import option
from relsub_jax._runtime.errors import DataError

FLAG_REMEDY = (
    f"name the words for failed and for running units, as in failed= with {option('flag_words', 'worn,bent/good')}"
)

_TYPOGRAPHY = {"[\u00a0\u2009\u202f\u2019']": " ", "\u2212": "-"}
"""Plain replacements for the special spaces and apostrophes that group digits, and for the typeset minus sign."""
_HAS_FULL_WIDTH = ".*[\uff01-\uff5e].*"
_DASHES = "[-\u2013\u2014]+"
_TRIAL_CELLS = 100
"""A failing cast is slow, as it builds a message for each bad cell, so this many cells are tried first."""
_UNKNOWN_WORD = -1

Vocabularies = dict[str, dict[str, bool]]
"""The sets of words that a column of flags may use, by name. Each maps a word to the value of the flag."""


class Reading(NamedTuple):
    """The values of a column under one convention."""

    values: np.ndarray
    bad: np.ndarray | None = None
    """A mask of the cells that make no sense under the convention. It may be None if there are no such cells."""


Readings = Mapping[str, Reading]
"""The reading of a column under each choice of a `Convention`."""


class Convention:
    """One question about how a file is written, such as its decimal mark, with the answers that are still possible.

    A block is used only when every open choice gives it the same values. Whichever choice survives to the end of the
    file therefore agrees with every row that has been handed on, and if none survives the file is refused.

    `choices` holds all the answers, and `open` those that no cell has ruled out. `question` and `remedy` are clauses
    for error messages. `remedy_for`, if given, words a better remedy from the text of an ambiguous cell.
    """

    def __init__(
        self, choices: Iterable[str], question: str, remedy: str, remedy_for: Callable[[str], str] | None = None
    ) -> None:
        self.choices = tuple(choices)
        self.open = list(self.choices)
        self._question = question
        self._remedy = remedy
        self._remedy_for = remedy_for
        self._evidence: list[str] = []

    def same(self, reading: Reading) -> Readings:
        """Make the readings of a column that means the same under every choice."""
        return dict.fromkeys(self.choices, reading)

    def rule_out(self, choice: str, evidence: str) -> None:
        """Close a choice because of the cell that `evidence` describes. It is an error if that leaves none open."""
        self.open.remove(choice)
        self._evidence.append(evidence)
        if not self.open:
            cells = " but ".join(dict.fromkeys(self._evidence))
            raise DataError(
                f"The cells disagree on {self._question}: there is {cells}. Write them all one way, or {self._remedy}."
            )

    def observe(self, readings: Readings, block: Block, name: str) -> None:
        """Rule out each choice that fails on a cell which another choice can read."""
        masks = [reading.bad for reading in readings.values()]
        some_choice_reads_all = any(mask is None for mask in masks)
        bad_under_all = np.False_ if some_choice_reads_all else np.all(np.array(masks), axis=0)
        for choice in list(self.open):
            bad = readings[choice].bad
            if bad is None:
                continue
            against = bad & ~bad_under_all
            if against.any():
                self.rule_out(choice, describe(block, name, int(against.argmax())))

    def first_ambiguous(self, readings: Readings, rows: np.ndarray | None) -> int | None:
        """Find the first row whose value still depends on the choice, if any. The mask `rows` limits the search."""
        first, *others = (readings[choice].values for choice in self.open)
        for other in others:
            if other is first:
                continue
            # NaN differs from itself, but a cell that has no value is not ambiguous.
            differs = (first != other) & ~np.isnan(first)
            if rows is not None:
                differs &= rows
            if differs.any():
                return int(differs.argmax())
        return None

    def ambiguity_error(self, block: Block, name: str, row: int) -> DataError:
        """Make the error for an ambiguous cell that no other cell has settled."""
        remedy = self._remedy if self._remedy_for is None else self._remedy_for(block.cell(name, row))
        return DataError(
            f"The cell {describe(block, name, row)} is ambiguous, and no other shows {self._question}. "
            f"To settle it, {remedy}."
        )


def describe(block: Block, name: str, row: int) -> str:
    """Quote a cell with its column and its place, for a message."""
    return f"{block.cell(name, row)!r} in column {name!r} at {block.locate(row)}"


def decimal_convention(decimal: str | None) -> Convention:
    """Start the choice of a file's decimal mark. If the user gave one, it is the only choice."""
    remedy = f"give {option('decimal', '.')} or {option('decimal', ',')}"
    marks = [decimal] if decimal else [".", ","]
    return Convention(marks, "whether the decimal mark is a point or a comma", remedy)


def read_numbers(column: pa.Array, decimal: Convention, dashes: bool = False) -> Readings:
    """Read a column as numbers, with NaN for a missing one. With `dashes`, as among counts, a dash is missing too."""
    column = arrow.plain(column)
    if pa.types.is_struct(column.type):
        return _read_mixed_cells(column, decimal, dashes)
    if arrow.is_text(column):
        return _read_text(column, decimal, dashes)
    if pa.types.is_decimal(column.type):
        # Through its digits, a decimal becomes the nearest float, so that a whole number stays whole.
        column = column.cast(pa.string()).cast(pa.float64())
    if not _holds_numbers(column):
        all_bad = Reading(np.full(len(column), np.nan), np.ones(len(column), bool))
        return decimal.same(all_bad)
    return decimal.same(Reading(arrow.to_numpy(column)))


def _holds_numbers(column: pa.Array) -> bool:
    """Tell whether a column has a numeric or boolean type."""
    return pa.types.is_primitive(column.type) and not pa.types.is_temporal(column.type)


def _read_mixed_cells(column: pa.Array, decimal: Convention, dashes: bool) -> Readings:
    """Read a column of true numbers and text, as a workbook has. The decimal mark applies only to the text."""
    stored = arrow.to_numpy(column.field("number"))
    is_text = np.isnan(stored)
    nulls = pa.nulls(len(column), pa.large_string())
    text = pc.if_else(arrow.from_numpy(is_text), column.field("text"), nulls)
    readings = {}
    for mark, reading in _read_text(text, decimal, dashes).items():
        readings[mark] = Reading(np.where(is_text, reading.values, stored), reading.bad)
    return readings


def _read_text(text: pa.Array, decimal: Convention, dashes: bool) -> Readings:
    """Read text as numbers under each decimal mark."""
    values = _plain_numbers(text)
    # Arrow's fast cast takes a point as the decimal mark. That is right if the point is settled, or no cell has one.
    if values is not None and (decimal.open == ["."] or not _has_a_point(text)):
        return decimal.same(Reading(values))
    text = without_typography(text)
    missing_pattern = f"{MISSING}|{_DASHES}" if dashes else MISSING
    missing = arrow.matches(text, missing_pattern) | arrow.to_numpy(text.is_null())
    return {mark: _read_with_mark(text, mark, missing) for mark in decimal.choices}


def _has_a_point(text: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring(text, ".")).as_py())


def _plain_numbers(text: pa.Array) -> np.ndarray | None:
    """Read text in which every cell is empty or a number as programs write them. Returns None for any other text."""
    filled = arrow.to_numpy(pc.binary_length(text), 0) > 0
    if filled.all():
        return _cast_to_floats(text)
    numbers = _cast_to_floats(text.filter(arrow.from_numpy(filled)))
    if numbers is None:
        return None
    values = np.full(len(text), np.nan)
    values[filled] = numbers
    return values


def _cast_to_floats(text: pa.Array) -> np.ndarray | None:
    """Let Arrow convert text to floats. Returns None if it cannot convert every cell."""
    try:
        text[:_TRIAL_CELLS].cast(pa.float64())
        return arrow.to_numpy(text.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def without_typography(text: pa.Array) -> pa.Array:
    """Trim the cells, and replace full-width digits, special spaces and typeset signs by plain ones."""
    if arrow.matches(text, _HAS_FULL_WIDTH).any():
        text = arrow.from_strings([arrow.half_width(cell or "") for cell in text.to_pylist()])
    text = pc.utf8_trim_whitespace(text)
    for pattern, replacement in _TYPOGRAPHY.items():
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _read_with_mark(text: pa.Array, mark: str, missing: np.ndarray) -> Reading:
    """Read text with one decimal mark. The other mark, or a space, may separate thousands."""
    separator = "," if mark == "." else "."
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{separator}]\d{{3}})+|(?: \d{{3}})+)"
    mantissa = rf"(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+"
    valid = arrow.matches(text, rf"[+-]?(?:(?:{mantissa})(?:e[+-]?\d+)?|inf|infinity)")

    digits = text.filter(arrow.from_numpy(valid))
    digits = pc.replace_substring(digits, separator, "")
    digits = pc.replace_substring(digits, " ", "")
    digits = pc.replace_substring(digits, ",", ".")
    values = np.full(len(text), np.nan)
    values[valid] = arrow.to_numpy(digits.cast(pa.float64()))
    bad = ~(valid | missing)
    return Reading(values, bad if bad.any() else None)


def flag_vocabularies(role: str, flag_words: str | None) -> Vocabularies:
    """List the vocabularies for the flag `role`: the user's own `flag_words`, or else the usual ones."""
    if flag_words is None:
        return words.vocabularies(role)
    sides = []
    for side in flag_words.split("/"):
        sides.append([words.flag_word(word) for word in side.split(",")])
    if len(sides) != 2 or set(sides[0]) & set(sides[1]):
        raise DataError(
            f"Cannot use the flag words {flag_words!r}. Give those for a failure, a slash, then different ones for a "
            f"running unit, as in {option('flag_words', 'F/S')}."
        )
    failed_words, running_words = sides
    return {"given": words.meanings(failed_words, running_words)}


def with_value_labels(vocabularies: Vocabularies, labels: Mapping[int, str], role: str) -> Vocabularies:
    """Let the labels that a Stata file gives to 0 and 1, such as "alive" and "died", stand for those numbers.

    They do not if they are known words already, or if one of them suggests that the flag is the other way round. The
    file is then read by its words, or refused with the advice to name them.
    """
    if "answers" not in vocabularies or not set(labels) <= {0, 1}:
        return vocabularies
    meanings = {words.flag_word(label): bool(value) for value, label in labels.items()}
    are_known = len(labels) == 2 and any(meanings.keys() <= known.keys() for known in vocabularies.values())
    if are_known or len(meanings) < len(labels):
        return vocabularies
    for word, is_one in meanings.items():
        suggested_role = words.role_by_name(word)
        is_backwards = suggested_role is not None and (suggested_role == role) != is_one
        if is_backwards or vocabularies["answers"].get(word, is_one) != is_one:
            return vocabularies
    return vocabularies | {"answers": vocabularies["answers"] | meanings}


def flag_convention(vocabularies: Vocabularies) -> Convention:
    """Start the choice of the vocabulary in which a file's flags are written."""
    remedy = (
        f"give failed= with the words for a failed and a running unit: {option('flag_words', 'F/S')} if F is failed, "
        f"or {option('flag_words', 'T/F')} if it is false"
    )
    return Convention(vocabularies, "which words mark a failure", remedy)


def read_flags(column: pa.Array, vocabularies: Vocabularies) -> Readings:
    """Read a column as flags under each vocabulary."""
    # Numbers pass as they are, to be checked for 0 and 1 later, unless the user's own words give them a meaning.
    if "given" not in vocabularies and _holds_numbers(column):
        return dict.fromkeys(vocabularies, Reading(arrow.to_numpy(column)))
    codes, labels = arrow.distinct(column)
    label_words = [words.flag_word(label) for label in labels]
    readings = {}
    for choice, meanings in vocabularies.items():
        label_flags = np.array([meanings.get(word, _UNKNOWN_WORD) for word in label_words], np.int8)
        flags = label_flags.take(codes)
        has_unknown_words = flags.min(initial=0) == _UNKNOWN_WORD
        bad = flags == _UNKNOWN_WORD if has_unknown_words else None
        readings[choice] = Reading(flags == 1, bad)
    return readings
