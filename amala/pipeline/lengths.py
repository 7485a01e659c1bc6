"""The lengths among the options, held against the size of the images. An absurd one is mostly in another unit."""

import numpy as np

from amala._errors import InputError
from amala._feedback import warn
from amala.imaging.alignment.build import checked_spacing
from amala.imaging.image import Grid
from amala.pipeline.options import AtlasOptions

FEWEST_VOXELS = 3  # across the template's longest side
FINEST = 1000  # voxels of the template in one of the images'
# The least in voxels and the most in longest sides. A tiny SD or width asks for none, which is fair.
_RANGES = {"control_spacing": (0.01, 1000), "deformation_sd": (1e-12, 100), "template_width": (1e-12, 100)}
_UNITS = "give it in mm for scans and in voxels for arrays and pictures, or leave it out for the default"


def template_spacing(options: AtlasOptions, grid: Grid) -> np.ndarray:
    """For images like the one on `grid`."""
    if options.spacing is None:
        return grid.spacing
    spacing, side = checked_spacing(options.spacing, grid.ndim), float((grid.shape * grid.spacing).max())
    for step in spacing.tolist():
        _require("spacing", step, grid.spacing.min() / FINEST, max(side / FEWEST_VOXELS, grid.spacing.max()), side)
    return spacing


def check_lengths(options: AtlasOptions, shape: np.ndarray, spacing: np.ndarray) -> None:
    """For a template of that shape and spacing. What the model must cut down, or can hardly use, gets a warning."""
    side, voxel = float((shape * spacing).max()), float(spacing.min())
    for name, (least, most) in _RANGES.items():
        if (value := getattr(options, name)) is not None:
            _require(name, value, least * voxel, most * side, side)
            if not voxel / FINEST <= value <= side:
                warn(f"{name} is {value:g}, for images that measure {side:.4g} in voxels of {voxel:.4g}; {_UNITS}")
    if options.control_spacing is not None and options.control_spacing < 0.99 * voxel:
        warn(f"control_spacing is {options.control_spacing:g}, but one control point a voxel ({voxel:.4g}) is the most")
    if options.control_points is not None and np.max(options.control_points) > shape.max():
        warn(f"control_points is {options.control_points}, but one a voxel ({shape.max():.0f}) is the most")


def _require(name: str, value: float, least: float, most: float, side: float) -> None:
    if not least <= value <= most:
        raise InputError(
            f"{name} must be from {least:.3g} to {most:.3g} for images that measure {side:.4g}, got {value:g}; {_UNITS}"
        )
