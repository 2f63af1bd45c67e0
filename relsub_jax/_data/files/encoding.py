"""Turn the bytes of a text file into chunks of UTF-8, whatever encoding the file was saved in.

Each chunk ends at the end of a line, and every line ends in a newline, so that `text` has only one kind of input to
parse. The encoding comes from the file's byte order mark, or else from the user. Without either, the file is read as
UTF-8 until that fails, and a Windows code page is then guessed.
"""

import codecs
import re
from collections.abc import Iterator, Sequence
from typing import IO

from relsub_jax._data.files.parts import File
from relsub_jax._data.files.request import option
from relsub_jax._runtime.errors import DataError

CHUNK_BYTES = 2**22
"""A file is read this many bytes at a time."""
MAX_LINE_BYTES = 2**20
"""A longer line is refused, so that a file without line ends cannot fill the memory."""

# The mark of UTF-32-LE begins with that of UTF-16-LE, so it must be tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DOS_END_OF_FILE = b"\x1a"
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949", "cp950", "cp1253", "cp1254")

# Python's "surrogateescape" decodes a byte that is not UTF-8 as the character U+DC00 plus that byte.
_ESCAPES_TO_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_NOT_WESTERN = rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]"
"""Western European text seldom has three accented letters in a row, and cp1252 leaves these five bytes undefined."""

# An encoding is judged from a sample, whose size these limit.
_SEARCHED_BYTES = 2**20
_SAMPLE_CELLS = 500
_SAMPLE_BYTES = 2000


class TextChunks:
    """Iterating over this gives the text of a file in chunks of UTF-8.

    `encoding` is the one that the user gave, if any. `expected` holds names and labels that the file should contain.
    Those that go beyond ASCII are clues to its code page.
    """

    def __init__(self, file: File, encoding: str | None, expected: Sequence[str]) -> None:
        self._file = file
        self._encoding = encoding
        self._clues = [text for text in expected if not text.isascii()]
        self._code_page: str | None = None
        self._seen_utf8 = False
        self.guessed: str | None = None
        """The encoding that has had to be assumed so far, if any."""

    def __iter__(self) -> Iterator[tuple[bytes, bool]]:
        """Yield each chunk, and whether it is the last."""
        with self._file.open() as stream:
            pieces = self._read_pieces(stream)
            held = next(pieces, b"").removeprefix(codecs.BOM_UTF8)
            for piece in pieces:
                cut = _end_of_whole_lines(held)
                if cut:
                    yield self._normalise(held[:cut]), False
                held = held[cut:] + piece
            held = held.removesuffix(_DOS_END_OF_FILE)
            if not held.endswith((b"\n", b"\r")):
                held += b"\n"
            yield self._normalise(held), True

    def _read_pieces(self, stream: IO[bytes]) -> Iterator[bytes]:
        """Read the file in pieces that end anywhere. If the encoding is known at the start, convert them to UTF-8."""
        piece = stream.read(CHUNK_BYTES)
        encoding = self._known_encoding(piece)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        n_bytes = 0
        line = 1
        while piece:
            n_bytes += len(piece)
            self._file.check_unpacked(n_bytes)
            following = stream.read(CHUNK_BYTES)
            if decoder:
                try:
                    piece = decoder.decode(piece, final=not following).encode()
                except UnicodeError as error:
                    n_good_bytes = getattr(error, "start", 0)
                    line += piece[:n_good_bytes].count(b"\n")
                    raise DataError(
                        f"{self._file.label} line {line} is not {encoding} text. If the file is complete, give the "
                        f"encoding in which it was saved, as in {option('encoding', 'cp1252')}."
                    ) from None
                line += piece.count(b"\n")
            yield piece
            piece = following

    def _known_encoding(self, head: bytes) -> str | None:
        """Name the encoding to convert from, if any. What the file's first bytes show overrides the user's choice."""
        wide = _wide_encoding(head)
        if wide:
            return wide
        if head.startswith(codecs.BOM_UTF8):
            return None
        return self._encoding

    def _normalise(self, chunk: bytes) -> bytes:
        """Make a chunk valid UTF-8, with a newline for every kind of line end."""
        if b"\r" in chunk:
            chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if chunk.isascii():
            return chunk
        if self._code_page is not None:
            return self._decode_in(chunk, self._code_page).encode()
        try:
            chunk.decode()
        except UnicodeDecodeError:
            return self._decode_invalid_utf8(chunk).encode()
        self._seen_utf8 = True
        return chunk

    def _decode_invalid_utf8(self, chunk: bytes) -> str:
        """Decode a chunk that is not valid UTF-8. If it is in a code page, that holds for the rest of the file."""
        escaped = chunk.decode(errors="surrogateescape")
        n_invalid = len(chunk) - len(escaped.encode(errors="ignore"))
        n_beyond_ascii = len(chunk) - len(chunk.decode("ascii", "ignore"))
        is_mostly_utf8 = 3 * n_invalid <= n_beyond_ascii
        if self._seen_utf8 or is_mostly_utf8:
            # This is UTF-8, with a few letters pasted in by another program.
            self._seen_utf8 = True
            self.guessed = "utf-8 mixed with cp1252"
            return escaped.translate(_ESCAPES_TO_WESTERN)
        self._code_page = self._code_page_from_clues(chunk)
        if self._code_page is None:
            self._code_page = _guess_code_page(chunk)
            self.guessed = self._code_page
        return self._decode_in(chunk, self._code_page)

    def _code_page_from_clues(self, chunk: bytes) -> str | None:
        """Find the first code page in which the chunk contains every clue. Returns None if there is none."""
        if not self._clues:
            return None
        for code_page in _CODE_PAGES:
            text = chunk.decode(code_page, "replace").casefold()
            if all(clue.casefold() in text for clue in self._clues):
                return code_page
        return None

    def _decode_in(self, chunk: bytes, code_page: str) -> str:
        """Decode a chunk in a code page. If that lacks some of the bytes, it counts as a guess from then on."""
        # Escapes keep unknown bytes distinct, so that two labels never merge into one.
        text = chunk.decode(code_page, "backslashreplace")
        has_unknown_bytes = text.count("\\x") > chunk.count(b"\\x")
        if has_unknown_bytes:
            self.guessed = code_page
        return text


