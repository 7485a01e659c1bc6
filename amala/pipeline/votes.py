"""The vote of the subjects' labels, and how well its result gives each subject its own labels back."""

from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from amala._arrays import Arrays, evenly_spaced, join_arrays
from amala.execution.population import runs
from amala.imaging.defaults import FAILED_OVERLAP, FEWEST_TO_DISAGREE
from amala.imaging.labels import LabelAtlas
from amala.imaging.transform import SubjectTransform
from amala.imaging.volumes import VolumeErrors, volume_spread
from amala.models.template.block_state import Selector
from amala.models.template.resolution import BATCH_VOXELS
from amala.pipeline.blocks import ImageBlock, Subject, map_images
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.quality import DISAGREES, EMPTY
from amala.pipeline.training import Training

MOST_VOTES = 3  # each without those whom the last one showed to be wrong
MOST_FOR_ERRORS = 500  # subjects; more would tell the errors in volume no better


def hold_vote(data: Training, fitted: FittedTemplate, select: Selector, table: Arrays) -> tuple[FittedTemplate, Arrays]:
    """The template with its labels, and the table with "label_overlap", "voted" and any further flags."""
    fitted.parameters.likelihood.free_cache()
    indices, flags = table["index"], table["flag"]
    is_labelled = np.array([data.sources[index].labels is not None for index in indices], dtype=bool)
    overlap, voted = np.full(len(indices), np.nan), np.zeros(len(indices), dtype=bool)
    for _ in range(MOST_VOTES):
        trusted = is_labelled & ((flags == "") | (not data.excludes_outliers))
        if np.array_equal(voted, voted := trusted if trusted.any() else is_labelled):
            break
        labels = data.population.reduce(partial(_vote, fitted, select, indices[voted]), _merge)
        fitted, n = replace(fitted, labels=labels), voted.sum()
        found = data.population.reduce(partial(_compare, fitted, select, indices[is_labelled]), join_arrays)
        overlap[is_labelled] = found["overlap"]
        true, errors = (evenly_spaced(found[name][voted[is_labelled]], MOST_FOR_ERRORS) for name in ("true", "errors"))
        unseen = (errors * n / max(n - 1, 1)).astype(np.float32)  # as if each subject had not voted
        fitted = replace(fitted, volume_errors=VolumeErrors(unseen), volume_spread=volume_spread(true, errors))
        is_empty = is_labelled & np.isnan(overlap)
        flags = np.select([flags != "", is_empty, _disagreeing(overlap)], [flags, EMPTY, DISAGREES], "")
        overlap[is_empty] = 0
    return fitted, table | {"outlier": flags != "", "flag": flags, "label_overlap": overlap, "voted": voted}


def _disagreeing(overlap: np.ndarray) -> np.ndarray:
    known = overlap[np.isfinite(overlap)]
    return overlap < (FAILED_OVERLAP * np.median(known) if len(known) >= FEWEST_TO_DISAGREE else 0)


def _vote(
    fitted: FittedTemplate, select: Selector, voters: np.ndarray, block: ImageBlock, state: object, n_threads: int
) -> tuple[object, LabelAtlas | None]:
    z = select(state)[1].chains.position

    def vote(row: int) -> LabelAtlas | None:
        labels = block.subjects[row].source.read_labels()
        return None if labels is None else LabelAtlas.vote(labels, fitted.transform(z[row], block.subjects[row]))

    rows, total = block.rows_of(voters), None
    for some in runs(len(rows), max(BATCH_VOXELS // fitted.parameters.resolution.n_voxels, n_threads)):
        total = _merge(total, *map_images(vote, rows[some], fitted.frame.grid, n_threads))
    return state, total


def _merge(*votes: LabelAtlas | None) -> LabelAtlas | None:
    cast = [vote for vote in votes if vote is not None]
    return reduce(add, cast) if cast else None


def compare_labels(
    atlas: LabelAtlas, subject: Subject, transform: SubjectTransform
) -> tuple[float, np.ndarray, np.ndarray]:
    """Over the structures that a subject's own labels have: Dice's overlap, the errors in their volumes, and those."""
    labels = subject.source.read_labels()
    assert labels is not None
    true, carried, both = atlas.counts_against(labels, transform)
    has = (true > 0) & (atlas.values != 0)
    known = np.where(has, true, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        overlap = 2 * both[has].sum() / (np.count_nonzero(labels.data) + carried[has].sum())
        return overlap, np.log(known / carried), known * labels.grid.spacing.prod()


def _compare(
    fitted: FittedTemplate, select: Selector, chosen: np.ndarray, block: ImageBlock, state: object, n_threads: int
) -> tuple[object, Arrays]:
    z, atlas = select(state)[1].chains.position, fitted.labels
    assert atlas is not None

    def measure(row: int) -> np.ndarray:
        return np.hstack(compare_labels(atlas, block.subjects[row], fitted.transform(z[row], block.subjects[row])))

    rows = map_images(measure, block.rows_of(chosen), fitted.frame.grid, n_threads)
    found = np.reshape(rows, (-1, 1 + 2 * len(atlas.values)))
    errors, true = np.hsplit(found[:, 1:], 2)
    return state, {"overlap": found[:, 0], "errors": errors, "true": true}
