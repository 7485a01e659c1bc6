"""The shapes of a fit's subjects: each one's deformation, with the size and stretch that alignment took out."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from amala._arrays import Arrays, add_arrays, evenly_spaced, join_arrays
from amala.imaging.alignment.extent import solid_object
from amala.models.defaults import MOST_FACTORS
from amala.models.template.tasks import Selector
from amala.models.template.variation import Variation, shape_sums, stretch_coordinates
from amala.pipeline.blocks import ImageBlock
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.training import Training
from amala.saem.approximation import Statistics


@dataclass(frozen=True)
class Shapes:
    """Writes a subject's shape as one z. Velocities add up to first order, so the stretch's logarithm is added."""

    select: Selector
    directions: np.ndarray  # of the template's axes in the world, as columns
    stretches: np.ndarray  # from `stretch_coordinates`

    def of(self, block: ImageBlock, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        placements = [subject.placement for subject in block.subjects]
        affines = np.array([at.magnification * at.subject_to_template[:-1, :-1] for at in placements])[rows]
        axes, sizes, _ = np.linalg.svd(affines)  # what is left is a rotation, which is no part of a shape
        logarithms = np.linalg.solve(self.directions, axes * np.log(sizes)[:, None] @ axes.mT @ self.directions)
        return np.asarray(z + np.tensordot(logarithms, self.stretches))

    def members(self, block: ImageBlock, state: object) -> tuple[np.ndarray, np.ndarray]:
        """The rows that count in the statistics, and the posterior means of their z."""
        rows, own = self.select(state)
        rows = rows[own.weights[rows] > 0]
        return rows, own.posterior_mean[rows]


def learn_variation(
    data: Training, fitted: FittedTemplate, statistics: Statistics, select: Selector
) -> tuple[Variation, Shapes, np.ndarray]:
    """Also the inner products of some subjects' shapes. With the paper's M-step, the variation is Gamma itself."""
    resolution, grid, population = fitted.parameters.resolution, fitted.frame.grid, data.population
    is_learnt = fitted.settings.learns_prior
    region = solid_object(fitted.leading_template, fitted.frame.preparation) if is_learnt else None
    stretches = stretch_coordinates(resolution, region) * is_learnt
    shapes = Shapes(select, grid.grid_to_world[:-1, :-1] / grid.spacing, stretches)
    chosen = evenly_spaced(population.reduce(partial(_list, shapes), join_arrays)["index"], MOST_FACTORS)
    pilot = population.reduce(partial(_collect, shapes, chosen), join_arrays)["shapes"]
    variation = fitted.variation
    if is_learnt:
        sums = population.reduce(partial(_sum, shapes, pilot, resolution.n_dense), add_arrays)
        variation = Variation.from_sums(resolution, sums, statistics, region)
    return variation, shapes, variation.weigh(pilot, data.n_threads) @ pilot.T


def _list(shapes: Shapes, block: ImageBlock, state: object, n_threads: int) -> tuple[object, Arrays]:
    return state, {"index": block.indices.start + shapes.members(block, state)[0]}


def _collect(
    shapes: Shapes, chosen: np.ndarray, block: ImageBlock, state: object, n_threads: int
) -> tuple[object, Arrays]:
    rows = np.array(block.rows_of(chosen), dtype=int)
    return state, {"shapes": shapes.of(block, rows, shapes.select(state)[1].posterior_mean[rows])}


def _sum(
    shapes: Shapes, basis: np.ndarray, n_dense: int, block: ImageBlock, state: object, n_threads: int
) -> tuple[object, Arrays]:
    rows, z = shapes.members(block, state)
    return state, shape_sums(z, shapes.of(block, rows, z), basis, n_dense)
