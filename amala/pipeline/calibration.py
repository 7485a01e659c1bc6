"""The noise of the subjects on their own grids."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from amala._arrays import Arrays, join_arrays
from amala._core.resample import resample
from amala.imaging.alignment.frame import Frame
from amala.imaging.alignment.lattice import is_whole
from amala.imaging.intensity import GreyScale
from amala.models.template.parameters import Parameters
from amala.models.template.tasks import Selector
from amala.pipeline.blocks import ImageBlock, map_images
from amala.pipeline.training import Training, pilot_of

# What was lost is a small part of the noise, and so many voxels, in so many subjects, tell it well enough.
NOISE_VOXELS, FEWEST_FOR_NOISE, MOST_FOR_NOISE = 1 << 19, 6, 500


def lost_variance(data: Training, components: Sequence[Parameters], selectors: Sequence[Selector]) -> float:
    """The part of the noise that resampling into the frame has smoothed away, in working grey levels.

    It is how much more the deformed template leaves unexplained on an image's own grid than on the frame's.
    """
    most = np.clip(NOISE_VOXELS // components[0].resolution.n_voxels, FEWEST_FOR_NOISE, MOST_FOR_NOISE)
    chosen = pilot_of(data.sources, most)
    tasks = (partial(_losses, data.frame, *pair, chosen) for pair in zip(components, selectors, strict=True))
    losses = np.concatenate([data.population.reduce(task, join_arrays)["losses"] for task in tasks])
    return max(float(losses.mean()), 0.0) if len(losses) else 0.0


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
    rows = rows[(own.weights[rows] > 0) & np.isin(block.indices.start + rows, chosen)]
    if not len(rows):
        return state, {"losses": np.empty(0)}
    view = own.viewing(block, parameters.resolution, n_threads)

    def measure(row: int) -> float:
        subject = block.subjects[row]
        at, grid = subject.placement, subject.grid
        to_frame = frame.grid.world_to_grid @ at.subject_to_template @ grid.grid_to_world
        if is_whole(to_frame, grid.shape):
            return 0.0
        placed = view.images[row] - parameters.likelihood.warp(own.posterior_mean[row : row + 1])[0]
        native = GreyScale(at.offset, at.scale).normalize(frame.clean(subject.source.read()).data)
        native -= resample(block.images[row] - placed, to_frame, grid.shape, order=3)
        return _mean_square(native) - _mean_square(placed)

    return state, {"losses": np.array(map_images(measure, rows.tolist(), frame.grid, n_threads))}


def _mean_square(residuals: np.ndarray) -> float:
    observed = residuals[np.isfinite(residuals)]
    return float(np.square(observed).sum(dtype=float)) / max(len(observed), 1)
