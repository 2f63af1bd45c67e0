"""What every format is reduced to: blocks of raw cells under the wanted column names."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from relsub_jax._data.files import arrays
from relsub_jax._errors import DataError

MAX_COLUMNS = 20_000
HEADER_ROWS = 100
"""How far down a table its header is looked for."""
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt", re.IGNORECASE)


class Block(NamedTuple):
    """Consecutive rows of one part."""

    columns: dict[str, pa.Array]
    place: str
    """What precedes a row's number in a message, such as "drives.csv line"."""
    numbers: range | np.ndarray
    malformed: Sequence[str] = ()
    """What is wrong with each row that was left out because it is not a row of the table."""
    point_is_decimal: bool = True
    """Whether the format makes 1.234 a fraction, unless other cells show that it is not."""
    guessed_encoding: str | None = None

    def locate(self, row: int) -> str:
        return f"{self.place} {self.numbers[row]}"

    def cell(self, name: str, row: int) -> str:
        codes, labels = arrays.distinct(self.columns[name].slice(row, 1))
        return labels[codes[0]][:60]


def fold(name: str) -> str:
    """A name or keyword without its letter case and stray spaces. An underscore counts as a space."""
    return " ".join(unicodedata.normalize("NFKC", arrays.tidy(name)).casefold().replace("_", " ").split())


def listing(names: Iterable[str], most: int = 40) -> str:
    shown = [f"{name!r:.80}" for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def n_found(header: Sequence[str], wanted: Sequence[str]) -> int:
    present = {fold(name) for name in header}
    return sum(fold(name) in present for name in wanted)


def header_rank(row: Sequence[str], wanted: Sequence[str]) -> tuple[int, int]:
    """How much a row looks like the header. When no row has the wanted names, this picks the one to show."""
    return n_found(row, wanted), sum(bool(cell.strip()) for cell in row)


def find_columns(header: Sequence[str], wanted: Sequence[str], label: str) -> dict[str, int]:
    """The position of each column. An exact name comes before one that differs in case or spacing."""
    if len(header) > MAX_COLUMNS:
        raise DataError(f"{label} has over {MAX_COLUMNS:,} columns. Give a table with one row for each unit.")
    folded = [fold(name) for name in header]
    positions = {}
    for name in wanted:
        key = fold(name)
        found = [i for i, given in enumerate(header) if given == name] or [i for i, f in enumerate(folded) if f == key]
        if len(found) > 1:
            numbers = " and ".join(str(position + 1) for position in found[:5])
            raise DataError(f"{label} has more than one column {name!r} (columns {numbers}). Rename all but one.")
        if not found:
            close = difflib.get_close_matches(key, folded, 1)
            remedy = f"Did you mean {header[folded.index(close[0])]!r}?" if close else "Name one of these."
            raise DataError(
                f"{label} has no column {name!r}. Its columns are {listing(filter(None, header))}. {remedy}"
            )
        positions[name] = found[0]
    return positions


def is_total(last: Sequence[Any], earlier: Iterable[Sequence[Any]]) -> bool:
    """Whether a table's last row sums the others: it begins with a word for that, which is no other row's label."""
    column, word = next(((i, str(cell).strip()) for i, cell in enumerate(last) if str(cell).strip()), (0, ""))
    if not _TOTAL.fullmatch(word):
        return False
    return not any(len(row) > column and str(row[column]).strip() == word for row in earlier)
