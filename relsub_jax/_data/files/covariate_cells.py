"""Decide whether a covariate holds numbers or labels, and keep long whole numbers exact.

A column of text is taken for whichever of the two most of its cells are. Numbers are read as floats, which round whole
numbers beyond 2**53. Such numbers are usually ids, so `with_exact_integers` reads them again from their digits.
"""

from decimal import Decimal, InvalidOperation

import numpy as np
import pyarrow as pa

from relsub_jax._data.columns import LARGEST_EXACT, Categorical, integer_type, sorted_categorical
from relsub_jax._data.files import arrow
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.cell_values import decimal_convention, describe, read_numbers, without_typography
from relsub_jax._data.files.request import option
from relsub_jax._runtime.errors import DataError


def as_labels(column: pa.Array, blank: str = "") -> Categorical:
    """Read a column of any type as labels. An empty cell is missing, unless `blank` gives it a label."""
    codes, labels = arrow.distinct(column)
    return sorted_categorical(codes, [label or blank for label in labels])


def labels_remedy(name: str) -> str:
    """Word the advice to declare a column as labels, as a clause for a message."""
    return f"if the column holds labels, give {option('categorical', name)}"


class CovariateKind:
    """Decides whether one covariate of one part holds numbers or labels, by counting its numbers and its words.

    The first block decides, and `check` confirms at the end that the whole part agrees. `typed` says that the format
    stores a type for each column, in which case text is always labels.
    """

    def __init__(self, name: str, typed: bool) -> None:
        self._name = name
        self._typed = typed
        self._is_labels: bool | None = None
        self._n_numbers = 0
        self._n_words = 0
        self._first_word = ""

    def is_labels(self, block: Block) -> bool:
        """Count the cells of one more block, and tell whether they are to be read as labels."""
        column = block.columns[self._name]
        if pa.types.is_dictionary(column.type):
            return True
        may_hold_words = arrow.is_text(column) or pa.types.is_struct(column.type)
        if not may_hold_words:
            return False
        self._count(block)
        if self._is_labels is None:
            is_stored_as_text = self._typed and arrow.is_text(column)
            self._is_labels = is_stored_as_text or self._n_words > self._n_numbers
        return self._is_labels

    def check(self) -> None:
        """Refuse the covariate if the part as a whole contradicts what its first block suggested."""
        is_mostly_words = self._n_words > self._n_numbers
        if self._n_words and self._is_labels != is_mostly_words:
            raise DataError(
                f"A covariate has {self._n_numbers:,} numbers and {self._n_words:,} other cells, such as "
                f"{self._first_word}. Correct these or, {labels_remedy(self._name)}."
            )

    def _count(self, block: Block) -> None:
        """Add the numbers and the words of a block to the counts."""
        column = block.columns[self._name]
        if self._is_labels:
            # Only the distinct labels need a look, which are few. Distinct numbers are many, and quick to parse.
            codes, labels = arrow.distinct(column)
            is_number, is_word = _numbers_and_words(arrow.from_strings(labels))
            is_number = is_number[codes]
            is_word = is_word[codes]
        else:
            is_number, is_word = _numbers_and_words(column)
        self._n_numbers += int(np.count_nonzero(is_number))
        self._n_words += int(np.count_nonzero(is_word))
        if not self._first_word and is_word.any():
            self._first_word = describe(block, self._name, int(is_word.argmax()))


def _numbers_and_words(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Mask the cells that are numbers under either decimal mark, and those that are neither numbers nor missing."""
    decimal = decimal_convention(None)
    # The values do not matter here, so settling on the point only lets plain numbers take the fast path.
    decimal.open = ["."]
    point, comma = read_numbers(cells, decimal).values()
    is_number = ~(np.isnan(point.values) & np.isnan(comma.values))
    if point.bad is None or comma.bad is None:
        return is_number, np.zeros(len(cells), bool)
    return is_number, point.bad & comma.bad


def with_exact_integers(numbers: np.ndarray, name: str, column: pa.Array, rows: np.ndarray | None) -> np.ndarray:
    """Undo the rounding of a covariate that holds only whole numbers, some of them too long for a float.

    `numbers` were read from the given `rows` of `column`, or from all of its rows. The result is an int64 or uint64
    array, which is masked where a cell is missing or unreadable. Any other covariate comes back as it is.
    """
    was_converted = numbers.dtype.kind == "f" and not pa.types.is_floating(column.type)
    if not was_converted:
        return numbers
    # 2**53 + 1 rounds to 2**53, so the limit itself is in doubt too.
    is_long = np.abs(numbers) >= LARGEST_EXACT
    if not is_long.any():
        return numbers
    present = np.isfinite(numbers)
    is_long &= present
    short = numbers[present & ~is_long]
    if not is_long.any() or (short != np.floor(short)).any():
        return numbers

    long_rows = np.flatnonzero(is_long) if rows is None else rows[is_long]
    long = _read_integers(column.take(arrow.from_numpy(long_rows)), numbers[is_long])
    if long is None:
        return numbers
    least = min(int(long.min()), int(short.min(initial=0)))
    greatest = int(long.max())
    if max(-least, greatest) <= LARGEST_EXACT:
        return numbers
    dtype = integer_type(least, greatest)
    if dtype is None:
        _refuse_lost_digits(long, numbers[is_long], name)
        return numbers

    integers = np.zeros(len(numbers), dtype)
    integers[is_long] = long
    integers[present & ~is_long] = short
    return integers if present.all() else np.ma.MaskedArray(integers, mask=~present)


def _read_integers(cells: pa.Array, rounded: np.ndarray) -> np.ndarray | None:
    """Read cells exactly, given the floats that they were `rounded` to. Returns None unless they are integers."""
    if pa.types.is_struct(cells.type):
        cells = cells.field("text")
    text = cells.cast(pa.large_string())
    for integer in (pa.int64(), pa.uint64()):
        try:
            return arrow.to_numpy(text.cast(integer))
        except pa.ArrowInvalid:
            continue
    # Cells that are all written as 1.5e17 are measurements, which a float holds as well as the file does.
    if arrow.matches(text, ".*e.*").all():
        return None
    integers = []
    for cell, nearest in zip(without_typography(text).to_pylist(), rounded.tolist(), strict=True):
        number = _exact_number(cell, nearest)
        if number != int(number):
            return None
        integers.append(int(number))
    return np.array(integers, dtype=object)


def _exact_number(cell: str, nearest: float) -> Decimal:
    """Read a cell with all its digits, under whichever decimal mark gave the float `nearest`."""
    for separator in (",", "."):
        digits = cell.replace(separator, "").replace(" ", "").replace(",", ".")
        try:
            number = Decimal(digits)
        except InvalidOperation:
            continue
        if float(number) == nearest:
            return number
    return Decimal(nearest)


def _refuse_lost_digits(exact: np.ndarray, rounded: np.ndarray, name: str) -> None:
    """Refuse integers that fit no integer type, if a float loses some of their digits.

    Each number is judged by itself, because another that rounds to the same float may be in another block or file.
    A round number such as 10**25 passes, since its float prints as that number.
    """
    for integer, nearest in zip(exact.tolist(), rounded.tolist(), strict=True):
        is_kept = integer == nearest or integer == Decimal(repr(nearest))
        if not is_kept:
            raise DataError(
                f"Column {name!r} has whole numbers that are too long to tell apart in 64 bits, such as {integer}. "
                f"Shorten them or, {labels_remedy(name)}."
            )
