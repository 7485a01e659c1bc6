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
from pathlib import Path

import numpy as np

from amala._errors import InputError, reading
from amala.io.readers import itk
from amala.io.readers.stored import Stored, scan_grid

_SERIES_UID, _SERIES_NUMBER, _INSTANCE_NUMBER = "0020|000e", "0020|0011", "0020|0013"
_POSITION, _IMAGE_TYPE, _INSTANCE_UID = "0020|0032", "0008|0008", "0008|0018"
_CONTEXT = ("0008|0016", "0010|0020", "0020|000d", "0008|103e")  # class, patient, study, description
# Storage classes without an image: directories, waveforms, presentation states, raw data, reports,
# documents, radiotherapy structures and plans, and Siemens's private objects.
_NO_IMAGE = re.compile(
    rb"1\.2\.840\.10008\.(1\.3\.10|5\.1\.4\.1\.1\.(9|11|66|88|104|481\.[3-9]))\b|1\.3\.12\.2\.1107\.5\.9\.1\b"
)
_POSITION_TOLERANCE = 0.1  # of the gap between slices: positions are stored as rounded text


@dataclass(frozen=True, eq=False)
class DicomFile:
    path: Path
    name: str  # what messages call it
    shape: tuple[int, ...]  # columns, rows, frames
    grid_to_world: np.ndarray
    n_components: int
    tags: dict[str, str]

    def stacks_with(self, other: "DicomFile") -> bool:
        steps, others = self.grid_to_world[:3, :2], other.grid_to_world[:3, :2]
        return (
            self.shape[2] == 1
            and bool(self.tags[_POSITION] and other.tags[_POSITION])
            and (self.shape, self.n_components) == (other.shape, other.n_components)
            and np.allclose(steps, others, rtol=0, atol=1e-3 * np.abs(steps).max())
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
    layers = _layers(files, name)
    shape = (*first.shape[:2], first.shape[2] * len(layers))
    grid = scan_grid(shape, _stack_to_world([layer[0] for layer in layers], name), name)
    n_repeats, is_colour = len(layers[0]), first.n_components == 3
    if is_colour and n_repeats > 1:
        raise InputError(f"{name}: is a time series in colour; name the files of one time point")

    def load(channels: slice) -> np.ndarray:
        chosen = [layer[0 if is_colour else channels.start] for layer in layers]
        slices = [itk.read_voxels(file.path, "GDCMImageIO", file.name) for file in chosen]
        values = np.concatenate(slices, axis=2)
        return values[..., channels] if is_colour else values

    return Stored(grid, "scan", load, 3 if is_colour else n_repeats, is_colour)


def _read_header(path: Path, name: str) -> DicomFile:
    header = itk.read_header(path, "GDCMImageIO", name)
    tags = {
        tag: header.GetMetaData(tag).strip(" \0") if header.HasMetaDataKey(tag) else ""
        for tag in (_SERIES_UID, _SERIES_NUMBER, _INSTANCE_NUMBER, _POSITION, _IMAGE_TYPE, _INSTANCE_UID, *_CONTEXT)
    }
    return DicomFile(
        path.absolute(),
        name,
        header.GetSize(),
        itk.grid_to_world(header),
        header.GetNumberOfComponents(),
        tags,
    )


def _layers(files: Sequence[DicomFile], name: str) -> list[list[DicomFile]]:
    """The files at each position along the normal. Repeats (times, echoes) go by instance number."""
    across, down = files[0].grid_to_world[:3, :2].T
    normal = np.cross(across, down) / math.prod(np.linalg.norm([across, down], axis=1))
    heights = np.array([file.grid_to_world[:3, 3] @ normal for file in files])
    order = np.argsort(heights, kind="stable")
    starts = np.flatnonzero(np.diff(heights[order]) > 1e-2 * np.linalg.norm(across)) + 1
    layers = [sorted((files[index] for index in part), key=_instance_number) for part in np.split(order, starts)]
    if len({len(layer) for layer in layers}) > 1:
        fullest = max(layers, key=len)
        raise InputError(
            f"{name}: some slices are repeated and others not ({fullest[0].path.name} and "
            f"{fullest[1].path.name} lie at one position); remove the copies, or restore the missing files"
        )
    return layers


def _instance_number(file: DicomFile) -> float:
    return float(file.tags[_INSTANCE_NUMBER] or 0)


def _stack_to_world(files: list[DicomFile], name: str) -> np.ndarray:
    """The third axis runs from slice to slice, which shears the grid when the gantry was tilted."""
    matrix = files[0].grid_to_world.copy()
    if len(files) > 1:
        positions = np.array([file.grid_to_world[:3, 3] for file in files])
        matrix[:3, 2] = step = (positions[-1] - positions[0]) / (len(files) - 1)
        misses = np.linalg.norm(positions - np.linspace(positions[0], positions[-1], len(files)), axis=1)
        if misses.max() > _POSITION_TOLERANCE * np.linalg.norm(step):
            gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
            raise InputError(
                f"{name}: its slices are unevenly spaced, from {gaps.min():.3g} mm to {gaps.max():.3g} mm "
                f"after {files[gaps.argmax()].path.name}; restore the missing slice, or resample the series"
            )
    return matrix
