"""NIfTI 1 and 2, Analyze and MGH files, and nibabel's images, through nibabel."""

import copy
import glob
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from amala._errors import InputError
from amala.io.readers.formats import split_name
from amala.io.readers.itk_grid import ask_itk
from amala.io.readers.nifti_forms import Place, find_place
from amala.io.readers.stored import (
    MAX_DEFLATE_RATIO,
    RAS_TO_LPS,
    Stored,
    held_log,
    require_bytes,
    scan_grid,
)

_COMPRESSION = {".gz": MAX_DEFLATE_RATIO, ".mgz": MAX_DEFLATE_RATIO, ".bz2": math.inf, ".zst": math.inf}


def open_file(path: Path, name: str) -> Stored:
    with held_log("nibabel.global"):
        return open_object(_load(path, name), name)


def open_object(image: Any, name: str) -> Stored:
    shape = tuple(map(int, image.shape))
    place = _place(image, shape[:3], name)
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
    stored = Stored(place.grid, "scan", load, n_channels, is_colour, rival_grid=place.rival, quantum=quantum)
    if place.is_plain or not (is_on_disk and image.get_filename()):
        return stored
    return replace(stored, itk_grid=partial(ask_itk, Path(image.get_filename()), place.grid.shape))


def _place(image: Any, shape: tuple[int, ...], name: str) -> Place:
    header = image.header
    affine = header.get_best_affine() if image.affine is None else image.affine
    if isinstance(header, nibabel.Nifti1Header):
        return find_place(header, affine, shape, name)
    return Place(scan_grid(shape, RAS_TO_LPS @ affine, name))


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
