"""The shapes of a fit's subjects: each one's deformation, with the size and stretch that alignment took out."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from amala._arrays import Arrays, add_arrays, evenly_spaced, join_arrays
from amala._feedback import warn
from amala.imaging.alignment.extent import solid_object
from amala.models.defaults import MOST_FACTORS
from amala.models.template.block_state import Selector
from amala.models.template.variation import Variation, shape_sums, stretch_coordinates
from amala.pipeline.blocks import ImageBlock
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.regression import Regression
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

    def under_prior(self, block: ImageBlock, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        """What the fit's statistics are of."""
        return z

    def members(self, block: ImageBlock, state: object) -> tuple[np.ndarray, np.ndarray]:
        """The rows that count in the statistics, and the posterior means of their z."""
        rows, own = self.select(state)
        rows = rows[own.weights[rows] > 0]
        return rows, own.posterior_mean[rows]


@dataclass(frozen=True)
class Residuals(Shapes):
    """Less what the subjects' covariates explain."""

    design: np.ndarray
    of_z: np.ndarray  # the coefficients that the prior had
    of_shapes: np.ndarray
    inflation: float

    def of(self, block: ImageBlock, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.asarray(
            self.inflation * (super().of(block, rows, z) - self.design[block.indices][rows] @ self.of_shapes)
        )

    def under_prior(self, block: ImageBlock, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.asarray(z - self.design[block.indices][rows] @ self.of_z)


def learn_variation(
    data: Training, fitted: FittedTemplate, statistics: Statistics, select: Selector
) -> tuple[FittedTemplate, Shapes, np.ndarray]:
    """Also the inner products of some subjects' shapes. With the paper's M-step, the variation is Gamma itself."""
    resolution, grid, population = fitted.parameters.resolution, fitted.frame.grid, data.population
    is_learnt, effects = fitted.settings.learns_prior, fitted.parameters.effects
    region = solid_object(fitted.leading_template, fitted.frame.preparation) if is_learnt else None
    stretches = stretch_coordinates(resolution, region) * is_learnt
    shapes = Shapes(select, grid.grid_to_world[:-1, :-1] / grid.spacing, stretches)
    members = population.reduce(partial(_list, shapes), join_arrays)["index"]

    def pilot_of(shapes: Shapes) -> np.ndarray:
        return population.reduce(partial(_collect, shapes, evenly_spaced(members, MOST_FACTORS)), join_arrays)["shapes"]

    def variation_of(shapes: Shapes, pilot: np.ndarray) -> Variation:
        if not is_learnt:
            return Variation.of_prior(fitted.parameters.prior)
        sums = population.reduce(partial(_sum, shapes, pilot, resolution.n_dense), add_arrays)
        return Variation.from_sums(resolution, sums, statistics, region)

    pilot, variation, regression = pilot_of(shapes), None, None
    if data.predictors is None or effects is None:
        variation = variation_of(shapes, pilot) if is_learnt else None
    else:
        rows = data.predictors.own_rows
        centred = rows - (centre := rows[members].mean(axis=0))
        if (rank := np.linalg.matrix_rank(centred[members], 1e-6)) < rows.shape[1]:
            warn("Without the flagged images some term of the formula cannot be estimated, so its effect is wrong.")
        products = population.reduce(partial(_regress, shapes, centred), add_arrays)["products"]
        slopes = np.linalg.pinv(centred[members].T @ centred[members], 1e-8, hermitian=True) @ products
        inflation = float(np.sqrt((len(members) - 1) / max(len(members) - 1 - rank, 1)))
        rest = Residuals(
            **vars(shapes), design=centred, of_z=effects.coefficients, of_shapes=slopes, inflation=inflation
        )
        regression = Regression(
            data.predictors, centre, slopes.astype(np.float32), variation_of(rest, pilot_of(rest)), inflation
        )
    found = replace(
        fitted, parameters=fitted.parameters.for_new_images(), learnt_variation=variation, regression=regression
    )
    return found, shapes, found.variation.weigh(pilot, data.n_threads) @ pilot.T


def _regress(
    shapes: Shapes, design: np.ndarray, block: ImageBlock, state: object, n_threads: int
) -> tuple[object, Arrays]:
    rows, z = shapes.members(block, state)
    return state, {"products": design[block.indices][rows].T @ shapes.of(block, rows, z)}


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
    return state, shape_sums(shapes.under_prior(block, rows, z), shapes.of(block, rows, z), basis, n_dense)
