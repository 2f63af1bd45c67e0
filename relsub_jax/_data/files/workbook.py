"""Read the table in an xlsx workbook as one block."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from relsub_jax._data.files import arrays
from relsub_jax._data.files.blocks import HEADER_ROWS, Block, find_columns, fold, header_rank, is_total, listing
from relsub_jax._data.files.request import option
from relsub_jax._data.files.sources import File
from relsub_jax._errors import DataError

MAX_WORKBOOK_BYTES = 2**30
MAX_CELLS = 10**8

_ERROR = re.compile(
    rb'<(?:\w+:)?c ([^>]*\bt="e"[^>]*)>(?:<(?:\w+:)?f\b[^>]*>[^<]*(?:</[\w:]+>)?)?(?:<[\w:]+>(#[^<]*))?'
)
_UNCALCULATED = re.compile(
    rb'<(?:\w+:)?c (?![^>]*\bt="str")([^>]*)><(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</[\w:]+>)'
    rb"(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></[\w:]+>)?</(?:\w+:)?c>"
)


class _Sheet(NamedTuple):
    name: str
    cells: Any
    header: list[str]
    n_above: int
    """The number of rows down to the header, itself included."""
    rank: tuple[int, int]


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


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
        # In the other formats, a cell with an error could not be told from a blank one.
        if not zipfile.is_zipfile(content) or "xl/workbook.xml" not in zipfile.ZipFile(content).namelist():
            raise DataError(f"{file.label} is not an xlsx workbook, or has a password. Save it as plain xlsx or CSV.")
        with zipfile.ZipFile(content) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_WORKBOOK_BYTES:
                raise too_large
            for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
                with archive.open(name) as sheet:
                    span = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
                if span and _column_number(span[1]) * int(span[2]) > MAX_CELLS:
                    raise too_large
    content.seek(0)
    return content


def _survey(book: Any, name: str, wanted: Sequence[str]) -> _Sheet:
    cells = book.get_sheet_by_name(name)
    best = _Sheet(name, cells, [], 0, (0, 0))
    for number, row in enumerate(cells.to_python(skip_empty_area=False, nrows=HEADER_ROWS), 1):
        header = [arrays.cell_text(cell) for cell in row]
        if best.rank[0] < len(wanted) and (rank := header_rank(header, wanted)) > best.rank:
            best = _Sheet(name, cells, header, number, rank)
    return best


def _choose_sheet(book: Any, label: str, wanted: Sequence[str], sheet: str | None) -> _Sheet:
    names = [name for name in book.sheet_names if sheet is None or fold(name) == fold(sheet)]
    if not names:
        raise DataError(f"{label} has no sheet {sheet!r}. Name one of {listing(book.sheet_names)}.")
    sheets = [_survey(book, name, wanted) for name in names]
    complete = [found.name for found in sheets if found.rank[0] == len(wanted)]
    if len(complete) > 1:
        raise DataError(
            f"{label} has these columns on the sheets {listing(complete)}. Choose one, as in "
            f"{option('sheet', complete[0])}."
        )
    return max(sheets, key=lambda found: found.rank)


def _sheet_xml(content: io.BytesIO, name: str) -> bytes:
    with zipfile.ZipFile(content) as archive:
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet")
        keys = next(sheet.attrib for sheet in sheets if sheet.get("name") == name)
        key = next(value for attribute, value in keys.items() if attribute.endswith("}id"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def _restore_errors(rows: list[list[Any]], xml: bytes) -> None:
    """Put back errors and formulas never calculated. The parser gives them as blanks, and a blank has a meaning."""
    found = [(attributes, text.decode(errors="replace") or "#ERROR") for attributes, text in _ERROR.findall(xml)]
    found += [(attributes, "a formula with no saved result") for attributes in _UNCALCULATED.findall(xml)]
    for attributes, text in found:
        if place := re.search(rb'\br="([A-Z]{1,3})(\d{1,7})"', attributes):
            row, column = int(place[2]) - 1, _column_number(place[1]) - 1
            if column < len(rows[0]):
                rows.extend([""] * len(rows[0]) for _ in range(row + 1 - len(rows)))
                rows[row][column] = text


def _column(cells: list[Any]) -> pa.Array:
    filled = [cell for cell in cells if cell != ""]
    if filled and all(isinstance(cell, datetime.timedelta) for cell in filled):
        return arrays.from_seconds(np.array([np.nan if cell == "" else cell.total_seconds() for cell in cells]))
    return arrays.from_cells(cells)


def workbook_blocks(file: File, wanted: Sequence[str], sheet: str | None) -> Iterator[Block]:
    content = _load(file)
    try:
        with CalamineWorkbook.from_filelike(content) as book:
            found = _choose_sheet(book, file.label, wanted, sheet)
            rows = found.cells.to_python(skip_empty_area=False)
    except CalamineError as error:
        raise DataError(
            f"Cannot read {file.label} as a workbook: {error}. Save it again as xlsx or CSV, without a password."
        ) from error
    if not found.header:
        return
    _restore_errors(rows, _sheet_xml(content, found.name))
    label = f"{file.label} sheet {found.name!r}"
    positions = find_columns(found.header, wanted, label)
    kept = [i for i in range(found.n_above, len(rows)) if any(not isinstance(c, str) or c.strip() for c in rows[i])]
    malformed = []
    if kept and is_total(rows[kept[-1]], (rows[i] for i in kept[:-1])):
        malformed.append(f"{label} row {kept.pop() + 1} is a row of totals, not a unit. Remove it")
    columns = {name: _column([rows[i][position] for i in kept]) for name, position in positions.items()}
    yield Block(columns, f"{label} row", np.array(kept, dtype=int) + 1, malformed, point_is_decimal=False)
