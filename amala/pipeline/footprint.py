"""How much memory a fit and its uses take, and whether its images must wait on disk.

The figures are peaks of resident memory, measured with benchmarks/memory.py and rounded up.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from amala.execution.memory import memory_refusal, require_memory, room
from amala.execution.population import FAN_IN, split_into_blocks
from amala.imaging.alignment.frame import Frame
from amala.imaging.image import Grid
from amala.models.defaults import MOST_FULLY_DENSE
from amala.pipeline.lengths import check_lengths, template_spacing
from amala.pipeline.options import METRICS, AtlasOptions, settings_for

OVERHEAD = 60e6  # bytes: dense matrices, batches, and libraries that are loaded on the way
# Bytes a voxel:
READING = 40  # of the largest image, while it is decoded and aligned
PILOT = 12  # of each image from which the frame is built
TEMPLATE = 100  # of the template: statistics (start, current, new), parameters and the solver's vectors
STATISTICS = 10  # of each partial sum that waits in the tree
IMAGE = 8  # of each image in memory, with and without its shading
SAMPLE = 8  # of each drawn image, in working and in the user's grey levels
# Bytes a coordinate of z:
SAMPLE_COORDINATE = 24  # of each drawn image
CHAIN = 40  # of each image in memory, before and after an iteration
SAMPLER = 200  # of each image in the block at work


def state_bytes(n_images: int, grid: Grid) -> float:
    """Roughly: the chains take half the room of their images."""
    return 2.0 * n_images * math.prod(grid.shape)


def checkpoint_bytes(n_images: int, grid: Grid) -> float:
    return state_bytes(n_images, grid) + 2.0 * STATISTICS * math.prod(grid.shape)


def fit_bytes(options: AtlasOptions, n_images: int, n_voxels: float, dim: int = 0) -> tuple[float, float]:
    """What a fit needs with one block in memory at a time, and with all of them."""
    blocks = split_into_blocks(n_images, max(int(n_voxels), 1))
    size, n_templates = len(blocks[-1]), getattr(options, "n_components", 1)
    n_waiting = np.ceil(np.log(len(blocks)) / np.log(FAN_IN))
    metrics = 16 * min(dim, MOST_FULLY_DENSE) ** 2 * (size if METRICS[options.metric] else 1)
    block = size * (IMAGE * n_voxels + n_templates * CHAIN * dim) + n_templates * metrics
    streamed = OVERHEAD + n_templates * (TEMPLATE + STATISTICS * n_waiting) * n_voxels + size * SAMPLER * dim + block
    return float(streamed), float(streamed + block * (n_images / size - 1))


def check_headers(
    options: AtlasOptions, pilot: Sequence[Grid], reference: Grid | None, n_images: int, n_channels: int = 1
) -> None:
    """Refuse, before a voxel is read, a fit that streaming would not save, and lengths that are out of all scale."""
    sizes = [np.prod(grid.shape, dtype=float) for grid in pilot]
    needed, available = READING * max(sizes) + PILOT * n_channels * sum(sizes), room()
    if needed > max(available, OVERHEAD):
        largest = _times(pilot[int(np.argmax(sizes))].shape)
        raise memory_refusal(f"aligning images of {largest} voxels", needed, available, "crop or downsample them")
    grid = reference or pilot[int(np.argsort(sizes)[len(sizes) // 2])]
    spacing = template_spacing(options, grid)
    shape = np.maximum(np.round(grid.shape * grid.spacing / spacing), 1)
    _require_room(options, n_images, n_channels, shape, spacing, 0, available)
    check_lengths(options, shape, spacing)


def must_stream(options: AtlasOptions, frame: Frame, n_images: int, available: float) -> bool:
    """Now that the template's grid is known. `available` is the room there was before the pilot was read."""
    grid = frame.grid
    require = partial(_require_room, options, n_images, len(frame.of_channels), np.array(grid.shape), grid.spacing)
    require(0, available)  # before counts can overflow
    dim = grid.ndim * int(np.prod(settings_for(options, frame, 0, 1, 1).control_points))
    return require(dim, available) > available


def check_draws(n_draws: int, n_images: int, dim: int) -> None:
    what = f"keeping {n_draws:,} draws (n_draws, --draws) for each of {n_images:,} images"
    require_memory(4.0 * n_draws * n_images * dim, what, "50 draws will do, or register fewer images at a time")


def check_samples(n_samples: int, n_values: int, dim: int) -> None:
    n_bytes = n_samples * (SAMPLE * n_values + SAMPLE_COORDINATE * dim)
    require_memory(n_bytes, f"drawing {n_samples:,} samples at once", "draw them in batches, or with `amala sample`")


def check_modes(n_modes: int, grid: Grid, dim: int) -> None:
    count = min(n_modes, dim)
    n_bytes = count * (SAMPLE * grid.ndim * math.prod(grid.shape) + SAMPLE_COORDINATE * (dim + count))
    require_memory(n_bytes, f"finding {count:,} principal modes", "ask for fewer (n_modes)")


def _require_room(
    options: AtlasOptions,
    n_images: int,
    n_channels: int,
    shape: np.ndarray,
    spacing: np.ndarray,
    dim: int,
    available: float,
) -> float:
    """Return what the fit needs without streaming."""
    n_voxels = n_channels * float(np.prod(shape, dtype=float))
    needed, resident = fit_bytes(options, n_images, n_voxels, dim)
    if needed > available:
        way_out = "free some memory"
        if available > 2 * OVERHEAD:
            factor = 1.15 * ((needed - OVERHEAD) / (available - OVERHEAD)) ** (1 / len(shape))
            enough = f"{factor * np.exp(np.log(spacing).mean()):.2g}"
            way_out = f"use a coarser template, such as spacing={enough} (--spacing {enough})"
        if options.align == "none":
            way_out = f"if the headers place the images far apart, let them be aligned; or else {way_out}"
        raise memory_refusal(f"a template of {_times(shape.tolist())} voxels", needed, available, way_out)
    return resident


def _times(shape: Sequence[float]) -> str:
    return " x ".join(f"{size:.0f}" for size in shape)
