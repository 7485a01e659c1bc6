"""Images, labels and warps as files that other tools read in the right place.

A `stem` is a path without its extension. Each writer returns the paths that it wrote, and the same content
gives the same bytes. `itk` is where ITK places the file that a volume belongs to: it then places the volume there too.
"""

import gzip
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amala._digits import rounded_to
from amala.imaging.image import Grid, Kind
from amala.imaging.labels import label_dtype
from amala.imaging.transform import SubjectTransform
from amala.io.readers.stored import SFORM_IS_TRUE
from amala.io.storage import PathLike, atomic_path
from amala.io.views import View, field_for_itk, is_picture, nifti_affine, square

_LONGEST_NIFTI1_AXIS = 2**15 - 1
_MILLIMETRES_PER_CENTIMETRE = 10
_WARP_STEP = 1 / 250  # of a voxel
_MOST_BYTES_AT_ONCE = 1 << 28


def write_image(
    stem: PathLike, data: np.ndarray, grid: Grid, kind: Kind, itk: Grid | None = None, *, preview: bool = False
) -> list[Path]:
    """Float32 values as NIfTI, or for a 2D picture or array as TIFF, which `preview` gives an 8-bit PNG too.

    Channels are on the last axis. The preview shows three as colours, and any other number side by side.
    """
    if np.ndim(data) > grid.ndim:
        paths = write_stack(stem, np.moveaxis(data, -1, 0), grid, kind, itk)
    else:
        data = _on_grid(data, grid.shape).astype(np.float32, copy=False)
        paths = [_write_tiff(stem, data, grid) if is_picture(grid, kind) else _write_nifti(stem, data, grid, itk)]
    if not (preview and is_picture(grid, kind)):
        return paths
    panels = np.moveaxis(data, -1, 0) if data.shape[2:] not in ((), (3,)) else [data]
    return [*paths, _write_png(stem, np.hstack(list(map(_eight_bits, panels))))]


def write_labels(stem: PathLike, labels: np.ndarray, grid: Grid, kind: Kind, itk: Grid | None = None) -> list[Path]:
    """Exact integers as NIfTI, or for a 2D picture or array as PNG (TIFF if they are not 0 to 65535)."""
    labels = _on_grid(labels, grid.shape)
    if labels.dtype.kind not in "biu":
        raise ValueError(f"labels must be integers, not {labels.dtype}")
    labels = labels.astype(label_dtype(labels), copy=False)
    if not is_picture(grid, kind):
        return [_write_nifti(stem, labels, grid, itk)]
    if labels.min() < 0 or labels.itemsize > 2:
        return [_write_tiff(stem, labels, grid)]
    return [_write_png(stem, labels.astype(f"u{labels.itemsize}", copy=False))]


def write_warp(stem: PathLike, transform: SubjectTransform, template: View, subject: View) -> list[Path]:
    """Between the template and the subject as ITK sees their files."""
    return [_write_field(stem, *field_for_itk(transform.warp(), template, subject))]


def write_inverse_warp(stem: PathLike, transform: SubjectTransform, template: View, subject: View) -> list[Path]:
    lattice = subject.storable()
    backward = transform if lattice is subject else replace(transform, subject_grid=lattice.grid)
    return [_write_field(stem, *field_for_itk(backward.inverse_warp(), lattice, template))]


def write_stack(stem: PathLike, data: np.ndarray, grid: Grid, kind: Kind, itk: Grid | None = None) -> list[Path]:
    """Float32 maps, (k, *shape), as a 4D NIfTI, or for a 2D picture or array as a TIFF of k pages."""
    data = _on_grid(data, (len(data), *grid.shape)).astype(np.float32, copy=False)
    if is_picture(grid, kind):
        return [_write_tiff(stem, data, grid)]
    return [_write_nifti(stem, _channels_last(data, 4), grid, itk)]


def _on_grid(data: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if np.shape(data) != tuple(shape):
        raise ValueError(f"the data has shape {np.shape(data)}, where its grid calls for {tuple(shape)}")
    return np.asarray(data)


def _write_field(stem: PathLike, vectors: np.ndarray, grid: Grid) -> Path:
    """ITK's displacement field: (X, Y, Z, 1, ndim), intent 1007, LPS."""
    vectors = rounded_to(vectors, _WARP_STEP * grid.spacing.min())
    return _write_nifti(stem, _channels_last(vectors, 5), grid, intent="vector")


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


def _write_nifti(stem: PathLike, data: np.ndarray, grid: Grid, itk: Grid | None = None, intent: str = "none") -> Path:
    import nibabel
    from imagecodecs import gzip_encode

    version = nibabel.Nifti1Image if max(data.shape) <= _LONGEST_NIFTI1_AXIS else nibabel.Nifti2Image
    affine = nifti_affine(grid)
    image = version(data, affine, dtype=data.dtype)
    image.set_qform(affine, code="scanner")
    image.set_sform(affine, code="scanner")
    if itk is not None and grid.ndim == 3 and not square(itk).matches(square(grid), 1e-3):
        image.set_qform(nifti_affine(itk), code="scanner")
        image.set_sform(affine, code="aligned")  # which ITK passes over, and nibabel does not
        image.header["descrip"] = SFORM_IS_TRUE
    image.header.set_xyzt_units("mm")
    image.header.set_intent(intent)
    path = Path(os.fspath(stem) + ".nii.gz")
    with atomic_path(path) as partial, partial.open("wb") as file:
        if data.nbytes <= _MOST_BYTES_AT_ONCE:  # libdeflate is three times as fast as zlib, but cannot stream
            file.write(gzip_encode(image.to_bytes(), level=1))
        else:
            with gzip.GzipFile("", "wb", 1, file, mtime=0) as stream:
                image.to_stream(stream)
    return path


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
