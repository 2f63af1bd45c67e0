"""Terms: the ways in which a column of the data enters a regression.

On the host, a term turns a column into *codes*, one for each data row: a number, or the position of a label. A label
thus travels as one small integer, however many levels it has. The kernels multiply the codes of a model's terms into
its design matrix (see `products.py`).

To add a kind of term, subclass `Term` in a file of its own, and build it in `predictor.py`.
"""

import abc
import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from relsub_jax._data.columns import Categorical
from relsub_jax._data.modes import refuse_filled_blanks
from relsub_jax._data.table import Column
from relsub_jax._model.stress_laws import StressLaw
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.errors import DataError, a_few

_LEAST_LONG_NUMBER = 1e15
"""A whole number of this size has more digits than a level's name usually shows."""


@dataclass(frozen=True)
class Term(abc.ABC):
    """One covariate, as a regression takes it."""

    column: str

    @abc.abstractmethod
    def encode(self, columns: Mapping[str, Column], counts: np.ndarray | None) -> np.ndarray:
        """Check the term's column, and give each data row's code. A row with a count of 0 may have any label."""

    def code_at(self, origin: Mapping[str, float]) -> float:
        """Give the code at which the baseline holds, from the user's `origin`. A label's is its reference level."""
        return 0


@dataclass(frozen=True)
class Number(Term):
    """A numeric covariate, which enters as it is."""

    def encode(self, columns: Mapping[str, Column], counts: np.ndarray | None) -> np.ndarray:
        values = columns[self.column]
        if isinstance(values, Categorical):
            raise DataError(f"Covariate {self.column!r} holds labels, but the model has it as a number. Convert it.")
        return self.checked(np.asarray(values, float))

    def checked(self, values: np.ndarray) -> np.ndarray:
        """Give the codes of some values, or refuse them if they are impossible."""
        return values

    def transformed(self, values: Array) -> Array:
        """Give the codes of some values, which JAX may be tracing. An impossible value gives NaN."""
        return values

    def raw(self, code: float) -> float:
        """Give the value that has a code."""
        return float(code)

    def code_at(self, origin: Mapping[str, float]) -> float:
        if self.column not in origin:
            return 0.0
        return self.checked(np.array([origin[self.column]])).item()


@dataclass(frozen=True)
class Stress(Number):
    """A stress of an accelerated test, which enters through its life-stress law."""

    law: StressLaw

    def checked(self, values: np.ndarray) -> np.ndarray:
        return self.law.checked(self.column, values)

    def transformed(self, values: Array) -> Array:
        return self.law.transformed(values)

    def raw(self, code: float) -> float:
        return self.law.raw(code)


@dataclass(frozen=True)
class StressOffset(Number):
    """The part of a life-stress law that has no coefficient, such as Eyring's ``-log(T)``."""

    stress: Stress

    def checked(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._of_codes(self.stress.checked(values)))

    def transformed(self, values: Array) -> Array:
        return self._of_codes(self.stress.transformed(values))

    def _of_codes(self, codes: Array) -> Array:
        assert self.stress.law.offset is not None
        return self.stress.law.offset(codes)


@dataclass(frozen=True)
class Label(Term):
    """A covariate with labels."""

    levels: tuple[str, ...]
    """The reference level, and then the others."""

    @functools.cached_property
    def _code_of(self) -> dict[str, int]:
        return {level: code for code, level in enumerate(self.levels)}

    def encode(self, columns: Mapping[str, Column], counts: np.ndarray | None) -> np.ndarray:
        labels = self._as_labels(columns[self.column])
        recoding = np.array([self._code_of.get(level, -1) for level in labels.levels], np.int32)
        codes = recoding[labels.codes]
        if counts is not None:
            codes[counts == 0] = 0
        if codes.size and codes.min() < 0:
            unknown = labels.levels[labels.codes.ravel()[np.argmin(codes)]]
            refuse_filled_blanks(self.column, [unknown], "be a covariate")
            raise DataError(f"The model has no level {unknown!r} of {self.column!r}. Use one of {a_few(self.levels)}.")
        return codes

    def _as_labels(self, values: Column) -> Categorical:
        """Let numbers stand for labels, as when a prediction is asked for batch 7."""
        if isinstance(values, Categorical):
            return values
        numbers, codes = np.unique(values, return_inverse=True)
        return Categorical(codes, tuple(self._level_of(number) for number in numbers.tolist()))

    def _level_of(self, number: float) -> str:
        """Find the level that a number stands for. Batch 7 may have been stored as "7" or as "7.0"."""
        spellings = (level_name(number), f"{number:.15g}", str(float(number)))
        return next((spelling for spelling in spellings if spelling in self._code_of), spellings[-1])


@dataclass(frozen=True)
class ShapeLevels(Label):
    """The covariate of `shape_by`. It has no coefficients: its code picks each unit's shape instead."""


def as_labels(numbers: Column) -> Categorical:
    """Make a label of each distinct number in a column."""
    assert not isinstance(numbers, Categorical)
    distinct, codes = np.unique(numbers, return_inverse=True)
    return Categorical(codes, tuple(level_name(number) for number in distinct.tolist()))


def level_name(value: str | float) -> str:
    """Spell a covariate's value as a level. A whole number keeps all its digits, since it may be an id."""
    if isinstance(value, str):
        return value
    is_long_whole_number = abs(value) >= _LEAST_LONG_NUMBER and abs(value) < 2**64 and value == int(value)
    return str(int(value)) if is_long_whole_number else f"{value:.15g}"
