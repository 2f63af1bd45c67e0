"""The parts of a source: one for each file, zip member or data frame."""

import bz2
import gzip
import lzma
import os
import urllib.parse
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from relsub_jax._runtime.errors import DataError

MAX_PACKING = 200
"""How many times its own size a packed file may unpack to, once past `FREE_UNPACKED` bytes."""
FREE_UNPACKED = 2**28


def _zstandard(stream: IO[bytes]) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(stream, "zstd")


_PACKINGS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zX": lzma.open,
    b"\x28\xb5\x2f\xfd": _zstandard,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
}
# zipfile raises RuntimeError for a password, and its subclass NotImplementedError for an unknown packing.
_UNREADABLE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


@dataclass(frozen=True, eq=False)
class Frame:
    """A data frame or an Arrow stream."""

    frame: Any
    label = "the data frame"
    kind = "frame"

    def check_unchanged(self) -> None:
        """A frame is read only once, so a later change cannot mix with what was read."""


@dataclass(frozen=True)
class File:
    """A file or a zip member, as it was when it was found."""

    path: str
    label: str
    kind: str
    """One of "text", "parquet" and "workbook"."""
    stamp: tuple[int, int]
    packed: int
    unpacked: int
    """Bytes of content, as far as the file declares them: a lower bound for a compressed stream."""
    member: str | None = None

    @property
    def name(self) -> str:
        return os.path.basename(self.member or self.path)

    @property
    def partitions(self) -> tuple[tuple[str, str], ...]:
        return partitions(self.label)

    def check_unchanged(self) -> None:
        try:
            unchanged = _stamp(self.path) == self.stamp
        except OSError:
            unchanged = False
        if not unchanged:
            raise DataError(
                f"{self.label} was changed or removed while in use. Wait until it is complete, then read or scan it "
                "again."
            )

    def check_unpacked(self, n_bytes: int) -> None:
        if n_bytes > max(FREE_UNPACKED, MAX_PACKING * self.packed):
            raise DataError(
                f"{self.label} unpacks to over {MAX_PACKING} times its size, which real data do not. "
                "If you trust it, unpack it and read the result."
            )

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked content. A failure to read it becomes a `DataError`."""
        self.check_unpacked(self.unpacked)
        with _reading(self.label), ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(open(self.path, "rb"))
            if self.member is not None:
                stream = stack.enter_context(stack.enter_context(zipfile.ZipFile(stream)).open(self.member))
            unpack = _PACKINGS.get(magic := stream.read(4)) or _PACKINGS.get(magic[:2])
            stream.seek(0)
            yield stack.enter_context(unpack(stream)) if unpack else stream


Part = File | Frame


@contextmanager
def _reading(label: str) -> Iterator[None]:
    try:
        yield
    except _UNREADABLE as error:
        raise DataError(
            f"Cannot read {label}: {getattr(error, 'strerror', None) or error}. "
            "Check that it is complete, readable and has no password, or export it again."
        ) from error


def _stamp(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


def partitions(path: str) -> tuple[tuple[str, str], ...]:
    """The columns that a file's folders name, as in ``year=2020/``."""
    pairs = (map(urllib.parse.unquote, piece.split("=", 1)) for piece in Path(path).parts[:-1] if "=" in piece[1:])
    return tuple((name, "" if value == "__HIVE_DEFAULT_PARTITION__" else value) for name, value in pairs)
