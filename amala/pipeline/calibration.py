"""The noise of the subjects on their own grids."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from amala._arrays import Arrays, join_arrays
from amala._core.resample import resample
from amala.imaging.alignment.frame import Frame, Placement
from amala.imaging.alignment.lattice import is_whole
from amala.imaging.image import Grid
from amala.imaging.intensity import GreyScale
from amala.models.template.block_state import Selector
from amala.models.template.parameters import Parameters
from amala.pipeline.blocks import ImageBlock, map_images, read_clean
from amala.pipeline.pilot import pilot_of
from amala.pipeline.training import Training

# What was lost is a small part of the noise, and so many voxels, in so many subjects, tell it well enough.
NOISE_VOXELS, FEWEST_FOR_NOISE, MOST_FOR_NOISE = 1 << 19, 6, 500


def lost_variance(data: Training, components: Sequence[Parameters], selectors: Sequence[Selector]) -> np.ndarray:
    """The part of each channel's noise that resampling into the frame has smoothed away, in working grey levels.

    It is how much more the deformed template leaves unexplained on an image's own grid than on the frame's.
    """
    most = np.clip(NOISE_VOXELS // components[0].resolution.n_voxels, FEWEST_FOR_NOISE, MOST_FOR_NOISE)
    chosen = pilot_of(data.sources, most)
    tasks = (partial(_losses, data.frame, *pair, chosen) for pair in zip(components, selectors, strict=True))
    losses = np.concatenate([data.population.reduce(task, join_arrays)["losses"] for task in tasks])
    means = np.nansum(losses, axis=0) / np.maximum(np.isfinite(losses).sum(axis=0), 1)
    return np.maximum(means, 0).reshape(data.settings.channels)


def _losses(
    frame: Frame,
    parameters: Parameters,
    select: Selector,
    chosen: Sequence[int],
    block: ImageBlock,
    state: object,
    n_threads: int,
) -> tuple[object, Arrays]:
    rows, own = select(state)
    rows = rows[(own.weights[rows] > 0) & ~own.is_foreign[rows] & np.isin(block.indices.start + rows, chosen)]
    if not len(rows):
        return state, {"losses": np.empty((0, len(frame.of_channels)))}
    view = own.viewing(block, parameters.resolution, n_threads)

    def measure(row: int) -> np.ndarray:
        subject, losses = block.subjects[row], np.zeros(len(frame.of_channels))
        if not frame.channels and is_whole(_to_frame(frame, subject.placement, subject.grid), subject.grid.shape):
            return losses
        residuals = view.images[row] - parameters.likelihood.warp(own.posterior_mean[row : row + 1])[0]
        placed, residuals = (x.reshape(-1, *frame.grid.shape) for x in (block.images[row], residuals))
        channels = zip(read_clean(frame, subject.source), subject.placement.of_channels(), strict=True)
        for k, (image, at) in enumerate(channels):
            if image is None:
                losses[k] = np.nan
            elif not is_whole(to_frame := _to_frame(frame, at, image.grid), image.grid.shape):
                native = GreyScale(at.offset, at.scale).normalize(image.data)
                native -= resample(placed[k] - residuals[k], to_frame, image.grid.shape, order=3)
                losses[k] = _mean_square(native) - _mean_square(residuals[k])
        return losses

    return state, {"losses": np.array(map_images(measure, rows.tolist(), frame.grid, n_threads))}


def _to_frame(frame: Frame, at: Placement, grid: Grid) -> np.ndarray:
    return frame.grid.world_to_grid @ at.subject_to_template @ grid.grid_to_world


def _mean_square(residuals: np.ndarray) -> float:
    observed = residuals[np.isfinite(residuals)]
    return float(np.square(observed).sum(dtype=float)) / max(len(observed), 1)
