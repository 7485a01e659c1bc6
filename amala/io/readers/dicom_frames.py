"""The frames of an enhanced multi-frame DICOM file, through pydicom: ITK looks at the first frame's tags alone."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom

from amala._errors import InputError


class Frame(NamedTuple):
    grid_to_world: np.ndarray
    rank: tuple[float, ...]  # its order among the frames at one position
    rescale: tuple[float, float]  # the slope and intercept that are still to be applied to what ITK gives


def read_frames(path: Path, n_frames: int, grid_to_world: np.ndarray, name: str) -> list[Frame]:
    """No frames, if the file does not describe them one by one. What it leaves open comes from ITK's matrix."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")  # of breaches of the standard in tags that we do not use
        file = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        groups = file.get("PerFrameFunctionalGroupsSequence") or []
        shared = (file.get("SharedFunctionalGroupsSequence") or [{}])[0]
    if groups and len(groups) != n_frames:
        raise InputError(f"{name}: is damaged: it has {n_frames} frames, but describes {len(groups)}")
    frames = []
    for index, own in enumerate(groups):
        slope, intercept = _rescale(own, shared, file)
        applied = _rescale(shared, groups[0], file) if grid_to_world[:3, 2].any() else (1, 0)  # by ITK, if it decodes
        order = _value([own], "FrameContentSequence", "DimensionIndexValues")
        rank = (*([] if order is None else order), index)
        ratio = slope / applied[0]
        frames.append(Frame(_place([own, shared], grid_to_world, index), rank, (ratio, intercept - ratio * applied[1])))
    return frames


def read_voxels(path: Path) -> np.ndarray:
    """As stored, (columns, rows, frames, components). ITK refuses frames that all lie at one position."""
    values = pydicom.pixels.pixel_array(path)
    return values.reshape(*values.shape[:3], -1).transpose(2, 1, 0, 3)


def _place(groups: list[Any], grid_to_world: np.ndarray, index: int) -> np.ndarray:
    matrix = grid_to_world.copy()
    spacing = np.linalg.norm(matrix[:3, :2], axis=0)
    directions = matrix[:3, :2] / spacing
    if (cosines := _value(groups, "PlaneOrientationSequence", "ImageOrientationPatient")) is not None:
        directions = cosines.reshape(2, 3).T / np.linalg.norm(cosines.reshape(2, 3), axis=1)
    if (sizes := _value(groups, "PixelMeasuresSequence", "PixelSpacing")) is not None:
        spacing = sizes[::-1]  # between rows, then between columns
    position = _value(groups, "PlanePositionSequence", "ImagePositionPatient")
    matrix[:3, :2] = directions * spacing
    matrix[:3, 3] = grid_to_world[:3] @ [0, 0, index, 1] if position is None else position
    return matrix


def _rescale(first: Any, second: Any, file: Any) -> tuple[float, float]:
    slope, intercept = (
        _value([first, second], "PixelValueTransformationSequence", tag, file)
        for tag in ("RescaleSlope", "RescaleIntercept")
    )
    return 1.0 if slope is None else slope.item() or 1.0, 0.0 if intercept is None else intercept.item()


def _value(groups: list[Any], sequence: str, tag: str, *others: Any) -> np.ndarray | None:
    """The numbers of a tag, from the first functional group that has it."""
    items = [item for group in groups for item in group.get(sequence) or []]
    found = (value for item in [*items, *others] if (value := item.get(tag)) not in (None, ""))
    return next((np.array(value, float, ndmin=1) for value in found), None)
