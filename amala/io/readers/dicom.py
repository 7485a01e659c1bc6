"""DICOM files and series, through SimpleITK.

ITK's own series reader takes every slice's type from the first, which truncates values when the rescale
slope varies, and it ignores gantry tilt and missing slices. So ITK decodes each file, and we stack them.
"""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from amala._errors import InputError, reading
from amala.imaging.image import Grid
from amala.io.readers import dicom_stack, itk
from amala.io.readers.dicom_stack import Slab
from amala.io.readers.stored import Stored, scan_grid, sliced

_SERIES_UID, _SERIES_NUMBER, _INSTANCE_NUMBER = "0020|000e", "0020|0011", "0020|0013"
_POSITION, _IMAGE_TYPE, _INSTANCE_UID, _BITS = "0020|0032", "0008|0008", "0008|0018", "0028|0100"
_CONTEXT = ("0008|0016", "0010|0020", "0020|000d", "0008|103e")  # class, patient, study, description
_TAGS = (_SERIES_UID, _SERIES_NUMBER, _INSTANCE_NUMBER, _POSITION, _IMAGE_TYPE, _INSTANCE_UID, _BITS, *_CONTEXT)
# Storage classes without an image: directories, waveforms, presentation states, raw data, reports,
# documents, radiotherapy structures and plans, and Siemens's private objects.
_NO_IMAGE = re.compile(
    rb"1\.2\.840\.10008\.(1\.3\.10|5\.1\.4\.1\.1\.(9|11|66|88|104|481\.[3-9]))\b|1\.3\.12\.2\.1107\.5\.9\.1\b"
)
_UNCOMPRESSED = re.compile(rb"\x02\0\x10\0UI..1\.2\.840\.10008\.1\.2(\.[12])?\0")  # its transfer syntax
_PIXEL_DATA = re.compile(rb"\xe0\x7f[\x08\x09\x10]\0|\x7f\xe0\0\x10")  # its tag, in either byte order
_LONG_HEADER = 2**20  # bytes


@dataclass(frozen=True, eq=False)
class DicomFile:
    path: Path
    name: str  # what messages call it
    shape: tuple[int, ...]  # columns, rows, frames
    grid_to_world: np.ndarray
    n_components: int
    tags: dict[str, str]

    def stacks_with(self, other: "DicomFile") -> bool:
        return (
            self.shape[2] == 1
            and bool(self.tags[_POSITION] and other.tags[_POSITION])
            and (self.shape, self.n_components) == (other.shape, other.n_components)
            and dicom_stack.are_parallel(self.grid_to_world, other.grid_to_world)
        )


def group_series(paths: Sequence[Path]) -> list[tuple[str, list[DicomFile]]]:
    """Sort the files of one folder into stacks of one series, size and orientation, each with its number."""
    by_series: dict[str, list[list[DicomFile]]] = defaultdict(list)
    for path in paths:
        with reading(path):
            with path.open("rb") as stream:
                if _NO_IMAGE.search(stream.read(256)):  # the class comes first after the preamble
                    continue
            file = _read_header(path, str(path))
        stacks = by_series[file.tags[_SERIES_UID]]
        if stack := next((stack for stack in stacks if file.stacks_with(stack[0])), None):
            stack.append(file)
        else:
            stacks.append([file])
    images = []
    for stack in itertools.chain.from_iterable(by_series.values()):
        are_copies = all(file.tags == stack[0].tags for file in stack)  # of one 2D image, so not a time series
        images += [[file] for file in stack] if are_copies else [stack]
    return [(stack[0].tags[_SERIES_NUMBER] or str(count), stack) for count, stack in enumerate(images, 1)]


def open_file(path: Path, name: str) -> Stored:
    return open_series([_read_header(path, name)], name)


