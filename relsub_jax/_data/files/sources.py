"""The parts of a source: one for each file, zip member or data frame."""

import bz2
import gzip
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import IO, Any

from relsub_jax._data.files import finding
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
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml"}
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
        return finding.partitions(self.label)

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


def _members(archive: File) -> list[File]:
    with zipfile.ZipFile(archive.path) as opened:
        entries = sorted(opened.infolist(), key=lambda entry: entry.filename)
    if any(entry.filename in _WORKBOOK_MEMBERS for entry in entries):
        return [replace(archive, kind="workbook")]
    tables = set(finding.tables_among((entry.filename for entry in entries if not entry.is_dir()), archive.label))
    entries = [entry for entry in entries if entry.filename in tables]
    if not entries:
        raise DataError(f"{archive.label} holds no CSV, Parquet or Excel file. Check that it is the right archive.")
    if len({entry.filename for entry in entries}) < len(entries):
        raise DataError(f"{archive.label} holds two files of the same name. Unpack it and read the one you want.")
    archive.check_unpacked(sum(entry.file_size for entry in entries))
    members = []
    for entry in entries:
        suffix, label = PurePosixPath(entry.filename).suffix.lower(), f"{archive.label}/{entry.filename}"
        if suffix == ".zip":
            raise DataError(f"{label} is an archive within an archive. Unpack the outer one first.")
        kind = (
            "parquet"
            if suffix in finding.PARQUET_SUFFIXES
            else "workbook"
            if suffix in finding.WORKBOOK_SUFFIXES
            else "text"
        )
        members.append(
            File(archive.path, label, kind, archive.stamp, entry.compress_size, entry.file_size, entry.filename)
        )
    return members


def _identify(path: str) -> list[File]:
    """Tell a file's format by its first bytes, since exports often have the wrong suffix."""
    with _reading(path), open(path, "rb") as stream:
        stamp, magic = _stamp(path), stream.read(4)
        size = unpacked = stamp[0]
        if magic[:2] == b"\x1f\x8b" and size > 4:
            stream.seek(-4, os.SEEK_END)
            declared = int.from_bytes(stream.read(), "little")
            # Deflate cannot pack beyond 1,032 to 1: more than that is the ragged end of a file cut short.
            unpacked = declared if size < declared <= 1032 * size else size
        kind = {b"PAR1": "parquet", b"\xd0\xcf\x11\xe0": "workbook"}.get(magic, "text")
        file = File(os.path.abspath(path), path, kind, stamp, size, unpacked)
        return _members(file) if magic in (b"PK\x03\x04", b"PK\x05\x06") else [file]


def find_files(source: Any) -> list[File]:
    """The files and zip members of a path, folder, pattern or list of them, in the list's order."""
    names = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(names, list | tuple | set | frozenset | Iterator) or hasattr(names, "read"):
        names = [names]
    paths: dict[str, str] = {}
    for name in sorted(names, key=str) if isinstance(names, set | frozenset) else names:
        if not isinstance(name, str | os.PathLike):
            raise DataError(
                f"Cannot read from a {type(name).__name__}. Give a path, a pattern, a list of paths or one data "
                "frame. For arrays, use Lifetimes."
            )
        for path in finding.expand(os.fsdecode(name)):
            if (real := os.path.realpath(path)) in paths:
                raise DataError(f"{path} is named twice, which would count its units twice. Name it once.")
            paths[real] = path
    if not paths:
        raise DataError("The list of files is empty. Check the pattern that made it.")
    if len(paths) > 1:
        finding.refuse_versioned_tables(paths)
    return [file for path in paths.values() for file in _identify(path)]


def find_parts(source: Any) -> list[Part]:
    if any(hasattr(type(source), method) for method in ("__arrow_c_stream__", "collect_schema", "scanner")):
        return [Frame(source)]
    return [*find_files(source)]
