"""Turn a file's bytes into UTF-8 chunks that end at a line end, with every line end a newline."""

import codecs
import re
from collections.abc import Iterator, Sequence
from typing import IO

from relsub_jax._data.files.parts import File
from relsub_jax._data.files.request import option
from relsub_jax._runtime.errors import DataError

CHUNK_BYTES = 2**22
MAX_LINE_BYTES = 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949", "cp950", "cp1253", "cp1254")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero that goes with each digit and separator.
    even, odd = head[0:2000:2], head[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def _guess_code_page(chunk: bytes) -> str:
    from charset_normalizer import from_bytes

    cells = dict.fromkeys(cell for cell in re.split(rb'[,;\t\n"]', chunk[: 2**20]) if not cell.isascii())
    sample = b" ".join(list(cells)[:500]) or bytes(byte for byte in chunk if byte > 127)[:2000]
    # Detection is poor on a few accents among plain letters, and those are most often Western European.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES), threshold=1.0).best()
    return best.encoding if best else "cp1252"


class TextChunks:
    """The text of a file. `expected` holds the names and labels that it should contain, as clues to a code page."""

    def __init__(self, file: File, encoding: str | None, expected: Sequence[str]) -> None:
        self._file, self._encoding = file, encoding
        self._clues = [text for text in expected if not text.isascii()]
        self._code_page: str | None = None
        self._seen_utf8 = False
        self.guessed: str | None = None
        """The code page that has been assumed so far, if any."""

    def __iter__(self) -> Iterator[tuple[bytes, bool]]:
        """Each chunk, and whether it is the last."""
        with self._file.open() as stream:
            pieces = self._pieces(stream)
            held = next(pieces, b"").removeprefix(codecs.BOM_UTF8)
            for piece in pieces:
                # A final carriage return stays behind, since its newline may open the next piece.
                cut = held.rfind(b"\n") + 1 or held.rfind(b"\r", 0, -1) + 1
                if not cut and len(held) > MAX_LINE_BYTES:
                    cut = len(held)
                if cut:
                    yield self._clean(held[:cut]), False
                held = held[cut:] + piece
            held = held.removesuffix(b"\x1a")
            yield self._clean(held if held.endswith((b"\n", b"\r")) else held + b"\n"), True

    def _pieces(self, stream: IO[bytes]) -> Iterator[bytes]:
        piece = stream.read(CHUNK_BYTES)
        encoding = _marked_encoding(piece) or (None if piece.startswith(codecs.BOM_UTF8) else self._encoding)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        n_bytes, line = 0, 1
        while piece:
            n_bytes += len(piece)
            self._file.check_unpacked(n_bytes)
            following = stream.read(CHUNK_BYTES)
            if decoder:
                try:
                    piece = decoder.decode(piece, final=not following).encode()
                except UnicodeError as error:
                    line += piece[: getattr(error, "start", 0)].count(b"\n")
                    raise DataError(
                        f"{self._file.label} line {line} is not {encoding} text. If the file is complete, give the "
                        f"encoding in which it was saved, as in {option('encoding', 'cp1252')}."
                    ) from None
                line += piece.count(b"\n")
            yield piece
            piece = following

    def _clean(self, chunk: bytes) -> bytes:
        if b"\r" in chunk:
            chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if chunk.isascii():
            return chunk
        if self._code_page is None:
            try:
                chunk.decode()
            except UnicodeDecodeError:
                return self._decode_legacy(chunk).encode()
            self._seen_utf8 = True
            return chunk
        return self._decode_in(chunk, self._code_page).encode()

    def _decode_in(self, chunk: bytes, code_page: str) -> str:
        # Escapes keep unknown bytes distinct, so that two labels never merge into one.
        text = chunk.decode(code_page, "backslashreplace")
        if text.count("\\x") > chunk.count(b"\\x"):
            self.guessed = code_page
        return text

    def _decode_legacy(self, chunk: bytes) -> str:
        text = chunk.decode(errors="surrogateescape")
        n_stray = len(chunk) - len(text.encode(errors="ignore"))
        n_high = len(chunk) - len(chunk.decode("ascii", "ignore"))
        if self._seen_utf8 or 3 * n_stray <= n_high:
            # UTF-8, with a few letters pasted in by another program.
            self._seen_utf8, self.guessed = True, "utf-8 mixed with cp1252"
            return text.translate(_WESTERN)
        for page in _CODE_PAGES if self._clues else ():
            folded = chunk.decode(page, "replace").casefold()
            if all(clue.casefold() in folded for clue in self._clues):
                self._code_page = page
                break
        else:
            self._code_page = self.guessed = _guess_code_page(chunk)
        return self._decode_in(chunk, self._code_page)
