"""What calamine does not tell of a sheet: which of its blanks and zeros are errors, and which cells are merged."""

import collections
import io
import itertools
import re
import struct
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

Place = tuple[int, int]
"""A row and a column, from 0."""

_UNCALCULATED = "a formula with no saved result"
_ERROR = re.compile(
    rb'<(?:\w+:)?c ([^>]*\bt="e"[^>]*)>(?:<(?:\w+:)?f\b[^>]*>[^<]*(?:</[\w:]+>)?)?(?:<[\w:]+>(#[^<]*))?'
)
_FORMULA = re.compile(
    rb"<(?:\w+:)?c ([^>]*)><(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</[\w:]+>)(?:<(?:\w+:)?(?:v|is)>(<?[^<]*))?"
)
_MERGE = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+)(\d+):([A-Z]+)(\d+)"')


class SheetDetails(NamedTuple):
    errors: dict[Place, str]
    merges: list[tuple[Place, Place]]
    """The first and the last cell of each."""
    from_1904: bool = False


def column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def details(content: io.BytesIO, sheet: str) -> SheetDetails:
    if content.getbuffer()[:2] != b"PK":
        return _xls(content.getvalue(), sheet)
    with zipfile.ZipFile(content) as archive:
        names = archive.namelist()
        return (_xlsx if "xl/workbook.xml" in names else _xlsb if "xl/workbook.bin" in names else _ods)(archive, sheet)


def _linked(archive: zipfile.ZipFile, workbook: str, key: str) -> bytes:
    links = ElementTree.fromstring(archive.read(f"xl/_rels/{workbook}.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def _xlsx(archive: zipfile.ZipFile, sheet: str) -> SheetDetails:
    book = archive.read("xl/workbook.xml")
    sheets = ElementTree.fromstring(book).iterfind("{*}sheets/{*}sheet")
    keys = next(one.attrib for one in sheets if one.get("name") == sheet)
    xml = _linked(archive, "workbook.xml", next(value for name, value in keys.items() if name.endswith("}id")))

    def placed(cells: list[tuple[bytes, bytes]]) -> Iterator[tuple[Place, bytes, bytes]]:
        for attributes, text in cells:
            if found := re.search(rb'\br="([A-Z]{1,3})(\d{1,7})"', attributes):
                yield (int(found[2]) - 1, column_number(found[1]) - 1), attributes, text

    errors = {}
    results: dict[int, dict[Place, bytes]] = collections.defaultdict(dict)
    for place, attributes, result in placed(_FORMULA.findall(xml)):
        results[place[1]][place] = result
        if result in (b"", b"</v>") and b't="str"' not in attributes:
            errors[place] = _UNCALCULATED
    # XlsxWriter saves 0 for each result that it was not given, and asks for the workbook to be calculated on loading.
    if re.search(rb'fullCalcOnLoad="(1|true)"', book):
        zeros = (column for column in results.values() if {*column.values()} == {b"0"})
        errors |= dict.fromkeys(itertools.chain.from_iterable(zeros), _UNCALCULATED)
    errors |= {place: text.decode(errors="replace") or "#ERROR" for place, _, text in placed(_ERROR.findall(xml))}
    merges = [
        ((int(r) - 1, column_number(c) - 1), (int(s) - 1, column_number(d) - 1)) for c, r, d, s in _MERGE.findall(xml)
    ]
    return SheetDetails(errors, merges, bool(re.search(rb'date1904="(1|true)"', book)))


def _xls(content: bytes, sheet: str) -> SheetDetails:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, on_demand=True, logfile=io.StringIO())
    cells = book.sheet_by_name(sheet)
    errors = {
        (row, column): xlrd.error_text_from_code.get(cells.cell_value(row, column), "#ERROR")
        for row in range(cells.nrows)
        for column, kind in enumerate(cells.row_types(row))
        if kind == xlrd.XL_CELL_ERROR
    }
    merges = [((top, left), (bottom - 1, right - 1)) for top, bottom, left, right in cells.merged_cells]
    return SheetDetails(errors, merges, book.datemode == 1)


def _records(content: bytes) -> Iterator[tuple[int, bytes]]:
    """A binary workbook is records, each with its kind and its length written seven bits to the byte."""
    stream = io.BytesIO(content)

    def number() -> int:
        value, shift = 0, 0
        while (byte := stream.read(1)[0]) & 0x80:
            value, shift = value | (byte & 0x7F) << shift, shift + 7
        return value | byte << shift

    while stream.tell() < len(content):
        yield number(), stream.read(number())


_ROW, _CELL_ERROR, _FORMULA_ERROR, _WORKBOOK_PROPERTIES, _SHEET, _MERGED_CELLS = 0, 3, 11, 153, 156, 176


def _xlsb(archive: zipfile.ZipFile, sheet: str) -> SheetDetails:
    keys, from_1904 = {}, False
    for kind, record in _records(archive.read("xl/workbook.bin")):
        from_1904 |= kind == _WORKBOOK_PROPERTIES and bool(record[0] & 1)
        if kind == _SHEET:
            end = 12 + 2 * struct.unpack_from("<I", record, 8)[0]
            keys[record[end + 4 :].decode("utf-16-le")] = record[12:end].decode("utf-16-le")
    found, row = SheetDetails({}, [], from_1904), 0
    for kind, record in _records(_linked(archive, "workbook.bin", keys[sheet])):
        if kind == _ROW:
            (row,) = struct.unpack_from("<I", record)
        elif kind in (_CELL_ERROR, _FORMULA_ERROR):
            found.errors[row, struct.unpack_from("<I", record)[0]] = "#ERROR"
        elif kind == _MERGED_CELLS:
            top, bottom, left, right = struct.unpack_from("<4I", record)
            found.merges.append(((top, left), (bottom, right)))
    return found


def _attributes(element: Any) -> dict[str, str]:
    """Without their namespaces. A type of "error" comes last, since it stands beside another type."""
    pairs = sorted(element.attrib.items(), key=lambda pair: pair[1] == "error")
    return {name.rpartition("}")[2]: value for name, value in pairs}


def _ods(archive: zipfile.ZipFile, sheet: str) -> SheetDetails:
    tables = ElementTree.fromstring(archive.read("content.xml")).iterfind(".//{*}spreadsheet/{*}table")
    found, row = SheetDetails({}, []), 0
    for line in next(table for table in tables if _attributes(table).get("name") == sheet).iterfind(".//{*}table-row"):
        column = 0
        for cell in line:
            given = _attributes(cell)
            if given.get("value-type") == "error" or ("formula" in given and "value-type" not in given):
                found.errors[row, column] = "".join(cell.itertext()) or _UNCALCULATED
            # pandas writes a span of 0 for one of 1.
            down, across = (max(int(given.get(f"number-{way}-spanned", 1)) - 1, 0) for way in ("rows", "columns"))
            if down or across:
                found.merges.append(((row, column), (row + down, column + across)))
            column += int(given.get("number-columns-repeated", 1))
        row += int(_attributes(line).get("number-rows-repeated", 1))
    return found
