"""What a finished fit says about its own images, as a table."""

from functools import partial

import numpy as np

from amala._arrays import Arrays, join_arrays
from amala.models.defaults import NEW_IMAGE_ALLOWANCE
from amala.models.template.folds import folded_fractions
from amala.models.template.outliers import mismatches
from amala.pipeline.blocks import ImageBlock
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.quality import LIKENESSES, UNEXPLAINED, Norms, likenesses
from amala.pipeline.shapes import Shapes
from amala.pipeline.training import Training

N_SCORES = 10


def summarize_subjects(training: Training, fitted: FittedTemplate, shapes: Shapes) -> tuple[Arrays, Norms]:
    """The table is of the posterior means, and "index" is an image's place in the input."""
    population, variation = training.population, fitted.variation
    variances, modes, _ = variation.principal_modes(N_SCORES, training.n_threads)
    scoring = variation.weigh(modes, training.n_threads).T / np.maximum(variances, 1e-30)
    task = partial(_measure, fitted=fitted, scoring=scoring, shapes=shapes)
    measures = population.reduce(task, join_arrays)
    scores, misfit, indices = measures.pop("scores"), measures.pop("misfit"), measures.pop("index")
    found = {name: measures.pop(name) for name in (*LIKENESSES, "mismatch")}
    counts, is_foreign = measures.pop("weight") > 0, found["is_foreign"].astype(bool)
    found["mismatch"][measures.pop("was_suspect") & is_foreign] /= NEW_IMAGE_ALLOWANCE
    norms = Norms.of(fitted.frame, found | {"mismatch": found["mismatch"][counts & ~is_foreign]})
    quality, flags = norms.judge(found).values()
    flags = np.where(counts | (flags != ""), flags, UNEXPLAINED)  # on a coarser level
    table = {
        "index": indices,
        "name": np.array([training.sources[index].name for index in indices], dtype=str),
        "file": np.array([training.sources[index].origin for index in indices], dtype=str),
        "outlier": flags != "",
        "quality": quality,
        "flag": flags,
        "in_template": counts,
        "residual_rms": np.sqrt(misfit) * fitted.frame.intensity_scale,
        **measures,
        **{f"mode_{number}": column for number, column in enumerate(scores.T, start=1)},
    }
    return table, norms


def _measure(
    block: ImageBlock, state: object, n_threads: int, *, fitted: FittedTemplate, scoring: np.ndarray, shapes: Shapes
) -> tuple[object, Arrays]:
    rows, own = shapes.select(state)
    parameters, resolution, z = fitted.parameters, fitted.parameters.resolution, own.posterior_mean[rows]
    view = own.viewing(block, resolution, n_threads)
    placements = [
        block.subjects[row].taken_as(is_foreign).placement
        for row, is_foreign in zip(rows, own.is_foreign[rows].tolist(), strict=True)
    ]
    return state, {
        "index": block.indices.start + rows,
        "was_suspect": np.array([block.subjects[row].placement.is_foreign for row in rows], dtype=bool),
        "weight": own.weights[rows],
        "misfit": view.misfit(parameters.likelihood, own.posterior_mean, n_threads)[rows],
        "mismatch": mismatches(parameters.likelihood, view.images[rows], z, n_threads),
        **likenesses(placements),
        "displacement_rms": np.linalg.norm(z, axis=1) * fitted.unit,
        "folded_fraction": folded_fractions(resolution, z, n_threads),
        "acceptance": own.acceptance[rows],
        "size_ratio": np.array([1 / abs(np.linalg.det(at.subject_to_template)) for at in placements]),
        "pose": np.array([at.describe() for at in placements], dtype=str),
        "scores": shapes.of(block, rows, z) @ scoring,
    }
