"""The vote of the subjects' labels, and how well its result gives each subject its own labels back."""

from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from amala._arrays import Arrays, evenly_spaced, join_arrays
from amala.imaging.defaults import FAILED_OVERLAP, FEWEST_TO_DISAGREE
from amala.imaging.labels import LabelAtlas
from amala.imaging.volumes import VolumeErrors
from amala.models.template.tasks import Selector
from amala.pipeline.blocks import ImageBlock, map_images
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.quality import DISAGREES
from amala.pipeline.training import Training

MOST_FOR_ERRORS = 500  # subjects; more would tell the errors in volume no better


def hold_vote(data: Training, fitted: FittedTemplate, select: Selector, table: Arrays) -> tuple[FittedTemplate, Arrays]:
    """The template with its labels, and the table with a column "label_overlap" and any further flags."""
    indices = table["index"]
    is_labelled = np.array([data.sources[index].labels is not None for index in indices], dtype=bool)
    overlap, votes = np.full(len(indices), np.nan), is_labelled & ~(table["outlier"] & data.excludes_outliers)
    for is_first in (True, False):
        labels = data.population.reduce(partial(_vote, fitted, select, indices[votes]), _merge)
        if labels is None:
            break
        fitted = replace(fitted, labels=labels)
        found = data.population.reduce(partial(_compare, fitted, select, indices[is_labelled]), join_arrays)
        overlap[is_labelled], n = found["overlap"], labels.n_subjects
        errors = evenly_spaced(found["errors"][votes[is_labelled]], MOST_FOR_ERRORS)
        errors = errors * n / max(n - 1, 1)  # as if each subject had not voted
        fitted = replace(fitted, volume_errors=VolumeErrors(errors.astype(np.float32)))
        if not is_first or not (disagrees := _disagreeing(overlap) & ~table["outlier"]).any():
            break
        table = table | {"outlier": table["outlier"] | disagrees, "flag": np.where(disagrees, DISAGREES, table["flag"])}
        votes &= ~(disagrees & data.excludes_outliers)
    return fitted, table | {"label_overlap": overlap}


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

    return state, _merge(*map_images(vote, block.rows_of(voters), fitted.frame.grid, n_threads))


def _merge(*votes: LabelAtlas | None) -> LabelAtlas | None:
    cast = [vote for vote in votes if vote is not None]
    return reduce(add, cast) if cast else None


def _compare(
    fitted: FittedTemplate, select: Selector, chosen: np.ndarray, block: ImageBlock, state: object, n_threads: int
) -> tuple[object, Arrays]:
    """Over the structures that a subject's own labels have: Dice's overlap, and each log ratio of volumes."""
    z, atlas = select(state)[1].chains.position, fitted.labels
    assert atlas is not None

    def measure(row: int) -> np.ndarray:
        subject = block.subjects[row]
        labels = subject.source.read_labels()
        assert labels is not None
        true, carried, both = atlas.counts_against(labels, fitted.transform(z[row], subject))
        has = (true > 0) & (atlas.values != 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            overlap = 2 * both[has].sum() / (np.count_nonzero(labels.data) + carried[has].sum())
            return np.append(overlap, np.log(np.where(has, true, np.nan) / carried))

    rows = map_images(measure, block.rows_of(chosen), fitted.frame.grid, n_threads)
    found = np.reshape(rows, (-1, 1 + len(atlas.values)))
    return state, {"overlap": found[:, 0], "errors": found[:, 1:]}
