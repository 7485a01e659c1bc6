"""Small pictures of a fit's subjects, for the report."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from amala._arrays import Arrays, join_arrays
from amala._core.resample import resample
from amala.models.template.tasks import Selector
from amala.pipeline.blocks import ImageBlock, map_images
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.training import Training

MOST_PREVIEWS = 1000
PREVIEW_SIDE = 128
_INVERSION_STEPS = 5


@dataclass(frozen=True)
class Previews:
    """The same plane through some subjects, before and after their deformation is undone. Never saved."""

    indices: np.ndarray  # rows of the table
    before: np.ndarray  # (n, rows, columns), in the template's grey levels, NaN where unobserved
    after: np.ndarray
    axis: int | None  # of a volume: the planes lie across it, at its middle


def make_previews(training: Training, fitted: FittedTemplate, select: Selector, table: Arrays) -> Previews:
    """Of the worst explained subjects."""
    rows, grid = np.sort(worst_first(table)[:MOST_PREVIEWS]), fitted.frame.grid
    axis = int(np.argmin(np.multiply(grid.shape, grid.spacing))) if grid.ndim == 3 else None
    task = partial(_draw, fitted=fitted, indices=table["index"][rows], axis=axis, select=select)
    planes = fitted.grey(training.population.reduce(task, join_arrays)["planes"])
    return Previews(rows, planes[:, 0], planes[:, 1], axis)


def worst_first(table: Arrays) -> np.ndarray:
    return np.lexsort((-table["residual_rms"], ~table["outlier"]))


def _draw(
    block: ImageBlock,
    state: object,
    n_threads: int,
    *,
    fitted: FittedTemplate,
    indices: np.ndarray,
    axis: int | None,
    select: Selector,
) -> tuple[object, Arrays]:
    resolution, z, rows = fitted.parameters.resolution, select(state)[1].posterior_mean, block.rows_of(indices)
    stride = -(-max(resolution.shape) // PREVIEW_SIDE)
    shape = tuple(1 if along == axis else -(-size // stride) for along, size in enumerate(resolution.shape))
    to_grid = np.diag([float(stride)] * len(shape) + [1.0])
    if axis is not None:
        to_grid[axis, -1] = resolution.shape[axis] // 2
    planes = np.empty((len(rows), 2, *shape), np.float32)

    def draw(number: int) -> None:
        pair, row = planes[number], rows[number]
        forward = resolution.deformation.displacement(z[row : row + 1])[0]
        # The inverse is wanted on one plane only, so iterate w = -u(x + w) there, damped.
        back = np.zeros((len(shape), *shape), np.float32)
        for _ in range(_INVERSION_STEPS):
            back = 0.25 * back - 0.75 * resample(forward, to_grid, shape, displacement=back / stride, fill=None)
        pair[0] = resample(block.images[row], to_grid, shape, order=0)
        pair[1] = resample(block.images[row], to_grid, shape, displacement=back / stride)

    map_images(draw, range(len(rows)), fitted.frame.grid, n_threads)
    return state, {"planes": planes if axis is None else planes.squeeze(2 + axis)}
