"""Where a NIfTI header places its image. It says so up to three times: in pixdim, the qform and the sform."""

from typing import Any, NamedTuple

import numpy as np

from amala._feedback import warn
from amala.imaging.image import Grid
from amala.io.readers.stored import RAS_TO_LPS, SFORM_IS_TRUE, long_axes, scan_grid, spread

_MILLIMETRES_BY_CODE = {1: 1e3, 3: 1e-3}  # the low three bits of xyzt_units: metres, microns
_SCANNER = 1  # the code of a form in the scanner's own coordinates
_TOLERANCE = 0.1  # voxels by which the two forms may differ
_SIZE_TOLERANCE = 0.01  # and the share by which two voxel sizes may


class Place(NamedTuple):
    grid: Grid
    rival: Grid | None = None  # the sform's, where the qform was preferred
    is_plain: bool = False  # whether any reader is sure to agree


def find_place(header: Any, affine: np.ndarray, shape: tuple[int, ...], name: str) -> Place:
    """Between the forms, choose as ITK does, and keep the shear and the sform's voxel size, which ITK drops."""
    unit = _MILLIMETRES_BY_CODE.get(int(header["xyzt_units"]) & 7, 1.0)
    in_millimetres = np.diag([unit, unit, unit, 1.0])
    if not (header["sform_code"] or header["qform_code"]):  # the standard's method 1: spacing alone
        return Place(scan_grid(shape, in_millimetres @ np.diag([*header["pixdim"][1:4], 1.0]), name))
    grid = scan_grid(shape, in_millimetres @ RAS_TO_LPS @ affine, name)
    if header["descrip"] == SFORM_IS_TRUE:
        return Place(grid)
    by_qform = _by_qform(header, in_millimetres, shape, name)
    if by_qform and header["sform_code"] > _SCANNER and not grid.matches(by_qform, _TOLERANCE):
        warn(f"{name}: {_disagreement(grid, by_qform, 'qform', 'sform')}")
        return Place(by_qform, grid)
    axes = long_axes(shape, name)
    sizes = unit * np.abs(header["pixdim"][1:4][axes])
    if not np.allclose(sizes, grid.spacing, rtol=_SIZE_TOLERANCE, atol=0):
        factors = np.ones(4)
        factors[axes] = sizes / grid.spacing
        warn(
            f"{name}: its voxels measure {_times(grid.spacing)} mm by its sform, which is used, but {_times(sizes)} "
            f"mm by its pixdim. If pixdim is right, lengths and volumes will be wrong until you save the file "
            f"with nibabel after image.set_sform(image.affine * [{', '.join(f'{x:.7g}' for x in factors)}])"
        )
    elif by_qform and not grid.matches(by_qform, _TOLERANCE + 2 * _shear(grid) * max(shape)):  # a qform has no shear
        warn(f"{name}: {_disagreement(grid, by_qform, 'sform', 'qform')}")
    is_square = grid.ndim == 3 and spread(grid.grid_to_world[:-1, :-1]) > 1 - 1e-10
    agree = np.allclose(sizes, grid.spacing, rtol=1e-6, atol=0) and grid.matches(by_qform or grid, 1e-3)
    return Place(grid, is_plain=is_square and agree)


def _by_qform(header: Any, in_millimetres: np.ndarray, shape: tuple[int, ...], name: str) -> Grid | None:
    """A broken qform matters only where it would be preferred."""
    if not (header["qform_code"] and header["sform_code"]):
        return None
    try:
        return scan_grid(shape, in_millimetres @ RAS_TO_LPS @ header.get_qform(), name)
    except Exception:
        if header["sform_code"] > _SCANNER:
            raise
        return None


def _shear(grid: Grid) -> float:
    """The most voxels by which right angles would move a point, for each voxel of its distance."""
    axes = grid.grid_to_world[:-1, :-1] / grid.spacing
    return float(np.abs(axes.T @ axes - np.eye(grid.ndim)).max() * grid.spacing.max() / grid.spacing.min())


def _disagreement(one: Grid, other: Grid, used: str, unused: str) -> str:
    is_mirrored = np.linalg.det(one.world_to_grid @ other.grid_to_world) < 0
    return (
        f"its qform and sform disagree{', even on left and right' * bool(is_mirrored)}; the {used} is used. "
        f"If the {unused} is right, save the file with nibabel after image.set_{used}(image.get_{unused}(), 1)"
    )


def _times(sizes: np.ndarray) -> str:
    return " x ".join(f"{size:.4g}" for size in sizes)
