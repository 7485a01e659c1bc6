"""NRRD, through pynrrd: unlike ITK it reads bzip2, and tells the units."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from amala._errors import InputError
from amala.io.readers.itk_grid import ask_itk
from amala.io.readers.stored import MAX_DEFLATE_RATIO, Stored, millimetres, require_bytes, scan_grid

_SIGNS_TO_LPS = {
    "right-anterior-superior": (-1, -1, 1),
    "ras": (-1, -1, 1),
    "left-anterior-superior": (1, -1, 1),
    "las": (1, -1, 1),
}
_SPATIAL_KINDS = ("domain", "space", "???", "none")
_COLOUR_KINDS = ("rgb-color", "rgba-color")
_COMPRESSION = {"gz": MAX_DEFLATE_RATIO, "gzip": MAX_DEFLATE_RATIO, "bz2": math.inf, "bzip2": math.inf}


def open_file(path: Path, name: str) -> Stored:
    header = nrrd.read_header(str(path))
    sizes = [int(size) for size in header["sizes"]]
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * len(sizes))]
    directions = _directions(header, len(sizes))
    spatial = [axis for axis, kind in enumerate(kinds) if kind in _SPATIAL_KINDS and axis in directions][:3]
    others = [axis for axis in range(len(sizes)) if axis not in spatial]
    if "space directions" not in header:
        directions = {axis: np.eye(3)[place] * directions[axis] for place, axis in enumerate(spatial)}
    shape = [sizes[axis] for axis in spatial]
    grid = scan_grid(shape, _grid_to_world(header, {axis: directions[axis] for axis in spatial}), name)
    n_channels = math.prod(sizes[axis] for axis in others)
    is_colour = len(others) == 1 and kinds[others[0]] in _COLOUR_KINDS

    data_file = header.get("data file", header.get("datafile", path.name))
    if "%" in data_file or data_file.startswith("LIST"):
        raise InputError(f"{name}: spreads its voxels over several files; save it as one .nrrd")
    require_bytes(math.prod(sizes), path.parent / data_file, name, _COMPRESSION.get(header["encoding"], 1))
    require_bytes(header.get("line skip", header.get("lineskip", 0)), path.parent / data_file, name)

    def load(channels: slice) -> np.ndarray:
        values = nrrd.read(str(path), index_order="F")[0]
        return np.asarray(values.transpose(spatial + others).reshape(*shape, n_channels)[..., channels])

    itk_grid = partial(ask_itk, path, grid.shape)
    return Stored(grid, "scan", load, 3 if is_colour else n_channels, is_colour, itk_grid=itk_grid)


def _directions(header: dict[str, Any], ndim: int) -> dict[int, np.ndarray]:
    """The step of each axis that has one: a vector, or the bare spacing of a file without a space."""
    if "space directions" not in header:
        return dict(enumerate(np.nan_to_num(header.get("spacings", np.ones(ndim)), nan=1.0)))
    steps = {axis: np.array(step, float) for axis, step in enumerate(header["space directions"])}
    return {axis: step for axis, step in steps.items() if np.nan_to_num(step.flat[:3]).any()}


def _grid_to_world(header: dict[str, Any], steps: dict[int, np.ndarray]) -> np.ndarray:
    matrix = np.eye(4)
    for column, step in enumerate(steps.values()):
        matrix[: len(step[:3]), column] = step[:3]
    origin = np.nan_to_num(header.get("space origin", np.zeros(3)))[:3]
    matrix[: len(origin), 3] = origin
    units = header.get("space units") or [unit for axis, unit in enumerate(header.get("units", [])) if axis in steps]
    for row, unit in enumerate(units[:3]):
        matrix[row] *= millimetres(unit) or 1.0
    signs = _SIGNS_TO_LPS.get(header.get("space", "").lower().removesuffix("-time").removesuffix("t"), (1, 1, 1))
    return np.asarray(np.diag([*signs, 1]) @ matrix)
