"""Merged cells, formulas and errors, in every format of workbook."""

import re
import struct
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt

import relsub_jax as rs

FRAME = pd.DataFrame({"site": [*"NNNS"], "id": [1, 2, 3, 4], "lower": [5.0, 6, 7, 8], "upper": [9, None, 10, 11]})
COLUMNS = {"lower": "lower", "upper": "upper"}


def write_xls(path, error):
    book = xlwt.Workbook()
    sheet = book.add_sheet("units")
    for column, name in enumerate(FRAME):
        for row, value in enumerate([name, *FRAME[name]]):
            if value == value and value != "N":
                sheet.write(row, column, value)
    sheet.write_merge(1, 3, 0, 0, "N")
    if error:
        sheet.row(2).set_cell_error(3, "#N/A!")
    book.save(path)


def write_xlsb(path, error):
    """No library writes this format, so its records are laid out here as [MS-XLSB] gives them."""

    def record(kind, content=b""):
        return (bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7])) + bytes([len(content)]) + content

    def text(string):
        return struct.pack("<I", len(string)) + string.encode("utf-16-le")

    sheet = record(129) + record(148, struct.pack("<4I", 0, 4, 0, 3)) + record(145)
    for row, cells in enumerate([FRAME.columns, *FRAME.itertuples(index=False)]):
        sheet += record(0, struct.pack("<I", row) + bytes(13))
        for column, cell in enumerate(cells):
            place = struct.pack("<2I", column, 0)
            if cell != cell:
                sheet += record(3, place + b"\x2a") * error
            elif cell != "N" or row == 1:
                sheet += (
                    record(6, place + text(cell))
                    if isinstance(cell, str)
                    else record(5, place + struct.pack("<d", cell))
                )
    sheet += record(146) + record(176, struct.pack("<4I", 1, 3, 0, 0)) + record(130)
    book = record(131) + record(143) + record(156, bytes(8) + text("r1") + text("units")) + record(144) + record(132)
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    links = f'<Relationships><Relationship Id="r1" Type="{kind}/{{}}" Target="{{}}"/></Relationships>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("_rels/.rels", links.format("officeDocument", "xl/workbook.bin"))
        archive.writestr("xl/workbook.bin", book)
        archive.writestr("xl/_rels/workbook.bin.rels", links.format("worksheet", "worksheets/sheet1.bin"))
        archive.writestr("xl/worksheets/sheet1.bin", sheet)


def write_by_pandas(path, error):
    frame = FRAME.assign(upper=[9, "#N/A", 10, 11]) if error else FRAME
    frame.set_index(["site", "id"]).to_excel(path, engine="odf" if path.suffix == ".ods" else "openpyxl")


@pytest.mark.parametrize(
    ("suffix", "write"), [("xlsx", write_by_pandas), ("ods", write_by_pandas), ("xls", write_xls), ("xlsb", write_xlsb)]
)
def test_a_merged_cell_holds_for_all_its_rows_and_an_error_is_no_blank(tmp_path, suffix, write):
    write(path := tmp_path / f"units.{suffix}", error=False)
    data = rs.read(path, **COLUMNS, where={"site": "N"})
    assert (data.time.tolist(), data.failed.tolist()) == ([5, 6, 7], [True, False, True])
    write(path, error=True)
    with pytest.raises(rs.DataError, match=r"must hold numbers, but does not at .* row 3 \('#"):
        rs.read(path, **COLUMNS)


def test_a_merged_count_is_refused(tmp_path):
    FRAME.assign(n=4).set_index(["n", "id"]).to_excel(tmp_path / "units.xlsx")
    with pytest.raises(rs.DataError, match=r"row 3 .*Unmerge"):
        rs.read(tmp_path / "units.xlsx", **COLUMNS, count="n")


@pytest.mark.parametrize("results", [(0, 0), (0, 2)])
def test_formulas_are_read_only_if_they_were_calculated(tmp_path, results):
    with xlsxwriter.Workbook(path := tmp_path / "units.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["t", "f", "entry"])
        for row, result in enumerate(results, 1):
            sheet.write_row(row, 0, [3 + 2 * row, 1])
            sheet.write_formula(row, 2, f"=A{row + 1}-5", None, result)
    if any(results):
        assert rs.read(path, time="t", failed="f", entry="entry").entry.tolist() == [0, 2]
    else:
        with pytest.raises(rs.DataError, match="formula with no saved result"):
            rs.read(path, time="t", failed="f", entry="entry")


@pytest.mark.parametrize(("from_1904", "new_year"), [(False, 43_831), (True, 42_369)])
def test_day_numbers_follow_the_workbooks_own_epoch(tmp_path, from_1904, new_year):
    with xlsxwriter.Workbook(path := tmp_path / "units.xlsx", {"date_1904": from_1904}) as book:
        for row, cells in enumerate([["in", "out"], ["(date)", "(date)"], [new_year, None], ["Total", 1]]):
            (book.worksheets() or [book.add_worksheet()])[0].write_row(row, 0, cells)
    with pytest.warns(rs.DataWarning, match="Skipped") as notes:
        assert rs.read(path, start_date="in", end_date="out", as_of="2020-01-31").time.tolist() == [30]
    assert len(notes) == 2


def write_rows(path, rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(path)


@pytest.mark.parametrize("cell", ["#REF!", "=A1+1"])
@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [(rb'<c r="\w+"', b"<c"), (rb'<(c|row) r="\w+"', rb"<\1"), (b'"', b"'"), (b"><(?!/)", b">\n  <")],
)
def test_bad_cells_are_found_however_the_xml_is_written(tmp_path, cell, pattern, replacement):
    path = tmp_path / "units.xlsx"
    write_rows(path, [["lower", "upper"], [5, 9], [6, cell], [7, 10]])
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    members[sheet] = re.sub(pattern, replacement, members[sheet])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    with pytest.raises(rs.DataError, match=r"'upper' must hold numbers.* row 3 "):
        rs.read(path, **COLUMNS)


def test_only_filled_cells_count_towards_a_sheets_size(tmp_path):
    path = tmp_path / "units.xlsx"
    rows = [["lower", "upper"], [5, 9], [6, None]]
    write_rows(path, rows, lambda sheet: setattr(sheet["CZ1048576"], "number_format", "0.0"))
    assert rs.read(path, **COLUMNS).time.tolist() == [5, 6]
    write_rows(path, rows, lambda sheet: setattr(sheet["CZ1048576"], "value", 1))
    with pytest.raises(rs.DataError, match="spans over"):
        rs.read(path, **COLUMNS)