def open_series(files: Sequence[DicomFile], name: str) -> Stored:
    first = files[0]
    if "MOSAIC" in first.tags[_IMAGE_TYPE]:
        raise InputError(f"{name}: is a Siemens mosaic; convert it to NIfTI first, for example with dcm2niix")
    for file in files:
        _require_pixels(file)
    stack = dicom_stack.stack([part for file in files for part in _slabs(file)], name)
    n_repeats, is_colour = len(stack.layers[0]), first.n_components == 3
    is_flat = first.shape[2] > 1 and not first.grid_to_world[:3, 2].any()
    if is_colour and n_repeats > 1:
        raise InputError(f"{name}: is a time series in colour; name the files of one time point")

    def load(channels: slice) -> np.ndarray:
        decode = lru_cache(maxsize=1)(partial(_read_voxels, is_flat=is_flat))
        chosen = (layer[0 if is_colour else channels.start] for layer in stack.layers)
        values = np.concatenate([slab.cut(decode(slab.path, slab.name)) for slab in chosen], axis=2)
        return values[..., channels] if is_colour else values

    shape = (*first.shape[:2], sum(len(layer[0].frames) for layer in stack.layers))
    grid = scan_grid(shape, stack.grid_to_world, name)
    itk_grid = partial(_itk_grid, first, stack, shape)
    return Stored(grid, "scan", load, 3 if is_colour else n_repeats, is_colour, itk_grid=itk_grid)


def _require_pixels(file: DicomFile) -> None:
    """ITK makes up the pixels that a header promises and an uncompressed file does not hold."""
    n_bytes = math.prod(file.shape) * int(file.tags.get(_BITS) or 8) // 8  # an old pickle lacks the tag
    spare = file.path.stat().st_size - n_bytes
    with file.path.open("rb") as stream:
        if spare > _LONG_HEADER or not _UNCOMPRESSED.search(stream.read(1024)):
            return
        stream.seek(0)
        if not _PIXEL_DATA.search(stream.read(max(spare, 0))):
            size = " x ".join(map(str, file.shape))
            raise InputError(
                f"{file.name}: holds fewer than the {size} pixels of its header; it is cut short or damaged"
            )


def _read_voxels(path: Path, name: str, is_flat: bool) -> np.ndarray:
    if not is_flat:
        return itk.read_voxels(path, "GDCMImageIO", name)
    from amala.io.readers.dicom_frames import read_voxels

    return read_voxels(path)


def _slabs(file: DicomFile) -> list[Slab]:
    """A file whole, or frame by frame if it describes them so."""
    frames, n_frames = [], file.shape[2]
    if n_frames > 1:
        from amala.io.readers.dicom_frames import read_frames

        frames = read_frames(file.path, n_frames, file.grid_to_world, file.name)
    if frames:
        return [Slab(file.path, file.name, range(k, k + 1), *frame) for k, frame in enumerate(frames)]
    return [Slab(file.path, file.name, range(n_frames), file.grid_to_world, (float(file.tags[_INSTANCE_NUMBER] or 0),))]


def _itk_grid(first: DicomFile, stack: dicom_stack.Stack, shape: tuple[int, ...]) -> Grid | None:
    """ITK stacks the files of a series at right angles to the first, and frames as they come."""
    if first.shape[2] > 1:
        order = [frame for layer in stack.layers for slab in layer for frame in slab.frames]
        return sliced(shape, first.grid_to_world) if order == list(range(shape[2])) else None
    matrix = stack.layers[0][0].grid_to_world.copy()
    matrix[:3, 2] *= np.linalg.norm(stack.grid_to_world[:3, 2]) / np.linalg.norm(matrix[:3, 2])
    return sliced(shape, matrix)


def _read_header(path: Path, name: str) -> DicomFile:
    header = itk.read_header(path, "GDCMImageIO", name)
    tags = {tag: header.GetMetaData(tag).strip(" \0") if header.HasMetaDataKey(tag) else "" for tag in _TAGS}
    return DicomFile(
        path.absolute(),
        name,
        header.GetSize(),
        itk.grid_to_world(header),
        header.GetNumberOfComponents(),
        tags,
    )
