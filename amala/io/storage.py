"""Files that are written whole or not at all: arrays and tables."""

import csv
import errno
import json
import os
import secrets
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from amala._arrays import Arrays
from amala._errors import InputError, describe, reading
from amala.execution.memory import require_memory
from amala.io.readers.arrays import member_header, read_member

PathLike = str | os.PathLike[str]
Metadata = dict[str, Any]  # what JSON can hold

PARTIAL = ".amala-partial-"
_HEADER = "__amala__"
_FORMULA_STARTS = ("=", "+", "-", "@")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a name to write to, which replaces `path` once the block has ended and the bytes are on disk.

    The name is hidden, lies in the same folder and ends as `path` does, so writers pick the same format.
    """
    path = Path(path)
    if os.path.isdir(path):
        raise InputError(f"{path}: is a folder, where the name of a file to write is needed")
    partial = path.with_name(PARTIAL + secrets.token_hex(6) + "".join(path.suffixes[-2:])[-32:])
    try:
        with writing(path):
            partial.touch(exist_ok=False)
            yield partial
            with partial.open("rb+") as stream:
                os.fsync(stream.fileno())
            partial.replace(path)
    except Exception as error:
        # A writer that is interrupted may then fail to close, as zipfile does. The interrupt is what happened.
        cause = error.__context__
        while isinstance(cause, Exception):
            cause = cause.__context__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


def save_arrays(
    path: PathLike, arrays: Arrays, metadata: Metadata, kind: str, version: int, compress: bool = False
) -> None:
    """Write an .npz without pickle. The same content gives the same bytes, compressed or not."""
    contents = {"kind": kind, "version": version, "arrays": list(arrays), "metadata": dict(metadata)}
    header = to_json(contents)
    members = {_HEADER: np.frombuffer(header.encode(), np.uint8), **arrays}
    with atomic_path(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, array in members.items():
            write_member(archive, name, array, compress)


def write_member(archive: zipfile.ZipFile, name: str, array: np.ndarray, compress: bool = False) -> None:
    info = zipfile.ZipInfo(f"{name}.npy")  # dated 1980, where a bare name could take today's date
    info.compress_type = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    info._compresslevel = 1  # type: ignore[attr-defined]  # it has no public name before Python 3.13
    with archive.open(info, "w", force_zip64=True) as member:
        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def require_version(name: object, found: int, newest: int) -> None:
    if found > newest:
        versions = f"format version {found}, and this one reads up to {newest}"
        raise InputError(f"{name}: was written by a newer amala ({versions}); upgrade amala")


def load_arrays(path: PathLike, kinds: tuple[str, ...], version: int) -> tuple[Arrays, Metadata]:
    """The arrays and metadata of a file of one of these kinds, of this version or an older one.

    The file's own "kind" and "version" are in the metadata, unless it was saved with keys of those names.
    """
    wanted = " or ".join(kinds)
    with reading(path), zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if _HEADER not in names:
            raise InputError(f"{path}: is not an amala {wanted} file")
        headers = [member_header(archive, name, str(path)) for name in names]
        if any(each.dtype.hasobject for each in headers):
            raise InputError(f"{path}: holds Python objects, and loading those could run code")
        n_bytes = sum(each.n_bytes for each in headers)
        require_memory(n_bytes, f"{path}: loading it", "use a machine with more")
        header = json.loads(read_member(archive, _HEADER).tobytes())
        if header["kind"] not in kinds:
            raise InputError(f"{path}: is an amala {header['kind']} file, not an amala {wanted} file")
        require_version(path, header["version"], version)
        metadata = {"kind": header["kind"], "version": header["version"], **header["metadata"]}
        # By the header's list, since a damaged directory can hide members without any error.
        return {name: read_member(archive, name) for name in header["arrays"]}, metadata


def write_csv(path: PathLike, rows: Iterable[Mapping[str, object]]) -> None:
    """Write one row a mapping, in UTF-8, with the columns in order of first appearance."""
    rows = list(rows)
    columns = list(dict.fromkeys(column for row in rows for column in row))
    table: list[Sequence[object]] = [columns, *([row.get(column) for column in columns] for row in rows)]
    with (
        atomic_path(path) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream,
    ):
        csv.writer(stream).writerows([_cell(value) for value in line] for line in table)


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def write_json(path: PathLike, content: Metadata) -> None:
    write_text(path, json.dumps(content, default=_plain, indent=2) + "\n")


def rows_of(table: Mapping[str, Any]) -> Iterator[dict[str, object]]:
    """From columns. NaN becomes a blank cell."""
    for row in zip(*(np.asarray(column).tolist() for column in table.values()), strict=True):
        yield {name: cell if cell == cell else "" for name, cell in zip(table, row, strict=True)}


def rows_without(path: Path, names: Iterable[str]) -> list[dict[str, str]]:
    """The rows that `write_csv` wrote there, if any, except those with these names."""
    if not path.exists():
        return []
    dropped = set(map(_cell, names))
    with reading(path), path.open(encoding="utf-8-sig", newline="") as stream:
        return [row for row in csv.DictReader(stream) if row["name"] not in dropped]


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula. Numbers stay as they are."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return "'" + value
    return value


def to_json(metadata: Metadata) -> str:
    return json.dumps(metadata, default=_plain)


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"metadata cannot hold a {type(value).__name__}")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        causes = {
            errno.ENOSPC: "the disk is full; free some space or write elsewhere",
            errno.ENOENT: f"the folder {path.parent} does not exist",
        }
        raise InputError(f"{path}: cannot be written: {causes.get(error.errno or 0, describe(error))}") from error
