"""Cut delimited text into blocks of cells, each row with its true line number.

pyarrow parses every chunk in which a line is a row. The rare chunk with a ragged row or a line break inside quotes goes
to the standard library's reader, which is slower but reports its lines and notices a quote that is never closed.
"""

import contextlib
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

from relsub_jax._data.files import arrow
from relsub_jax._data.files.blocks import Block
from relsub_jax._data.files.encoding import MAX_LINE_BYTES, TextChunks
from relsub_jax._data.files.header import (
    HEADER_ROWS,
    Header,
    WantedColumns,
    find_columns,
    find_header,
    warn_of_a_doubtful_header,
)
from relsub_jax._data.files.margins import closing_kind
from relsub_jax._data.files.parts import File
from relsub_jax._data.files.request import option
from relsub_jax._runtime.errors import DataError

_DELIMITERS = ";\t|,"
_SPACES = "spaces"
"""In place of a delimiter: any run of spaces and tabs."""


class _Layout(NamedTuple):
    label: str
    delimiter: str
    header: list[str]
    positions: dict[str, int]
    least: int
    """The fewest cells that a row may have."""
    spaced: bool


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


def _tabbed(chunk: bytes) -> bytes:
    """Text in columns that spaces line up, with one tab between its cells."""
    chunk = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", chunk)
    if b'"' in chunk:
        return re.sub(rb'("[^"\n]*")|[ \t]+', lambda found: found[1] or b"\t", chunk)
    return re.sub(rb"[ \t]+", b"\t", chunk)


def _first_rows(chunk: bytes, mark: str) -> tuple[list[list[str]], list[int]]:
    """Some rows, and the number of lines up to each one's end, after a 0."""
    lines = _lines(chunk) if mark != _SPACES else (_tabbed(line).decode() for line in io.BytesIO(chunk))
    reader = csv.reader(lines, delimiter="\t" if mark == _SPACES else mark, skipinitialspace=True)
    rows, ends = [], [0]
    with contextlib.suppress(csv.Error):
        for row in itertools.islice(reader, HEADER_ROWS):
            rows.append(row)
            ends.append(reader.line_num)
    return rows, ends


def _find_header(chunk: bytes, wanted: WantedColumns, delimiter: str | None) -> tuple[str, Header, list[list[str]]]:
    """The delimiter, the header with the number of lines above the data, and the first rows of those."""
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', chunk, re.IGNORECASE):
        delimiter = delimiter or declared[1].decode()
    found, parted = [], False
    for order, mark in enumerate([delimiter] if delimiter else [*_DELIMITERS, _SPACES]):
        rows, ends = _first_rows(chunk, mark)
        header = find_header(rows, wanted)
        below = [row for row in rows[header.n_above :] if "".join(row).strip()]
        # Of delimiters that give the names alike, the right one also gives rows as long as the header.
        fits = 2 * sum(len(row) == len(header.names) for row in below[:20]) > len(below[:20])
        split = len(header.names) > 1 and not (mark == _SPACES and parted)
        parted |= fits and split
        merit = (header.rank[0], fits or header.rank[0] < len(wanted.names), fits and split, header.rank[1], -order)
        found.append((merit, mark, header._replace(n_above=ends[header.n_above]), below))
    return max(found, key=lambda one: one[0])[1:]


def _check_one_number_or_two(
    label: str, mark: str, header: Header, rows: list[list[str]], wanted: WantedColumns
) -> None:
    """Without a header, 12,5 and 2 500 may each be one cell."""
    cell = {",": r"\d+,\d+", _SPACES: r"\d{1,3},\d{3}"}.get(mark)
    if (
        cell
        and list(wanted.names) == ["1"]
        and not any(header.names)
        and all(re.fullmatch(cell, ",".join(r)) for r in rows)
    ):
        raise DataError(
            f"Each line of {label} may be one number or two. If it is one, give {option('delimiter', ';')}. If it is "
            f"two, name the second column too, or give {option('delimiter', ',' if mark == ',' else ' ')}."
        )


