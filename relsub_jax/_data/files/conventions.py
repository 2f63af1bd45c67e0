"""Decide, once for a whole file, between ways of reading its cells: 1,234 and 03/04/2020 each have two."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from relsub_jax._data.files.blocks import Block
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
