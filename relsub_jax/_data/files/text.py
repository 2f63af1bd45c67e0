"""Cut delimited text into blocks of cells, each row with its true line number.

pyarrow parses every chunk in which a line is a row. The rare chunk with a ragged row or a line break inside quotes goes
to the standard library's reader, which is slower but reports its lines and notices a quote that is never closed.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from relsub_jax._data.files import arrays
from relsub_jax._data.files.blocks import HEADER_ROWS, Block, find_columns, header_rank, is_total
from relsub_jax._data.files.encoding import MAX_LINE_BYTES, Chunks
from relsub_jax._data.files.request import option
from relsub_jax._data.files.sources import File
from relsub_jax._errors import DataError

_DELIMITERS = ",;\t|"


class _Layout(NamedTuple):
    label: str
    delimiter: str
    header: list[str]
    positions: dict[str, int]


def _lines(chunk: bytes) -> Iterator[str]:
    return (line.decode() for line in io.BytesIO(chunk))


def _check_line_lengths(chunk: bytes, line: int, label: str) -> None:
    start = 0
    while len(chunk) - start > MAX_LINE_BYTES:
        end = chunk.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            line += chunk.count(b"\n", 0, start)
            raise DataError(
                f"{label} line {line} is longer than {MAX_LINE_BYTES:,} bytes. Give a table with a line for each unit."
            )
        start = end + 1


def _find_header(chunk: bytes, wanted: Sequence[str], delimiter: str | None) -> tuple[str, list[str], int]:
    """The delimiter, the header, and the number of lines up to the header's end."""
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', chunk, re.IGNORECASE):
        delimiter = delimiter or declared[1].decode()
    best: tuple[str, list[str], int] = (",", [], 0)
    best_rank = (0, 0)
    for mark in delimiter or _DELIMITERS:
        reader = csv.reader(_lines(chunk), delimiter=mark, skipinitialspace=True)
        try:
            for row in itertools.islice(reader, HEADER_ROWS):
                rank = header_rank(row, wanted)
                if rank[0] == len(wanted):
                    return mark, row, reader.line_num
                if rank > best_rank:
                    best, best_rank = (mark, row, reader.line_num), rank
        except csv.Error:
            continue
    return best


def _layout(label: str, chunk: bytes, wanted: Sequence[str], delimiter: str | None) -> tuple[_Layout, int]:
    mark, header, n_lines = _find_header(chunk, wanted, delimiter)
    try:
        return _Layout(label, mark, header, find_columns(header, wanted, label)), n_lines
    except DataError as error:
        if not header or re.search(rb"[\0-\x08]", chunk[:1000]):
            raise DataError(f"{label} is not a table in a known format. Save it as CSV, Parquet or xlsx.") from None
        if len(header) == 1:
            raise DataError(f"{error} If that is several, give their separator: {option('delimiter', ':')}.") from None
        raise


