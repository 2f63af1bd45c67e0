"""Read the table in a workbook: xlsx, xlsb, xls or ods."""

import datetime
import io
import re
import struct
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from relsub_jax._data.files import arrow, sheet_details
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.header import (
    HEADER_ROWS,
    Header,
    WantedColumns,
    find_columns,
    find_header,
    listing,
    warn_of_a_doubtful_header,
)
from relsub_jax._data.files.margins import closing_kind
from relsub_jax._data.files.parts import File
from relsub_jax._data.files.request import option
from relsub_jax._data.words import fold
from relsub_jax._runtime.errors import DataError

MAX_WORKBOOK_BYTES = 2**30
MAX_CELLS = 10**8


class _Sheet(NamedTuple):
    name: str
    cells: Any
    header: Header


def _load(file: File) -> io.BytesIO:
    """The workbook's bytes, if it is of a size to open: the parser holds each sheet whole, blank cells included."""
    too_large = DataError(
        f"{file.label} unpacks to over {MAX_WORKBOOK_BYTES:,} bytes or spans over {MAX_CELLS:,} cells. "
        "Save the table as CSV."
    )
    if file.unpacked > MAX_WORKBOOK_BYTES:
        raise too_large
    with file.open() as stream:
        content = io.BytesIO(stream.read())
        if content.getbuffer()[:2] == b"PK":
            with zipfile.ZipFile(content) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > MAX_WORKBOOK_BYTES:
                    raise too_large
                for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
                    with archive.open(name) as sheet:
                        span = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
                    if span and sheet_details.column_number(span[1]) * int(span[2]) > MAX_CELLS:
                        raise too_large
    content.seek(0)
    return content


def _look_at(book: Any, name: str, wanted: WantedColumns) -> _Sheet:
    cells = book.get_sheet_by_name(name)
    rows = cells.to_python(skip_empty_area=False, nrows=HEADER_ROWS) if cells.height else []
    return _Sheet(name, cells, find_header([[*map(arrow.cell_text, row)] for row in rows], wanted))


def _choose_sheet(book: Any, label: str, wanted: WantedColumns, sheet: str | None) -> _Sheet:
    names = [name for name in book.sheet_names if sheet is None or fold(name) == fold(sheet)]
    if not names:
        raise DataError(f"{label} has no sheet {sheet!r}. Name one of {listing(book.sheet_names)}.")
    found = [_look_at(book, name, wanted) for name in names]
    complete = [one.name for one in found if one.header.names and one.header.rank[0] == len(wanted.names)]
    if len(complete) > 1:
        raise DataError(
            f"{label} has {'these columns' if wanted.names else 'tables'} on the sheets {listing(complete)}. "
            f"Choose one, as in {option('sheet', complete[0])}."
        )
    return max(found, key=lambda one: one.header.rank)


def _restore_errors(rows: list[list[Any]], errors: dict[sheet_details.Place, str]) -> None:
    """The parser gives errors and formulas never calculated as blanks or zeros, and those have meanings."""
    for (row, column), text in errors.items():
        if column < len(rows[0]):
            rows.extend([""] * len(rows[0]) for _ in range(row + 1 - len(rows)))
            rows[row][column] = text


def _unmerge(
    rows: list[list[Any]], merges: Sequence[tuple[sheet_details.Place, sheet_details.Place]], n_above: int
) -> np.ndarray:
    """Give every cell of a merged range its value. The result marks those that continue one in a row above."""
    continued = np.zeros((len(rows), len(rows[0])), bool)
    for (top, left), (bottom, right) in merges:
        if n_above <= top < len(rows) and left < len(rows[0]):
            continued[top + 1 : bottom + 1, left : right + 1] = True
            for row in rows[top : bottom + 1]:
                row[left : right + 1] = [rows[top][left]] * len(row[left : right + 1])
    return continued


def _column(cells: list[Any]) -> pa.Array:
    filled = [cell for cell in cells if cell != ""]
    if filled and all(isinstance(cell, datetime.timedelta) for cell in filled):
        return arrow.from_seconds(np.array([np.nan if cell == "" else cell.total_seconds() for cell in cells]))
    return arrow.from_cells(cells)


def workbook_blocks(file: File, wanted: WantedColumns, sheet: str | None) -> Iterator[Block]:
    content = _load(file)
    try:
        with CalamineWorkbook.from_filelike(content) as book:
            name, cells, header = _choose_sheet(book, file.label, wanted, sheet)
            if not header.names:
                return
            rows = cells.to_python(skip_empty_area=False)
        details = sheet_details.details(content, name)
    except (CalamineError, LookupError, SyntaxError, struct.error) as error:
        raise DataError(
            f"Cannot read {file.label} as a workbook: {error}. Save it as plain xlsx or CSV, without a password."
        ) from error
    _restore_errors(rows, details.errors)
    label = f"{file.label} sheet {name!r}"
    positions = find_columns(header.names, wanted, label)
    warn_of_a_doubtful_header(header, wanted, f"{label} row {header.n_above}")
    kept = [i for i in range(header.n_above, len(rows)) if any(not isinstance(c, str) or c.strip() for c in rows[i])]
    continued = _unmerge(rows, details.merges, header.n_above)

    def block(some: list[int]) -> Block:
        columns = {name: _column([rows[i][position] for i in some]) for name, position in positions.items()}
        merged = {name: continued[some, position] for name, position in positions.items()} if details.merges else None
        found = Block(columns, f"{label} row", np.array(some, dtype=int) + 1, header=header.names, merged=merged)
        return found._replace(point_is_decimal=False, from_1904=details.from_1904)

    if len(kept) != 1:
        yield block(kept[:-1])
    if kept:
        yield block(kept[-1:])._replace(closing=closing_kind(rows[kept[-1]], (rows[i] for i in kept[:-1])))
