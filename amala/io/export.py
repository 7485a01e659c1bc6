"""Images, labels and warps as files that other tools read in the right place.

A `stem` is a path without its extension. Each writer returns the paths that it wrote, and the same content
gives the same bytes.
"""

import gzip
import math
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amala.imaging.image import Grid, Kind
from amala.imaging.labels import label_dtype
from amala.io.readers.stored import RAS_TO_LPS
from amala.io.storage import PathLike, atomic_path

_LONGEST_NIFTI1_AXIS = 2**15 - 1
_MILLIMETRES_PER_CENTIMETRE = 10
_SAMPLED_VOXELS = 1024
_WORTHWHILE_RATIO = 0.75  # of compressed to plain size


def write_image(stem: PathLike, data: np.ndarray, grid: Grid, kind: Kind, *, preview: bool = False) -> list[Path]:
    """Float32 values as NIfTI, or for a 2D picture or array as TIFF, which `preview` gives an 8-bit PNG too."""
    data = _on_grid(data, grid.shape).astype(np.float32, copy=False)
    if not _is_picture(grid, kind):
        return [_write_nifti(stem, data, grid)]
    paths = [_write_tiff(stem, data, grid)]
    return [*paths, _write_png(stem, _eight_bits(data))] if preview else paths


def write_labels(stem: PathLike, labels: np.ndarray, grid: Grid, kind: Kind) -> list[Path]:
    """Exact integers as NIfTI, or for a 2D picture or array as PNG (TIFF if they are not 0 to 65535)."""
    labels = _on_grid(labels, grid.shape)
    if labels.dtype.kind not in "biu":
        raise ValueError(f"labels must be integers, not {labels.dtype}")
    labels = labels.astype(label_dtype(labels), copy=False)
    if not _is_picture(grid, kind):
        return [_write_nifti(stem, labels, grid)]
    if labels.min() < 0 or labels.itemsize > 2:
        return [_write_tiff(stem, labels, grid)]
    return [_write_png(stem, labels.astype(f"u{labels.itemsize}", copy=False))]


def write_warp(stem: PathLike, vectors: np.ndarray, grid: Grid) -> list[Path]:
    """World vectors, (ndim, *shape), as ITK's displacement field: (X, Y, Z, 1, ndim), intent 1007, LPS."""
    vectors = _on_grid(vectors, (grid.ndim, *grid.shape)).astype(np.float32, copy=False)
    if _runs_as_picture(grid):  # ITK indexes a picture by column, then row
        vectors, grid = vectors.swapaxes(1, 2), Grid(grid.shape[::-1], grid.grid_to_world[:, [1, 0, 2]])
    return [_write_nifti(stem, _channels_last(vectors, 5), grid, intent="vector")]


def write_stack(stem: PathLike, data: np.ndarray, grid: Grid, kind: Kind) -> list[Path]:
    """Float32 maps, (k, *shape), as a 4D NIfTI, or for a 2D picture or array as a TIFF of k pages."""
    data = _on_grid(data, (len(data), *grid.shape)).astype(np.float32, copy=False)
    if _is_picture(grid, kind):
        return [_write_tiff(stem, data, grid)]
    return [_write_nifti(stem, _channels_last(data, 4), grid)]


def nifti_affine(grid: Grid) -> NDArray[np.float64]:
    """The 4 x 4 map from array indices to RAS. A 2D grid becomes an axial slice through z = 0."""
    if grid.ndim == 3:
        return RAS_TO_LPS @ grid.grid_to_world
    matrix = np.eye(4)
    matrix[:2, [0, 1, 3]] = grid.grid_to_world[:2]
    # ITK reads a tilted slice by its shadow on the xy plane, whose axes can be skew, yet it takes only right
    # angles from a header. Lifting the two axes by an angle whose squared tangent is their cosine gives both.
    cosine = matrix[:2, 0] @ matrix[:2, 1] / grid.spacing.prod()
    if abs(cosine) > 1e-5:
        lift = math.sqrt(abs(cosine)) * grid.spacing * [1, -np.sign(cosine)]
        matrix[:3, :2] = np.vstack([matrix[:2, :2], lift]) / math.sqrt(1 + abs(cosine))
        matrix[:3, 2] = np.cross(matrix[:3, 0], matrix[:3, 1]) / grid.spacing.prod()
    return RAS_TO_LPS @ matrix