def _parse_regular(chunk: bytes, layout: _Layout) -> tuple[dict[str, pa.Array], np.ndarray | None, int] | None:
    """The columns, the rows that are not blank (None for all) and the number of lines; None if it is irregular."""
    quoted = b'"' in chunk
    if quoted and layout.delimiter.encode() + b' "' in chunk:
        return None
    names = [str(position) for position in range(len(layout.header))]
    needed = sorted({names[position] for position in layout.positions.values()})
    try:
        table = pyarrow.csv.read_csv(
            # A quote left open swallows the added blank line, and so shows in the number of rows.
            pa.BufferReader(chunk + b"\n" if quoted else chunk),
            pyarrow.csv.ReadOptions(column_names=names, block_size=len(chunk) + 2, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                include_columns=needed, column_types=dict.fromkeys(needed, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    n_lines = table.num_rows - quoted
    if quoted and n_lines != chunk.count(b"\n"):
        return None
    columns = {name: table[names[position]].chunk(0)[:n_lines] for name, position in layout.positions.items()}
    if len(columns[next(iter(columns))]) != n_lines:
        return None
    filled = arrays.to_numpy(pc.binary_length(pc.ascii_trim_whitespace(next(iter(columns.values()))))) > 0
    if filled.all():
        return columns, None, n_lines
    # A row is blank only if its whole line is. A unit with its wanted cells missing must be reported.
    lines, padding = chunk.split(b"\n"), b' \t"' + layout.delimiter.encode()
    filled[~filled] = [bool(lines[row].strip(padding)) for row in np.flatnonzero(~filled)]
    mask = arrays.from_numpy(filled)
    return {name: column.filter(mask) for name, column in columns.items()}, np.flatnonzero(filled), n_lines


def _parse_irregular(chunk: bytes, layout: _Layout, line: int, final: bool) -> tuple[Block, int]:
    """The block, and how many lines it took: fewer than all if the chunk ends inside quotes."""
    reader = csv.reader(_lines(chunk), delimiter=layout.delimiter, skipinitialspace=True, strict=True)
    most = len(layout.header)
    least = max(position + 1 for position, name in enumerate(layout.header) if name.strip())
    cells: dict[str, list[str]] = {name: [] for name in layout.positions}
    numbers, malformed, done = [], [], 0
    try:
        for row in reader:
            number, done = line + done, reader.line_num
            if not "".join(row).strip():
                continue
            if len(row) < least or "".join(row[most:]).strip():
                malformed.append(
                    f"{layout.label} line {number} ({layout.delimiter.join(row)!r:.80}) has {len(row)} where the "
                    f"header has {most} cells. Complete or remove it, and put quotes around any cell that holds "
                    f"{layout.delimiter!r}"
                )
                continue
            numbers.append(number)
            for name, position in layout.positions.items():
                cells[name].append(row[position])
    except csv.Error as error:
        if final or "end of data" not in str(error):
            raise DataError(
                f"{layout.label} line {line + done} has a quote that is not closed at the end of its cell, or a cell "
                f"of over {csv.field_size_limit():,} characters. Close the quote, and double any quote inside a cell."
            ) from None
    columns = {name: arrays.from_strings(column) for name, column in cells.items()}
    return Block(columns, f"{layout.label} line", np.array(numbers, dtype=int), malformed), done


def _parse(chunk: bytes, layout: _Layout, line: int, final: bool) -> tuple[Block, int, bytes]:
    """The block, the number of lines that it took, and the lines that it left."""
    if parsed := _parse_regular(chunk, layout):
        columns, rows, n_lines = parsed
        numbers = range(line, line + n_lines) if rows is None else line + rows
        return Block(columns, f"{layout.label} line", numbers), n_lines, b""
    block, n_lines = _parse_irregular(chunk, layout, line, final)
    return block, n_lines, _after(chunk, n_lines)


def _after(chunk: bytes, n_lines: int) -> bytes:
    return chunk.split(b"\n", n_lines)[-1]


def _split_total(chunk: bytes, layout: _Layout, line: int) -> tuple[bytes, list[str]]:
    """Take a closing row of totals off the last chunk, since it could pass for a unit."""
    body = chunk.rstrip(b' \t\n"' + layout.delimiter.encode())
    start = body.rfind(b"\n") + 1

    def rows(lines: bytes) -> Iterator[list[str]]:
        return (text.replace('"', "").split(layout.delimiter) for text in _lines(lines))

    if not is_total(next(rows(body[start:]), []), rows(body[:start])):
        return chunk, []
    line += body.count(b"\n")
    return body[:start], [f"{layout.label} line {line} is a row of totals, not a unit. Remove it"]


def text_blocks(
    file: File,
    wanted: Sequence[str],
    *,
    delimiter: str | None = None,
    encoding: str | None = None,
    labels: Sequence[str] = (),
) -> Iterator[Block]:
    """The wanted columns of a text file, as strings. A file without any text gives no block."""
    chunks = Chunks(file, encoding, [*wanted, *labels])
    layout, line, left = None, 1, b""
    for piece, final in chunks:
        chunk = left + piece
        _check_line_lengths(chunk, line, file.label)
        if layout is None:
            if final and not chunk.strip():
                return
            layout, n_lines = _layout(file.label, chunk, wanted, delimiter)
            chunk, line = _after(chunk, n_lines), line + n_lines
        chunk, totals = _split_total(chunk, layout, line) if final else (chunk, [])
        block, n_lines, left = _parse(chunk or b"\n", layout, line, final)
        line += n_lines if chunk else 0
        yield block._replace(
            malformed=[*block.malformed, *totals],
            point_is_decimal=layout.delimiter not in ";\t",
            guessed_encoding=chunks.guessed,
        )
