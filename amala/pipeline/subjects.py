"""What a finished fit says about its own images: a table, votes for the labels, and small pictures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from amala._core.resample import resample
from amala.execution.population import join_arrays
from amala.imaging.labels import LabelAtlas
from amala.models.template.inference import folded_fractions
from amala.models.template.outliers import are_outliers
from amala.models.template.prior import principal_modes
from amala.models.template.tasks import BlockState, mean_squared_residuals
from amala.pipeline.blocks import ImageBlock, map_images
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.training import Training

N_SCORES = 10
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
    stride: int  # every so-many-th voxel is kept


@dataclass(frozen=True)
class Summary:
    table: dict[str, np.ndarray]
    labels: LabelAtlas | None
    previews: Previews | None


# A block's state -> the rows of the block that belong to this template, and their state under it.
Selector = Callable[[Any], tuple[np.ndarray, BlockState]]


def _whole_block(state: BlockState) -> tuple[np.ndarray, BlockState]:
    return np.arange(len(state.posterior_mean)), state


def summarize_subjects(training: Training, fitted: FittedTemplate, select: Selector = _whole_block) -> Summary:
    """Each image is taken at the posterior mean of its z. The column "index" is its place in the input."""
    population = training.population
    variances, vectors, _ = principal_modes(fitted.parameters, N_SCORES)
    task = partial(_measure, fitted=fitted, scoring=vectors.T / np.sqrt(variances), select=select)
    measures = population.reduce(task, join_arrays)
    scores, misfit, indices = measures.pop("scores"), measures.pop("misfit"), measures.pop("index")
    outlier = are_outliers(misfit) | (measures.pop("weight") == 0)
    table = {
        "index": indices,
        "name": np.array([training.sources[index].name for index in indices], dtype=str),
        "file": np.array([training.sources[index].origin for index in indices], dtype=str),
        "outlier": outlier,
        "residual_rms": np.sqrt(misfit) * fitted.frame.intensity_scale,
        **measures,
        **{f"mode_{number}": column for number, column in enumerate(scores.T, start=1)},
    }

    labels = None
    if any(source.labels is not None for source in training.sources):
        labels = population.reduce(partial(_vote, fitted=fitted, voters=indices[~outlier], select=select), _merge)
    shown = np.sort(np.lexsort((-misfit, ~outlier))[:MOST_PREVIEWS])
    return Summary(table, labels, _previews(training, fitted, select, shown, indices[shown]))


def _measure(
    block: ImageBlock,
    state: Any,
    n_threads: int,
    *,
    fitted: FittedTemplate,
    scoring: np.ndarray,
    select: Selector,
) -> tuple[Any, dict[str, np.ndarray]]:
    rows, own = select(state)
    parameters, resolution, z = fitted.parameters, fitted.parameters.resolution, own.posterior_mean[rows]
    view = own.viewing(block, resolution, n_threads)
    affines = [block.subjects[row].placement.subject_to_template for row in rows]
    return state, {
        "index": block.indices.start + rows,
        "weight": own.weights[rows],
        "misfit": mean_squared_residuals(parameters, view, own.posterior_mean, n_threads)[rows],
        "displacement_rms": np.linalg.norm(z, axis=1) * fitted.unit,
        "folded_fraction": folded_fractions(resolution, z, n_threads),
        "acceptance": own.acceptance[rows],
        "size_ratio": np.array([1 / abs(np.linalg.det(affine)) for affine in affines]),
        "scores": z @ scoring,
    }


def _vote(
    block: ImageBlock,
    state: Any,
    n_threads: int,
    *,
    fitted: FittedTemplate,
    voters: np.ndarray,
    select: Selector,
) -> tuple[Any, LabelAtlas | None]:
    z = select(state)[1].posterior_mean

    def vote(row: int) -> LabelAtlas | None:
        labels = block.subjects[row].source.read_labels()
        return None if labels is None else LabelAtlas.vote(labels, fitted.transform(z[row], block.subjects[row]))

    return state, _merge(*map_images(vote, _rows_of(block, voters), fitted.frame.grid, n_threads))


def _merge(*votes: LabelAtlas | None) -> LabelAtlas | None:
    cast = [vote for vote in votes if vote is not None]
    return LabelAtlas.merge(cast) if cast else None


def _rows_of(block: ImageBlock, indices: np.ndarray) -> Sequence[int]:
    return np.flatnonzero(np.isin(block.indices, indices)).tolist()


def _previews(
    training: Training, fitted: FittedTemplate, select: Selector, rows: np.ndarray, indices: np.ndarray
) -> Previews:
    shape = fitted.frame.grid.shape
    axis = int(np.argmin(np.multiply(shape, fitted.frame.grid.spacing))) if len(shape) == 3 else None
    stride = -(-max(shape) // PREVIEW_SIDE)
    empty = Previews(rows, np.empty(0), np.empty(0), axis, stride)
    task = partial(_preview, fitted=fitted, indices=indices, layout=empty, select=select)
    planes = fitted.grey(training.population.reduce(task, join_arrays)["planes"])
    return replace(empty, before=planes[:, 0], after=planes[:, 1])


def _preview(
    block: ImageBlock,
    state: Any,
    n_threads: int,
    *,
    fitted: FittedTemplate,
    indices: np.ndarray,
    layout: Previews,
    select: Selector,
) -> tuple[Any, dict[str, np.ndarray]]:
    resolution, z = fitted.parameters.resolution, select(state)[1].posterior_mean
    shape = [-(-size // layout.stride) for size in resolution.shape]
    to_grid = np.diag([float(layout.stride)] * len(shape) + [1.0])
    if layout.axis is not None:
        shape[layout.axis], to_grid[layout.axis, -1] = 1, resolution.shape[layout.axis] // 2
    rows = _rows_of(block, indices)
    planes = np.empty((len(rows), 2, *shape), np.float32)

    def draw(number: int) -> None:
        pair, row = planes[number], rows[number]
        forward = resolution.deformation_in_voxels.displacement(z[row : row + 1])[0]
        # The inverse is wanted on one plane only, so iterate w = -u(x + w) there, damped.
        back = np.zeros((len(shape), *shape), np.float32)
        for _ in range(_INVERSION_STEPS):
            back = 0.25 * back - 0.75 * resample(
                forward, to_grid, tuple(shape), displacement=back / layout.stride, fill=None
            )
        pair[0] = resample(block.images[row], to_grid, tuple(shape), order=0)
        pair[1] = resample(block.images[row], to_grid, tuple(shape), displacement=back / layout.stride)

    map_images(draw, range(len(rows)), fitted.frame.grid, n_threads)
    return state, {"planes": planes if layout.axis is None else planes.squeeze(2 + layout.axis)}
