"""Arrays in memory, and NumPy's .npy and .npz files."""

import math
import zipfile
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from amala._errors import InputError
from amala.imaging.image import Grid
from amala.imaging.memory import format_bytes, require_memory
from amala.imaging.readers.stored import MAX_DEFLATE_RATIO, Stored, long_axes


class ArrayHeader(NamedTuple):
    shape: tuple[int, ...]
    n_bytes: int


def open_array(array: np.ndarray, name: str, has_channels: bool) -> Stored:
    """An array has channels, along its last axis, only when the caller chooses one."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name}: holds values of type {array.dtype}, where real numbers are needed")
    if not has_channels:
        if sum(length > 1 for length in array.shape) == 4:
            raise InputError(
                f"{name}: has shape {array.shape}; if the last axis holds channels or time points, "
                "choose one with --channel (channel= in Python)"
            )
        array = array[..., None]
    shape = tuple(array.shape[axis] for axis in long_axes(array.shape[:-1], name))
    return Stored(
        Grid.of_array(shape),
        "array",
        lambda channels: array[..., channels],
        n_channels=array.shape[-1],
        is_placed=False,
    )


def file_array(path: Path, member: str | None) -> np.ndarray:
    """The array of an .npy file, mapped and not read, or the one that holds the images of an .npz file."""
    if path.suffix.lower() == ".npy":
        return np.asarray(np.lib.format.open_memmap(path, mode="r"))
    status = path.stat()
    return _unpacked(path.absolute(), str(path), member, (status.st_mtime_ns, status.st_size, status.st_ino))


def member_header(archive: zipfile.ZipFile, member: str, name: str) -> ArrayHeader:
    """The size of an array in an .npz file, checked against the bytes that are there to back it."""
    info = archive.getinfo(f"{member}.npy")
    with archive.open(info) as stream:
        is_first_version = np.lib.format.read_magic(stream) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise InputError(f"{name}: '{member}' holds Python objects, and loading those could run code")
    n_bytes = math.prod(shape) * dtype.itemsize
    ratio = 1 if info.compress_type == zipfile.ZIP_STORED else MAX_DEFLATE_RATIO
    if not 0 <= n_bytes <= min(info.file_size, ratio * info.compress_size):
        raise InputError(
            f"{name}: is damaged: '{member}' claims {format_bytes(n_bytes)} that it does not hold"
        )
    return ArrayHeader(shape, n_bytes)


@lru_cache(maxsize=3)  # a zip cannot be read image by image; three are the images, their labels and masks
def _unpacked(path: Path, name: str, member: str | None, edition: tuple[int, ...]) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        members = [entry.removesuffix(".npy") for entry in archive.namelist() if entry.endswith(".npy")]
        if member is None and "images" in members:
            member = "images"
        if member is None:
            members = [each for each in members if len(member_header(archive, each, name).shape) >= 2]
            member = members[0] if len(members) == 1 else None
        if not members:
            raise InputError(f"{name}: holds no array of images")
        if member not in members:
            raise InputError(
                f"{name}: choose one of its arrays ({', '.join(members[:8])}), as {name}:{members[0]}"
            )
        n_bytes = member_header(archive, member, name).n_bytes
        require_memory(n_bytes, f"{name}: unpacking it", "save it as .npy, which is read image by image")
        with archive.open(f"{member}.npy") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)
