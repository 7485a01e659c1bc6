"""Learns what local volume is normal for a subject's covariates, and how far each of the fit's own is from it."""

from dataclasses import replace
from functools import partial

import numpy as np

from amala._arrays import Arrays, add_arrays, join_arrays
from amala.models.regression.normative import NormativeModel
from amala.models.template.block_state import Selector
from amala.pipeline.blocks import ImageBlock, map_images
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.regression import log_jacobian
from amala.pipeline.training import Training


def learn_deviations(
    data: Training, fitted: FittedTemplate, select: Selector, table: Arrays
) -> tuple[FittedTemplate, Arrays]:
    """Also the table with "deviation_rms"."""
    if fitted.regression is None or data.design is None:
        return fitted, table
    members = table["index"][table["in_template"]]
    sums = data.population.reduce(partial(_sum, fitted, select, data.design, members), add_arrays)
    fitted = replace(fitted, regression=replace(fitted.regression, volumes=NormativeModel.from_sums(sums)))
    return fitted, table | data.population.reduce(partial(_measure, fitted, select, data.design, members), join_arrays)


def _sum(
    fitted: FittedTemplate,
    select: Selector,
    design: np.ndarray,
    members: np.ndarray,
    block: ImageBlock,
    state: object,
    n_threads: int,
) -> tuple[object, Arrays]:
    z, rows = select(state)[1].chains.position, block.rows_of(members)

    def measure(row: int) -> np.ndarray:
        return log_jacobian(block.subjects[row], fitted.transform(z[row], block.subjects[row]))

    sums = NormativeModel.sums(np.zeros(1 + design.shape[1]), np.zeros(fitted.frame.grid.shape))
    for row, values in zip(rows, map_images(measure, rows, fitted.frame.grid, n_threads), strict=True):
        sums = add_arrays(sums, NormativeModel.sums(np.append(1, design[block.indices[row]]), values))
    return state, sums


def _measure(
    fitted: FittedTemplate,
    select: Selector,
    design: np.ndarray,
    members: np.ndarray,
    block: ImageBlock,
    state: object,
    n_threads: int,
) -> tuple[object, Arrays]:
    z, regression = select(state)[1].chains.position, fitted.regression
    assert regression is not None

    def measure(row: int) -> float:
        index, subject = block.indices[row], block.subjects[row]
        transform = fitted.transform(z[row], subject)
        deviation = regression.deviation(design[index], subject, transform, is_member=index in members)
        return regression.rms(np.where(transform.shown(block.images[row]), deviation, np.nan))

    return state, {"deviation_rms": np.array(map_images(measure, range(len(z)), fitted.frame.grid, n_threads))}
