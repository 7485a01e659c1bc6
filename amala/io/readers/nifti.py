"""NIfTI 1 and 2, Analyze and MGH files, and nibabel's images, through nibabel."""

import copy
import glob
import math
import warnings
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from amala._errors import InputError
from amala.imaging.image import Grid
from amala.io.readers.formats import split_name
from amala.io.readers.stored import (
    MAX_DEFLATE_RATIO,
    RAS_TO_LPS,
    Stored,
    held_log,
    require_bytes,
    scan_grid,
)

_MILLIMETRES_BY_CODE = {1: 1e3, 3: 1e-3}  # the low three bits of xyzt_units: metres, microns
_SCANNER = 1  # the code of a form in the scanner's own coordinates
_COMPRESSION = {".gz": MAX_DEFLATE_RATIO, ".mgz": MAX_DEFLATE_RATIO, ".bz2": math.inf, ".zst": math.inf}


def open_file(path: Path, name: str) -> Stored:
    with held_log("nibabel.global"):
        return open_object(_load(path, name), name)


def open_object(image: Any, name: str) -> Stored:
    shape = tuple(map(int, image.shape))
    grid, rival = _grids(image, shape[:3], name)
    voxels = image.dataobj
    is_colour = voxels.dtype.names is not None
    if voxels.dtype.kind == "c":
        raise InputError(f"{name}: holds complex numbers; save their magnitude")
    n_volumes = math.prod(shape[3:])
    if n_volumes < 1 or (is_colour and n_volumes > 1):
        raise InputError(f"{name}: has shape {shape}, which is not that of a 2D or 3D image")
    file = getattr(voxels, "file_like", None)
    is_on_disk = isinstance(file, str | Path)
    if is_on_disk:
        file = Path(str(file))
        n_bytes = voxels.offset + math.prod(shape) * voxels.dtype.itemsize
        require_bytes(n_bytes, file, name, _COMPRESSION.get(file.suffix.lower(), 1))

    def load(channels: slice) -> np.ndarray:
        index: tuple[Any, ...] = (...,)
        if n_volumes > 1:
            index += tuple(map(int, np.unravel_index(channels.start, shape[3:], order="F")))
        values = _read_checked(voxels, index) if is_on_disk else np.asanyarray(voxels[index])
        return structured_to_unstructured(values)[..., :3][..., channels] if is_colour else values

    slope, intercept = float(getattr(voxels, "slope", 1)), float(getattr(voxels, "inter", 0))
    is_scaled = voxels.dtype.kind in "iu" and (slope, intercept) != (1, 0)
    quantum = abs(slope) if is_scaled else 0.0
    n_channels = 3 if is_colour else n_volumes
    return Stored(grid, "scan", load, n_channels, is_colour, rival_grid=rival, quantum=quantum)


def _load(path: Path, name: str) -> Any:
    stem, suffix = split_name(path)
    if suffix.startswith(".nii"):  # nibabel.load tries format after format, and misses ".Nii"
        with nibabel.openers.ImageOpener(str(path)) as stream:
            start = stream.read(nibabel.Nifti2Header.sizeof_hdr)
        for kind in (nibabel.Nifti1Image, nibabel.Nifti2Image):
            if kind.header_class.may_contain_header(start):
                return kind.from_file_map(kind.make_file_map({"image": str(path)}))
        raise ValueError("no NIfTI header")
    if suffix.startswith(".img") and not any(path.parent.glob(glob.escape(stem) + ".[hH][dD][rR]*")):
        raise InputError(f"{name}: its header file {stem}.hdr is missing")
    return nibabel.load(path)


def _read_checked(proxy: Any, index: tuple[Any, ...]) -> np.ndarray:
    """Read on to the end of a compressed file: its checksum is there, and nibabel stops short of it."""
    is_compressed = Path(proxy.file_like).suffix.lower() in _COMPRESSION
    proxy = copy.copy(proxy)
    with nibabel.openers.ImageOpener(proxy.file_like) as stream:
        proxy.file_like = stream.fobj
        values = np.asarray(proxy[index])
        while is_compressed and stream.read(2**20):
            pass
    return values


def _grids(image: Any, shape: tuple[int, ...], name: str) -> tuple[Grid, Grid | None]:
    """Where ITK places a NIfTI image, as will the tools that apply our warps; and nibabel, if elsewhere."""
    header = image.header
    affine = header.get_best_affine() if image.affine is None else image.affine
    if not isinstance(header, nibabel.Nifti1Header):
        return scan_grid(shape, RAS_TO_LPS @ affine, name), None
    unit = _MILLIMETRES_BY_CODE.get(int(header["xyzt_units"]) & 7, 1.0)
    in_millimetres = np.diag([unit, unit, unit, 1.0])
    if not (header["sform_code"] or header["qform_code"]):  # the standard's method 1: spacing alone
        return scan_grid(shape, in_millimetres @ np.diag([*header["pixdim"][1:4], 1.0]), name), None
    grid = scan_grid(shape, in_millimetres @ RAS_TO_LPS @ affine, name)
    if header["qform_code"] and header["sform_code"] > _SCANNER:
        by_qform = scan_grid(shape, in_millimetres @ RAS_TO_LPS @ header.get_qform(), name)
        if not grid.matches(by_qform, tolerance=0.1):
            warnings.warn(f"{name}: its qform and sform disagree; the qform is used, as in ITK", stacklevel=2)
            return by_qform, grid
    return grid, None
