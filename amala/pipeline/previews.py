"""Small pictures of a fit's subjects, for the report."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from amala._arrays import Arrays, join_arrays
from amala._core.resample import resample
from amala.models.template.block_state import Selector
from amala.pipeline.blocks import ImageBlock, map_images
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.training import Training

MOST_PREVIEWS = 1000
PREVIEW_SIDE = 128


@dataclass(frozen=True)
class Previews:
    """The same plane through some subjects, before and after their deformation is undone. Never saved."""

    indices: np.ndarray  # rows of the table
    before: np.ndarray  # (n, rows, columns), in the template's grey levels, NaN where unobserved
    after: np.ndarray
    axis: int | None  # of a volume: the planes lie across it, at its middle


def make_previews(training: Training, fitted: FittedTemplate, select: Selector, table: Arrays) -> Previews:
    """Of the worst explained subjects."""
    rows = np.sort(worst_first(table)[:MOST_PREVIEWS])
    planes = training.population.reduce(partial(_draw, fitted, table["index"][rows], select), join_arrays)["planes"]
    return Previews(rows, planes[:, 0], planes[:, 1], axis_of(fitted))


def worst_first(table: Arrays) -> np.ndarray:
    return np.lexsort((-table["residual_rms"], ~table["outlier"]))


def axis_of(fitted: FittedTemplate) -> int | None:
    grid = fitted.frame.grid
    return int(np.argmin(np.multiply(grid.shape, grid.spacing))) if grid.ndim == 3 else None


def is_previewed(index: int, flag: str) -> bool:
    """Of new images, whose worst are not known beforehand: the first ones, and all that are flagged."""
    return bool(flag) or index < MOST_PREVIEWS


def plane_of(fitted: FittedTemplate, image: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(2, rows, columns): of an image that lies in the frame, before and after its deformation is undone."""
    resolution, axis = fitted.parameters.resolution, axis_of(fitted)
    if fitted.frame.channels:
        image = next((own for own in (fitted.leading(image), *image) if np.isfinite(own).any()), image[0])
    stride = -(-max(resolution.shape) // PREVIEW_SIDE)
    shape = tuple(1 if along == axis else -(-size // stride) for along, size in enumerate(resolution.shape))
    to_grid = np.diag([float(stride)] * len(shape) + [1.0])
    if axis is not None:
        to_grid[axis, -1] = resolution.shape[axis] // 2
    plane = [slice(int(first), None, stride) for first in to_grid[:-1, -1]]
    back = resolution.deformation.quick_inverse(z)[:, *plane][:, *map(slice, shape)]
    pair = resample(image, to_grid, shape, order=0), resample(image, to_grid, shape, displacement=back / stride)
    offset, scale = np.float32(fitted.frame.intensity_offset), np.float32(fitted.frame.intensity_scale)
    return np.asarray(offset + scale * (np.array(pair) if axis is None else np.squeeze(pair, 1 + axis)))


def _draw(
    fitted: FittedTemplate, indices: np.ndarray, select: Selector, block: ImageBlock, state: object, n_threads: int
) -> tuple[object, Arrays]:
    z, rows = select(state)[1].posterior_mean, block.rows_of(indices)

    def draw(row: int) -> np.ndarray:
        return plane_of(fitted, block.images[row], z[row])

    # A block without any still gives the shape.
    return state, {"planes": np.array(map_images(draw, rows or [0], fitted.frame.grid, n_threads))[: len(rows)]}
