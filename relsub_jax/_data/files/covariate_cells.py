"""Tell a covariate of numbers from one of labels, by the majority of its cells."""

import numpy as np
import pyarrow as pa

from relsub_jax._data.columns import Categorical, sorted_categorical
from relsub_jax._data.files import arrow
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.cell_values import decimal_convention, describe, read_numbers
from relsub_jax._data.files.request import option
from relsub_jax._runtime.errors import DataError


def as_labels(column: pa.Array) -> Categorical:
    return sorted_categorical(*arrow.distinct(column))


def labels_remedy(name: str) -> str:
    return f"if the column holds labels, give {option('categorical', name)}"


class CovariateKind:
    """Counts one part's numbers and words in a covariate. The first block decides, and the whole part must agree."""

    def __init__(self, name: str, typed: bool) -> None:
        self._name, self._typed = name, typed
        self._is_labels: bool | None = None
        self._n_numbers = self._n_words = 0
        self._first_word = ""

    def is_labels(self, block: Block) -> bool:
        column = block.columns[self._name]
        if pa.types.is_dictionary(column.type):
            return True
        if not (arrow.is_text(column) or pa.types.is_struct(column.type)):
            return False
        # Only the distinct labels need a look, which are few. Distinct numbers are many, and quick to parse.
        codes, cells = None, column
        if self._is_labels:
            codes, labels = arrow.distinct(column)
            cells = arrow.from_strings(labels)
        decimal = decimal_convention(None)
        decimal.open = ["."]
        point, comma = read_numbers(cells, decimal).values()
        numbers = ~(np.isnan(point.values) & np.isnan(comma.values))
        words = np.zeros(len(cells), bool) if point.bad is None or comma.bad is None else point.bad & comma.bad
        if codes is not None:
            numbers, words = numbers[codes], words[codes]
        self._n_numbers += int(np.count_nonzero(numbers))
        self._n_words += int(np.count_nonzero(words))
        if not self._first_word and words.any():
            self._first_word = describe(block, self._name, int(words.argmax()))
        if self._is_labels is None:
            self._is_labels = (self._typed and arrow.is_text(column)) or self._n_words > self._n_numbers
        return self._is_labels

    def check(self) -> None:
        if self._n_words and self._is_labels != (self._n_words > self._n_numbers):
            raise DataError(
                f"A covariate has {self._n_numbers:,} numbers and {self._n_words:,} other cells, such as "
                f"{self._first_word}. Correct these or, {labels_remedy(self._name)}."
            )
