"""Arrays in memory, and NumPy's .npy and .npz files."""

import math
import zipfile
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import IO, Literal, NamedTuple

import numpy as np

from amala._errors import InputError
from amala.execution.memory import format_bytes, require_memory
from amala.imaging.image import Grid
from amala.io.readers.stored import (
    MAX_DEFLATE_RATIO,
    Stored,
    edition_of,
    long_axes,
    require_bytes,
    require_real,
)


class ArrayHeader(NamedTuple):
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype
    offset: int

    @property
    def n_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def open_array(array: np.ndarray, name: str, has_channels: bool) -> Stored:
    return _stored(array.shape, array.dtype, lambda: array, name, has_channels)


def open_part(path: Path, member: str | None, row: int | None, name: str, has_channels: bool) -> Stored:
    """The array of an .npy file or a member of an .npz file, or one row of it."""
    header = file_header(path, member)

    def fetch() -> np.ndarray:
        array = _mapped(path, header) if member is None else _unpacked(path, member, edition_of(path))
        return array if row is None else array[row]

    return _stored(header.shape if row is None else header.shape[1:], header.dtype, fetch, name, has_channels)


def file_header(path: Path, member: str | None) -> ArrayHeader:
    return _file_header(path, member, edition_of(path))


def choose_member(path: Path, asked: str | None, usual: str) -> str:
    """The array of an .npz file that was asked for, or else the one of the usual name, or the only stack."""
    with zipfile.ZipFile(path) as archive:
        members = [entry.removesuffix(".npy") for entry in archive.namelist() if entry.endswith(".npy")]
        if (asked or usual) in members:
            return asked or usual
        fitting = [each for each in members if len(member_header(archive, each, str(path)).shape) >= 2]
    if not fitting:
        raise InputError(f"{path}: holds no array with two axes or more")
    if asked is None and len(fitting) == 1:
        return fitting[0]
    absent = "" if asked is None else f"has no array '{asked}'; "
    raise InputError(f"{path}: {absent}choose one of its arrays ({', '.join(fitting[:8])}), as in {path}:{fitting[0]}")


def member_header(archive: zipfile.ZipFile, member: str, name: str) -> ArrayHeader:
    """The header of an array in an .npz file, checked against the bytes that are there to back it."""
    info = archive.getinfo(f"{member}.npy")
    with archive.open(info) as stream:
        header = _read_header(stream)
    ratio = 1 if info.compress_type == zipfile.ZIP_STORED else MAX_DEFLATE_RATIO
    if not header.dtype.hasobject and header.n_bytes > min(info.file_size, ratio * info.compress_size):
        raise InputError(f"{name}: is damaged: '{member}' claims {format_bytes(header.n_bytes)} that it does not hold")
    return header


def read_member(archive: zipfile.ZipFile, member: str) -> np.ndarray:
    with archive.open(f"{member}.npy") as stream:
        array = np.lib.format.read_array(stream, allow_pickle=False)
        if stream.read(1):  # the checksum is tested at the end, which a damaged shape would stop short of
            raise ValueError(f"'{member}' is longer than its header says")
    return array


def _stored(
    shape: tuple[int, ...], dtype: np.dtype, fetch: Callable[[], np.ndarray], name: str, has_channels: bool
) -> Stored:
    """An array has channels, along its last axis, only when the caller chooses one."""
    require_real(dtype, name)
    if not has_channels and sum(length > 1 for length in shape) == 4:
        raise InputError(
            f"{name}: has shape {shape}; if the last axis holds channels or time points, "
            "choose one with --channel (channel= in Python)"
        )
    spatial = shape[:-1] if has_channels else shape
    return Stored(
        Grid.of_array(tuple(spatial[axis] for axis in long_axes(spatial, name))),
        "array",
        lambda channels: fetch()[..., channels] if has_channels else fetch(),
        n_channels=shape[-1] if has_channels else 1,
        is_placed=False,
    )


def _read_header(stream: IO[bytes]) -> ArrayHeader:
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = read(stream)
    if min(shape, default=0) < 0:
        raise ValueError(f"shape {shape}")
    return ArrayHeader(shape, is_fortran, dtype, stream.tell())


@lru_cache(maxsize=16)  # every row of a stack asks
def _file_header(path: Path, member: str | None, edition: tuple[int, ...]) -> ArrayHeader:
    if member is None:
        with path.open("rb") as stream:
            header = _read_header(stream)
    else:
        with zipfile.ZipFile(path) as archive:
            header = member_header(archive, member, str(path))
    require_real(header.dtype, str(path))
    if member is None:
        require_bytes(header.offset + header.n_bytes, path, str(path))
    return header


def _mapped(path: Path, header: ArrayHeader) -> np.ndarray:
    """Mapped anew for each image: a mapping that stayed open would lock the file on Windows."""
    order: Literal["F", "C"] = "F" if header.is_fortran else "C"
    return np.asarray(np.memmap(str(path), header.dtype, "r", header.offset, header.shape, order))


@lru_cache(maxsize=3)  # a zip cannot be read image by image; three are the images, their labels and masks
def _unpacked(path: Path, member: str, edition: tuple[int, ...]) -> np.ndarray:
    n_bytes = file_header(path, member).n_bytes
    require_memory(n_bytes, f"{path}: unpacking it", "save it as .npy, which is read image by image")
    with zipfile.ZipFile(path) as archive:
        return read_member(archive, member)
