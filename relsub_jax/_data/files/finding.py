"""Find the files that a path, a folder or a pattern stands for, and say what was passed over."""

import fnmatch
import glob
import os
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from relsub_jax._data.files.parts import File, Frame, Part, _reading, _stamp
from relsub_jax._runtime.errors import DataError, DataWarning, warn

PARQUET_SUFFIXES = {".parquet", ".parq", ".pq"}
WORKBOOK_SUFFIXES = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
_PACKED_SUFFIXES = {".gz", ".bz2", ".xz", ".zst", ".zip"}
_SUFFIXES = {".csv", ".tsv", ".tab", ".txt"} | _PACKED_SUFFIXES | PARQUET_SUFFIXES | WORKBOOK_SUFFIXES
_OTHER_DATA = """
    json jsonl ndjson feather arrow arrows ipc orc avro dat data psv prn asc sav dta sas7bdat xpt rds rda rdata h5 hdf5
    pkl pickle npy npz mat mtw mwx mpx jmp dbf db sqlite duckdb mdb accdb numbers lz4 snappy br zstd 7z rar tar tgz pqt
"""
_NOTES = ("readme", "license", "licence", "notice", "makefile", "changelog")
_TABLE_FORMATS = {
    "_delta_log": ("Delta", "deltalake.DeltaTable(path).to_pyarrow_dataset() or polars.scan_delta(path)"),
    "metadata/*.metadata.json": ("Iceberg", "polars.scan_iceberg(path) or PyIceberg's scan().to_arrow_batch_reader()"),
    ".hoodie": ("Hudi", "the Arrow table that a Hudi reader gives"),
}


def _is_left_by_a_tool(piece: str) -> bool:
    """As pyarrow has it, and the lock files of spreadsheets."""
    return piece.startswith((".", "_", "~$"))


def tables_among(names: Iterable[str], label: str) -> list[str]:
    """The entries of a folder or an archive that are tables. It warns of others that look like data."""
    tables, passed_over = [], []
    for name in sorted(names):
        path = PurePosixPath(name.replace("\\", "/").lower())
        if any(map(_is_left_by_a_tool, path.parts[:-1])) or path.name.startswith((".", "~$", *_NOTES)):
            continue
        if not path.name.startswith("_") and path.suffix in _SUFFIXES:
            tables.append(name)
        elif path.suffix in _SUFFIXES or (path.suffix[1:] in ("", *_OTHER_DATA.split()) and path.name[0] != "_"):
            passed_over.append(name)
    if passed_over:
        warn(
            f"Passed over {_some(passed_over)} in {label}. If they hold units, save them as CSV or Parquet under "
            "names that do not begin with an underscore.",
            DataWarning,
        )
    _warn_of_copies(tables, label)
    return tables


def _some(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:5])) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")


def _warn_of_copies(names: Sequence[str], label: str) -> None:
    stems: dict[str, str] = {}
    for name in names:
        stem = name
        while (split := os.path.splitext(stem))[1].lower() in _SUFFIXES:
            stem = split[0]
        if (other := stems.setdefault(stem, name)) != name:
            message = f"{label} has both {other!r} and {name!r}. If one is a copy, its units count twice: leave it out."
            warn(message, DataWarning)
            return


def _in_folder(folder: str) -> list[str]:
    files = (os.path.join(root, name) for root, _, names in os.walk(folder) for name in names)
    names = (os.path.relpath(file, folder) for file in files if os.path.isfile(file))
    return [os.path.join(folder, name) for name in tables_among(names, folder)]


def _matching(pattern: str) -> list[str]:
    """A wildcard matches nothing that a tool has left. Spark writes a folder that is named like one Parquet file."""
    asked = [piece for piece in Path(pattern).parts if _is_left_by_a_tool(piece)]
    found = set()
    for match in glob.glob(pattern, recursive=True):
        hidden = filter(_is_left_by_a_tool, Path(match).parts)
        if all(any(fnmatch.fnmatch(piece, wanted) for wanted in asked) for piece in hidden):
            if os.path.isfile(match):
                found.add(match)
            elif Path(match).suffix.lower() in _SUFFIXES:
                found.update(_in_folder(match))
    return list(found)


def expand(name: str) -> list[str]:
    path = os.path.expanduser(name)
    if os.path.isfile(path):
        return [path]
    if os.path.isdir(path):
        found, problem = _in_folder(path), f"The folder {name} holds no CSV, Parquet or Excel file. Check its name."
    elif os.path.exists(path):
        found, problem = [], f"{name} is a pipe or a device. Save its content to a file and read that."
    elif "://" in name:
        found, problem = [], f"{name} is an address, not a file. Download it first."
    else:
        found = _matching(path)
        problem = f"No file matches {name!r:.300}. Check the name, and that the working folder is {os.getcwd()}."
    if not found:
        raise DataError(problem)
    refuse_versioned_tables(found)
    return sorted(found)


def refuse_versioned_tables(paths: Iterable[str]) -> None:
    """Such a table keeps the files of its old versions, and only its log says which are current."""
    parents = {os.path.dirname(os.path.abspath(path)) for path in paths}
    for folder in sorted({above for parent in map(Path, parents) for above in (parent, *parent.parents)}):
        for mark, (kind, reader) in _TABLE_FORMATS.items():
            if glob.glob(os.path.join(glob.escape(str(folder)), mark)):
                raise DataError(
                    f"{folder} is a {kind} table, whose files hold rows that were since replaced or deleted. In "
                    f"Python, give {reader} as the source. For the command line, export it to one Parquet file."
                )


_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml"}


def _members(archive: File) -> list[File]:
    with zipfile.ZipFile(archive.path) as opened:
        entries = sorted(opened.infolist(), key=lambda entry: entry.filename)
    if any(entry.filename in _WORKBOOK_MEMBERS for entry in entries):
        return [replace(archive, kind="workbook")]
    tables = set(tables_among((entry.filename for entry in entries if not entry.is_dir()), archive.label))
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
        kind = "parquet" if suffix in PARQUET_SUFFIXES else "workbook" if suffix in WORKBOOK_SUFFIXES else "text"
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
        for path in expand(os.fsdecode(name)):
            if (real := os.path.realpath(path)) in paths:
                raise DataError(f"{path} is named twice, which would count its units twice. Name it once.")
            paths[real] = path
    if not paths:
        raise DataError("The list of files is empty. Check the pattern that made it.")
    if len(paths) > 1:
        refuse_versioned_tables(paths)
    return [file for path in paths.values() for file in _identify(path)]


def find_parts(source: Any) -> list[Part]:
    if any(hasattr(type(source), method) for method in ("__arrow_c_stream__", "collect_schema", "scanner")):
        return [Frame(source)]
    return [*find_files(source)]