def _layout(label: str, chunk: bytes, wanted: WantedColumns, delimiter: str | None) -> tuple[_Layout, int]:
    mark, header, rows = _find_header(chunk, wanted, delimiter)
    if not header.names or (header.rank[0] < max(len(wanted.names), 1) and re.search(rb"[\0-\x08]", chunk[:1000])):
        raise DataError(f"{label} is not a table in a known format. Save it as CSV, Parquet or xlsx.")
    try:
        positions = find_columns(header.names, wanted, label)
    except DataError as error:
        if len(header.names) == 1:
            raise DataError(f"{error} If that is several, give their separator: {option('delimiter', ':')}.") from None
        raise
    if delimiter is None:
        _check_one_number_or_two(label, mark, header, rows, wanted)
    warn_of_a_doubtful_header(header, wanted, f"{label} line {header.n_above}")
    spaced, named = mark == _SPACES, [position for position, name in enumerate(header.names) if name.strip()]
    # Where spaces line the columns up, a short row does not show which of its cells are blank.
    least = (
        1
        if wanted.ragged and not spaced
        else 1 + max(*named, *positions.values(), 0 if named else len(header.names) - 1)
    )
    return _Layout(label, "\t" if spaced else mark, header.names, positions, least, spaced), header.n_above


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
    filled = arrow.to_numpy(pc.binary_length(pc.ascii_trim_whitespace(next(iter(columns.values()))))) > 0
    if filled.all():
        return columns, None, n_lines
    # A row is blank only if its whole line is. A unit with its wanted cells missing must be reported.
    lines, padding = chunk.split(b"\n"), b' \t"' + layout.delimiter.encode()
    filled[~filled] = [bool(lines[row].strip(padding)) for row in np.flatnonzero(~filled)]
    mask = arrow.from_numpy(filled)
    return {name: column.filter(mask) for name, column in columns.items()}, np.flatnonzero(filled), n_lines


def _parse_irregular(chunk: bytes, layout: _Layout, line: int, final: bool) -> tuple[Block, int]:
    """The block, and how many lines it took: fewer than all if the chunk ends inside quotes."""
    reader = csv.reader(_lines(chunk), delimiter=layout.delimiter, skipinitialspace=True, strict=True)
    most = len(layout.header)
    cells: dict[str, list[str]] = {name: [] for name in layout.positions}
    numbers, malformed, done = [], [], 0
    try:
        for row in reader:
            number, done = line + done, reader.line_num
            if not "".join(row).strip():
                continue
            if len(row) < layout.least or "".join(row[most:]).strip():
                malformed.append(
                    f"{layout.label} line {number} ({layout.delimiter.join(row)!r:.80}) has {len(row)} where the "
                    f"header has {most} cells. Complete or remove it, and put quotes around any cell that holds "
                    f"{layout.delimiter!r}"
                )
                continue
            numbers.append(number)
            for name, position in layout.positions.items():
                cells[name].append(row[position] if position < len(row) else "")
    except csv.Error as error:
        if final or "end of data" not in str(error):
            raise DataError(
                f"{layout.label} line {line + done} has a quote that is not closed at the end of its cell, or a cell "
                f"of over {csv.field_size_limit():,} characters. Close the quote, and double any quote inside a cell."
            ) from None
    columns = {name: arrow.from_strings(column) for name, column in cells.items()}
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


def _last_blocks(chunk: bytes, layout: _Layout, line: int) -> Iterator[Block]:
    """The last chunk, with its last row in a block by itself."""
    start = chunk.rstrip(b' \t\n"' + layout.delimiter.encode()).rfind(b"\n") + 1
    body, last = chunk[:start], chunk[start:]
    block, n_lines, left = _parse(body or b"\n", layout, line, final=False)
    yield block
    line += n_lines if body else 0
    if left:
        yield _parse(left + last, layout, line, final=True)[0]
        return

    def rows(lines: bytes) -> Iterator[list[str]]:
        return (text.replace('"', "").split(layout.delimiter) for text in _lines(lines))

    block, kind = _parse(last or b"\n", layout, line, final=True)[0], closing_kind(next(rows(last), []), rows(body))
    if block.malformed and kind == "total":
        # A row of totals is often short.
        padded = _parse(last, layout._replace(least=0), line, final=True)[0]
        block = padded._replace(malformed=block.malformed)
    yield block._replace(closing=kind if len(block.numbers) else None)


def text_blocks(
    file: File,
    wanted: WantedColumns,
    *,
    delimiter: str | None = None,
    encoding: str | None = None,
    labels: Sequence[str] = (),
) -> Iterator[Block]:
    """The wanted columns of a text file, as strings. A file without any text gives no block."""
    chunks = TextChunks(file, encoding, [*wanted.names, *labels])
    layout, line, left = None, 1, b""
    for piece, final in chunks:
        chunk = left + piece
        _check_line_lengths(chunk, line, file.label)
        if layout is None:
            if final and not chunk.strip():
                return
            layout, n_lines = _layout(file.label, chunk, wanted, delimiter)
            chunk, line = _after(chunk, n_lines), line + n_lines
        chunk = _tabbed(chunk) if layout.spaced else chunk
        if final:
            blocks = _last_blocks(chunk, layout, line)
        else:
            block, n_lines, left = _parse(chunk or b"\n", layout, line, final)
            blocks, line = iter([block]), line + (n_lines if chunk else 0)
        # Where semicolons or tabs part the cells, a comma may be the decimal mark, and a point part the thousands.
        point = layout.spaced or layout.delimiter not in ";\t" or (len(layout.header) == 1 and b"," not in chunk)
        for block in blocks:
            yield block._replace(point_is_decimal=point, guessed_encoding=chunks.guessed, header=layout.header)
