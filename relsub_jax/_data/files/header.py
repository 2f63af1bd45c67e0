"""Find a table's header among its first rows, or see that it has none."""

import difflib
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from relsub_jax._data import words
from relsub_jax._data.words import fold
from relsub_jax._runtime.errors import DataError, DataWarning, warn

MAX_COLUMNS = 20_000
HEADER_ROWS = 100
"""How far down a table its header is looked for."""
MISSING = r"|\*|na|n/a|nan|nat|<na>|null|none|\\N"
"""How programs write a missing value. A spreadsheet's #N/A is not among them: it is a formula that went wrong."""


class WantedColumns(NamedTuple):
    """The columns to read. A name that is a number may stand for a column's place, counted from 1."""

    names: Sequence[str]
    others: bool = False
    """Whether to read every other column as well."""
    ragged: bool = False
    """Whether a row may end early, its last cells being blank."""

    @property
    def by_number(self) -> bool:
        return all(map(_place, self.names))


class Header(NamedTuple):
    names: list[str]
    """Blank, if the table has no header."""
    n_above: int
    """The number of rows above the first row of data."""
    rank: tuple[int, int]
    """How many of the wanted columns it has, and how many in all."""


def listing(names: Iterable[str], most: int = 40) -> str:
    shown = [f"{name!r:.80}" for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def _place(name: str) -> int:
    return int(name) if re.fullmatch(r"[1-9][0-9]{0,4}", name) else 0


def is_value(cell: str) -> bool:
    """Whether a cell begins as a number or a date does."""
    return bool(re.match(r"\s*[-+.,<>~]?\s*\d", cell))


def _width(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _is_data(row: Sequence[str]) -> bool:
    """A header may hold a year or a date too, but then more words than the rows below it."""
    return any(is_value(cell) or (cell.strip() and re.fullmatch(MISSING, cell.strip(), re.I)) for cell in row)


def find_header(rows: Sequence[Sequence[str]], wanted: WantedColumns) -> Header:
    """The first row that has the wanted names or, failing that, the likeliest one to show."""
    if wanted.by_number and (found := _by_number(rows, wanted)) is not None:
        return found
    best = Header([], 0, (0, 0))
    for n_above, row in enumerate(rows, 1):
        present = {fold(cell) for cell in row}
        named = [name for name in wanted.names if fold(name) in present or (0 < _place(name) <= len(row))]
        if len(named) == len(wanted.names) and _width(row):
            return Header(list(row), n_above, (len(named), _width(row)))
        if (rank := (len(named), _width(row))) > best.rank:
            best = Header(list(row), n_above, rank)
    return best


def _by_number(rows: Sequence[Sequence[str]], wanted: WantedColumns) -> Header | None:
    """With no names to look for, the data begin at the first row that has a value and is as wide as the table."""
    widths = [_width(row) for row in rows if _is_data(row)]
    if not widths or max(map(_place, wanted.names), default=0) > (length := max(map(len, rows))):
        return None
    first = next(i for i, row in enumerate(rows) if _is_data(row) and (_width(row) > 1 or max(widths) == 1))
    below = rows[first + 1 : first + 6]
    if _counts_columns(rows[first]) or (below and _n_words(rows[first]) > max(map(_n_words, below))):
        return Header(list(rows[first]), first + 1, (len(wanted.names), _width(rows[first])))
    # A unit's row may be blank but for one cell, as where a register has no end date.
    while first and _is_data(rows[first - 1]) and len(rows[first - 1]) > 1 and not _has_words(rows[first - 1]):
        first -= 1
    length = max(len(row) for row in rows[first : first + 6])
    above = [row for row in rows[:first] if _width(row) and (len(row) == length) and 2 * _width(row) > length]
    names = max(above[-2:], key=_n_words) if above else [""] * length
    return Header(list(names), first, (len(wanted.names), max(_width(rows[first]), _width(names))))


def _n_words(row: Sequence[str]) -> int:
    flags = (*words.FAILED, *words.RUNNING, *words.YES, *words.NO)
    return sum(
        bool(re.match(r"[^\W\d]", cell.strip())) and fold(cell) not in flags and not _is_data([cell]) for cell in row
    )


def _has_words(row: Sequence[str]) -> bool:
    """Longer ones than a month's short name."""
    return any(re.search(r"[^\W\d]{4}", cell) for cell in row)


def _counts_columns(row: Sequence[str]) -> bool:
    """Data frames write such a header for columns that have no names."""
    return len(row) > 1 and [cell.strip() for cell in row] in ([*map(str, range(k, k + len(row)))] for k in (0, 1))


def warn_of_a_doubtful_header(header: Header, wanted: WantedColumns, place: str) -> None:
    if wanted.names and wanted.by_number and any(map(is_value, header.names)) and header.names[0].strip() != "0":
        warn(f"{place} was taken for the header. If it is a unit, add a row of names above it.", DataWarning)


def find_columns(header: Sequence[str], wanted: WantedColumns, label: str) -> dict[str, int]:
    """The position of each column. An exact name comes first, then one in another case, and then a place."""
    if len(header) > MAX_COLUMNS:
        raise DataError(f"{label} has over {MAX_COLUMNS:,} columns. Give a table with one row for each unit.")
    folded = [fold(name) for name in header]
    positions = {}
    for name in wanted.names:
        key = fold(name)
        found = [i for i, given in enumerate(header) if given == name] or [i for i, f in enumerate(folded) if f == key]
        if len(found) > 1:
            numbers = " and ".join(str(position + 1) for position in found[:5])
            raise DataError(f"{label} has more than one column {name!r} (columns {numbers}). Rename all but one.")
        if not found and not 0 < _place(name) <= len(header):
            close = difflib.get_close_matches(key, folded, 1)
            remedy = f"Did you mean {header[folded.index(close[0])]!r}?" if close else "Name one of these."
            if all(is_value(cell) for cell in header[:1]):
                remedy = "If the table has no header, give the columns' numbers, from 1."
            raise DataError(
                f"{label} has no column {name!r}. Its columns are {listing(filter(None, header))}. {remedy}"
            )
        positions[name] = found[0] if found else _place(name) - 1
    for position, name in enumerate(header if wanted.others else ()):
        if position not in positions.values():
            positions[name.strip() if name.strip() and folded.count(fold(name)) == 1 else str(position + 1)] = position
    return dict(sorted(positions.items(), key=lambda item: item[1])) if wanted.others else positions
