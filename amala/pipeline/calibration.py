"""A fitted template against its subjects on their own grids: the errors in their volumes, and their noise."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from amala._arrays import Arrays, evenly_spaced, join_arrays
from amala._core.resample import resample
from amala.imaging.alignment.frame import Frame
from amala.imaging.alignment.lattice import is_whole
from amala.imaging.intensity import GreyScale
from amala.imaging.volumes import VolumeErrors
from amala.models.template.parameters import Parameters
from amala.models.template.tasks import Selector
from amala.pipeline.blocks import ImageBlock, map_images
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.subjects import voters_of
from amala.pipeline.training import Training, pilot_of

MOST_SUBJECTS = 500  # more would tell the errors no better
NOISE_VOXELS, FEWEST_FOR_NOISE = 1 << 19, 6  # in so many subjects; what was lost is a small part of the noise


def volume_errors(data: Training, fitted: FittedTemplate, select: Selector, table: Arrays) -> VolumeErrors | None:
    if fitted.labels is None:
        return None
    voters = np.array([index for index in voters_of(data, table) if data.sources[index].labels])
    task = partial(_volume_errors, fitted, select, evenly_spaced(voters, MOST_SUBJECTS))
    errors, n = data.population.reduce(task, join_arrays)["errors"], fitted.labels.n_subjects
    return VolumeErrors((errors * n / max(n - 1, 1)).astype(np.float32))  # as if each subject had not voted


def lost_variance(data: Training, components: Sequence[Parameters], selectors: Sequence[Selector]) -> float:
    """The part of the noise that resampling into the frame has smoothed away, in working grey levels.

    It is how much more the deformed template leaves unexplained on an image's own grid than on the frame's.
    """
    most = np.clip(NOISE_VOXELS // components[0].resolution.n_voxels, FEWEST_FOR_NOISE, MOST_SUBJECTS)
    chosen = pilot_of(data.sources, most)
    tasks = (partial(_losses, data.frame, *pair, chosen) for pair in zip(components, selectors, strict=True))
    losses = np.concatenate([data.population.reduce(task, join_arrays)["losses"] for task in tasks])
    return max(float(losses.mean()), 0.0) if len(losses) else 0.0


def _volume_errors(
    fitted: FittedTemplate, select: Selector, voters: np.ndarray, block: ImageBlock, state: object, n_threads: int
) -> tuple[object, Arrays]:
    z, atlas = select(state)[1].chains.position, fitted.labels
    assert atlas is not None

    def measure(row: int) -> np.ndarray:
        subject = block.subjects[row]
        labels = subject.source.read_labels()
        assert labels is not None
        true, carried = atlas.volumes_in(labels), atlas.volumes(fitted.transform(z[row], subject))
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.where((true > 0) & (atlas.values != 0), true, np.nan) / carried))

    errors = map_images(measure, block.rows_of(voters), fitted.frame.grid, n_threads)
    return state, {"errors": np.reshape(errors, (-1, len(atlas.values)))}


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
