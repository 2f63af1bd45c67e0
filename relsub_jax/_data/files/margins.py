"""Tell the rows at a table's edges that are no units: a row of units of measure, and a closing row of totals."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.header import MISSING, is_value
from relsub_jax._data.words import flag_word, fold
from relsub_jax._runtime.errors import DataWarning, warn

_MEASURE = re.compile(
    r"(in )?(k|kilo|mega|m|x?10+ ?)?(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|std|stunden|d|days?|tage|w|wks?"
    r"|weeks?|mo|mos|months?|a|y|yrs?|years?|jahre|cyc|cycles?|zyklen|revs?|revolutions?|km|mi|miles?|ops|operations"
    r"|landings|starts|fh|date|時間|小时|ч|[dmyjt]{1,4}[-/.][dmyjt]{1,4}[-/.][dmyjt]{1,4})\.?"
)
_NO_VALUE = re.compile(rf"{MISSING}|[-?]+|blank|empty|missing|unknown|no data|not .*", re.IGNORECASE)
_FEWEST_SUMMED = 5


def is_row_of_measures(block: Block, ages: Collection[str], flags: Collection[str], known: Collection[str]) -> bool:
    """Whether the first row has a unit of measure under an age, or only dashes, and nothing that a unit would."""
    cells = {name: block.cell(name, 0) for name in block.columns}
    if any(is_value(cell) and not re.search(r"\d ?[/=]|^10+ ?[^\W\d]", cell) for cell in cells.values()):
        return False
    if any(flag_word(cells[name]) in known for name in flags):
        return False
    if {*cells.values()} - {""} == {"-"}:
        return True
    for cell in (fold(cells[name]) for name in ages):
        inner = re.fullmatch(r"[(\[](.*)[)\]]", cell)
        if _MEASURE.fullmatch(cell) or (inner and not _NO_VALUE.fullmatch(inner[1]) and not is_value(inner[1])):
            return True
    return False


class ColumnTotals:
    """The sums of a part's columns so far, by which a closing row shows itself to be their total."""

    def __init__(self) -> None:
        self._sums: dict[str, float] = {}
        self._n_rows = 0

    def add(self, columns: Mapping[str, np.ndarray]) -> None:
        for name, values in columns.items():
            total = values.sum()
            self._sums[name] = self._sums.get(name, 0.0) + (
                total if np.isfinite(total) else values[np.isfinite(values)].sum()
            )
        self._n_rows += len(next(iter(columns.values()), ()))

    def is_total(self, block: Block, last: Mapping[str, np.ndarray], is_a_unit: Callable[[], bool]) -> bool:
        """`is_a_unit` says whether the row would be a valid one. Such a row is left out only on firm evidence."""
        filled = {name: value for name, (value,) in last.items() if np.isfinite(value) and value > 0}
        # A spreadsheet rounds a sum when it saves it as text.
        adds_up = [np.isclose(value, self._sums.get(name, 0), rtol=2e-3) for name, value in filled.items()]
        if block.closing == "total":
            return not is_a_unit() or (self._n_rows > 1 and any(adds_up[:1] + adds_up[-1:]))
        if self._n_rows < 2 or not adds_up or not all(adds_up):
            return False
        if not is_a_unit():
            return max(filled.values()) > 1
        if self._n_rows >= _FEWEST_SUMMED and all(v > 1 for v in filled.values()):
            warn(f"{block.locate(0)} is the sum of the rows above it. If it is their total, remove it.", DataWarning)
        return False


def note_skipped(block: Block, what: str) -> None:
    warn(f"Skipped {block.locate(0)}, which is a row of {what}.", DataWarning)


_TOTAL = re.compile(
    r"\W*((grand |overall )?tot(al|ale|aal|aux)s?|sum|summe|somme|suma|gesamt|итого|合計|合计|总计)\b", re.I
)


def is_total(name: str) -> bool:
    return bool(_TOTAL.match(name))


def closing_kind(last: Sequence[Any], earlier: Iterable[Sequence[Any]]) -> Literal["total", "other"]:
    """A last row is labelled as a total if it has a word for that, which no row above has in the same column."""
    column, word = next(((i, str(cell).strip()) for i, cell in enumerate(last) if is_total(str(cell))), (0, ""))
    return (
        "total"
        if word and not any(len(row) > column and str(row[column]).strip() == word for row in earlier)
        else "other"
    )