def _on_grid(data: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if np.shape(data) != tuple(shape):
        raise ValueError(f"the data has shape {np.shape(data)}, where its grid calls for {tuple(shape)}")
    return np.asarray(data)


def _is_picture(grid: Grid, kind: Kind) -> bool:
    return grid.ndim == 2 and kind != "scan"


def _runs_as_picture(grid: Grid) -> bool:
    """Whether the first axis runs along +y and the second along +x."""
    return grid.ndim == 2 and np.array_equal(np.sign(grid.grid_to_world[:2, :2]), [[0, 1], [1, 0]])


def _channels_last(data: np.ndarray, ndim: int) -> np.ndarray:
    """A view with the first axis last, and as many axes of one voxel before it as make `ndim`."""
    return np.expand_dims(np.moveaxis(data, 0, -1), tuple(range(data.ndim - 1, ndim - 1)))


def _eight_bits(data: np.ndarray) -> NDArray[np.uint8]:
    """The lowest value is black and the highest white. What is unobserved is black too."""
    observed = np.isfinite(data)
    levels = np.zeros(data.shape, np.uint8)
    values = data[observed].astype(np.float64)
    if values.size and np.ptp(values) > 0:
        levels[observed] = np.rint((values - values.min()) * (255 / np.ptp(values)))
    return levels


def _write_nifti(stem: PathLike, data: np.ndarray, grid: Grid, intent: str = "none") -> Path:
    import nibabel

    version = nibabel.Nifti1Image if max(data.shape) <= _LONGEST_NIFTI1_AXIS else nibabel.Nifti2Image
    affine = nifti_affine(grid)
    image = version(data, affine, dtype=data.dtype)
    image.set_qform(affine, code="scanner")
    image.set_sform(affine, code="scanner")
    image.header.set_xyzt_units("mm")
    image.header.set_intent(intent)
    path = Path(os.fspath(stem) + ".nii.gz")
    with (
        atomic_path(path) as partial,
        partial.open("wb") as file,
        gzip.GzipFile("", "wb", _gzip_level(data), file, mtime=0) as stream,
    ):
        image.to_stream(stream)
    return path


def _gzip_level(data: np.ndarray) -> int:
    """Deflating the floats of a warp takes longer than computing them, and saves a tenth. Those are stored."""
    sample = data.flat[np.linspace(0, data.size - 1, min(data.size, _SAMPLED_VOXELS), dtype=np.intp)]
    return int(len(zlib.compress(sample.tobytes(), 1)) < _WORTHWHILE_RATIO * sample.nbytes)


def _write_tiff(stem: PathLike, data: np.ndarray, grid: Grid) -> Path:
    import tifffile

    # ImageJ takes the unit from its description and ITK from the tag, which knows no millimetres.
    has_spacing = not np.allclose(grid.spacing, 1, rtol=1e-6, atol=0)
    unit: dict[str, Any] = {"unit": "cm"} if has_spacing else {}
    path = Path(os.fspath(stem) + ".tif")
    with atomic_path(path) as partial:
        tifffile.imwrite(
            partial,
            data,
            photometric="minisblack",
            resolution=tuple(_MILLIMETRES_PER_CENTIMETRE / grid.spacing[::-1]) if has_spacing else None,
            resolutionunit="CENTIMETER" if has_spacing else None,
            description=tifffile.imagej_description(data.shape, axes="CYX"[-data.ndim :], **unit),
            metadata=None,
        )
    return path


def _write_png(stem: PathLike, data: np.ndarray) -> Path:
    from PIL import Image

    path = Path(os.fspath(stem) + ".png")
    with atomic_path(path) as partial:
        Image.fromarray(data).save(partial, "PNG", compress_level=1)
    return path