def _end_of_whole_lines(text: bytes) -> int:
    """Find where to cut text so that it ends with a whole line. Returns 0 if more must be read first."""
    end = text.rfind(b"\n") + 1
    if not end:
        # A final carriage return stays behind, since its newline may open the next piece.
        end = text.rfind(b"\r", 0, -1) + 1
    if not end and len(text) > MAX_LINE_BYTES:
        # The parser refuses such a line, and can give its number.
        end = len(text)
    return end


def _wide_encoding(head: bytes) -> str | None:
    """Recognise UTF-16 or UTF-32 from a file's first bytes. Returns None for any other encoding."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte that goes with each digit and separator.
    even = head[0:_SAMPLE_BYTES:2]
    odd = head[1:_SAMPLE_BYTES:2]
    if _looks_like_utf16(high_bytes=odd, low_bytes=even):
        return "utf-16-le"
    if _looks_like_utf16(high_bytes=even, low_bytes=odd):
        return "utf-16-be"
    return None


def _looks_like_utf16(high_bytes: bytes, low_bytes: bytes) -> bool:
    """Say whether most high bytes are zero and few low bytes are, as in UTF-16 text that is mostly ASCII."""
    return high_bytes.count(0) > len(high_bytes) / 2 and low_bytes.count(0) < len(low_bytes) / 10


def _guess_code_page(chunk: bytes) -> str:
    """Guess a code page from the distinct cells that go beyond ASCII. The numbers around them would tell nothing."""
    from charset_normalizer import from_bytes

    cells = re.split(rb'[,;\t\n"]', chunk[:_SEARCHED_BYTES])
    telling_cells = list(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    sample = b" ".join(telling_cells[:_SAMPLE_CELLS])
    if not sample:
        sample = bytes(byte for byte in chunk if byte > 127)[:_SAMPLE_BYTES]
    # Detection is poor on a few accents among plain letters, and those are most often Western European.
    if not re.search(_NOT_WESTERN, sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES), threshold=1.0).best()
    return best.encoding if best else "cp1252"
