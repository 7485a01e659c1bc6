"""TIFF pictures and stacks, with the spacing of ImageJ and OME, through tifffile."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from amala._errors import InputError
from amala.imaging.image import Grid
from amala.io.readers.itk_grid import ask_itk
from amala.io.readers.orientation import Turn
from amala.io.readers.stored import (
    MAX_DEFLATE_RATIO,
    Stored,
    held_log,
    millimetres,
    require_bytes,
    scan_grid,
)

_DEPTH_AXES = "ZIQ"  # tifffile's names for depth, a run of pages, and an axis of unknown meaning
_RATIOS = {"NONE": 1, "ADOBE_DEFLATE": MAX_DEFLATE_RATIO, "DEFLATE": MAX_DEFLATE_RATIO, "LZW": 4096}
_LEFT_UNDONE_BY_ITK = {5: 5, 6: 7, 7: 5, 8: 7}  # of each orientation: libtiff flips, but never swaps the axes


def open_file(path: Path, name: str) -> Stored:
    with _opened(path, name) as tiff:
        parts = _series(tiff, name)
        page = parts[0].keyframe
        sizes, axes = (len(parts), *parts[0].shape), "I" + parts[0].axes
        compression = getattr(page.compression, "name", "")
        if not parts[0].is_multifile:
            n_bytes = math.prod(sizes) * int(np.min(page.bitspersample)) // 8
            require_bytes(n_bytes, path, name, _RATIOS.get(compression, math.inf))
        orientation = page.tags.valueof("Orientation", 1)
        turn = Turn.of(orientation)
        spacing = _spacing(tiff, page)
        # ImageJ's lookup tables, inverted or coloured, only change how the values are shown.
        shown_as = "MINISBLACK" if tiff.is_imagej and "S" not in axes else getattr(page.photometric, "name", "")
        palette = _palette(page) if shown_as == "PALETTE" else None
        is_inverted = shown_as == "MINISWHITE" and page.dtype.kind in "bu"
        white = 2 ** int(np.max(page.bitspersample)) - 1
    if shown_as not in ("MINISBLACK", "MINISWHITE", "PALETTE", "RGB") and (shown_as, compression) != (
        "YCBCR",
        "JPEG",
    ):
        raise InputError(f"{name}: its colours are stored as {shown_as}; save it as grey or RGB")

    depth = [axis for letter in _DEPTH_AXES for axis in range(len(axes)) if axes[axis] == letter and sizes[axis] > 1]
    spatial = [axes.index("Y"), axes.index("X"), *depth[:1]]
    others = [axis for axis in range(len(axes)) if axis not in spatial]
    shape = tuple(sizes[axis] for axis in spatial)
    n_channels = math.prod(sizes[axis] for axis in others)
    is_colour = shown_as in ("RGB", "YCBCR") and n_channels == page.samplesperpixel
    if n_channels == 2 and any(page.extrasamples):  # grey with transparency
        n_channels = 1

    def load(channels: slice) -> np.ndarray:
        with _opened(path, name) as tiff:
            arrays = [part.asarray(maxworkers=1) for part in _series(tiff, name)]
        values = np.stack(arrays) if len(arrays) > 1 else arrays[0][None]
        values = turn.apply(values.transpose(spatial + others).reshape(*shape, -1)[..., channels])
        values = white - values.astype(np.int64) if is_inverted else values
        return values.swapaxes(0, 1) if depth else values

    height, width = turn.ordered(shape[:2])
    step_y, step_x = turn.ordered((spacing[1], spacing[0]))
    grid = scan_grid((width, height, *shape[2:]), np.diag([step_x, step_y, spacing[2], 1.0]), name)
    to_itk = Turn.of(_LEFT_UNDONE_BY_ITK.get(orientation, 1)).undoing((height, width, *shape[2:]))
    if depth:
        to_itk = to_itk[np.ix_([1, 0, 2, 3], [1, 0, 2, 3])]
    else:  # a picture's array runs (y, x)
        grid, to_itk = Grid((height, width), grid.grid_to_world[:, [1, 0, 2]]), to_itk[[1, 0, 2]]
    return Stored(
        grid,
        "scan" if depth else "picture",
        load,
        n_channels=3 if is_colour else n_channels,
        is_colour=is_colour,
        palette=palette if n_channels == 1 else None,
        is_placed=False,
        is_lossy=compression == "JPEG",
        itk_grid=partial(ask_itk, path, grid.shape, to_itk),
    )


@contextmanager
def _opened(path: Path, name: str) -> Iterator[Any]:
    """tifffile logs damage and carries on with what is left, so a cut stack would pass for a shorter one."""
    with held_log("tifffile") as records, tifffile.TiffFile(path) as tiff:
        yield tiff
    for record in records:
        if record.levelno >= logging.ERROR or any(word in record.getMessage() for word in ("missing", "failed")):
            raise InputError(f"{name}: cannot be read: it is damaged or cut short ({record.getMessage()[-120:]})")


def _series(tiff: Any, name: str) -> list[Any]:
    """The first series, or all of them where a stack was written page by page. Thumbnails are left out."""
    first = tiff.series[0]
    alike = [series for series in tiff.series if (series.shape, series.dtype) == (first.shape, first.dtype)]
    if len(alike) > 1 and (tiff.is_ome or set(first.axes) - set("YXS")):
        raise InputError(f"{name}: holds {len(alike)} separate images; save each in a file of its own")
    return alike


def _palette(page: Any) -> np.ndarray:
    colours = np.asarray(page.colormap).T
    return colours >> 8 if colours.max() > 255 else colours  # the standard says 16 bits; some write 8


def _spacing(tiff: Any, page: Any) -> list[float]:
    """Along x, y and z, in mm. Dots per inch alone say how to print a picture, so they are not used."""
    if tiff.is_ome and (pixels := ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")) is not None:
        steps = [float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "XYZ"]
        units = [pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "XYZ"]
    elif tiff.is_imagej:
        settings = tiff.imagej_metadata
        resolutions = [page.tags.valueof(f"{axis}Resolution", (1, 1)) for axis in "XY"]
        steps = [length / count if count else 0.0 for count, length in resolutions]
        steps.append(abs(float(settings.get("spacing", 1))))
        units = [settings.get(key, settings.get("unit")) for key in ("unit", "yunit", "zunit")]
    else:
        return [1.0, 1.0, 1.0]
    along_x = millimetres(units[0]) or 1.0
    lengths = [step * (millimetres(unit) or along_x) for step, unit in zip(steps, units, strict=True)]
    return [length or lengths[0] or 1.0 for length in lengths]
