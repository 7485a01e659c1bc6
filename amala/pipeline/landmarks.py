"""The mean places of the subjects' landmarks on the template, and how far each subject's lie from them."""

from dataclasses import replace
from functools import partial

import numpy as np

from amala._arrays import Arrays, join_arrays
from amala._feedback import some_of, warn
from amala.imaging.defaults import FEWEST_TO_STRAY, STRAY_LANDMARK, STRAY_LANDMARK_VOXELS
from amala.imaging.points import Points, to_template
from amala.models.template.block_state import Selector
from amala.pipeline.blocks import ImageBlock, map_images
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.training import Training


def learn_landmarks(
    data: Training, fitted: FittedTemplate, select: Selector, table: Arrays
) -> tuple[FittedTemplate, Arrays]:
    """The template with its landmarks, and the table with "landmark_rms". The chains must stand at their modes."""
    example = next((source.landmarks for source in data.sources if source.landmarks), None)
    if example is None:
        return fitted, table
    has_any = np.array([data.sources[index].landmarks is not None for index in table["index"]], dtype=bool)
    task = partial(_carry, fitted, select, table["index"][has_any], example.places.shape)
    places = np.ma.masked_invalid(data.population.reduce(task, join_arrays)["places"])
    names, counted = np.array(example.names), places.copy()
    if data.excludes_outliers:
        counted[table["flag"][has_any] != ""] = np.ma.masked
    if (strays := _strays(counted, fitted.frame.grid.spacing.max())).any():
        owners = table["name"][has_any]
        listed = [f"{owners[row]} ({some_of(names[own])})" for row, own in enumerate(strays) if own.any()]
        outcome = "are left out of the mean" if data.excludes_outliers else "count all the same"
        warn(f"some landmarks lie far from those of the other subjects, and {outcome}: {some_of(listed, 10)}")
        counted[strays & data.excludes_outliers] = np.ma.masked
    is_known, rms = counted[..., 0].count(axis=0) > 0, np.full(len(has_any), np.nan)
    if not is_known.all():
        warn(f"the template lacks the landmarks that none of its unflagged subjects has: {some_of(names[~is_known])}")
    if is_known.any():
        mean = counted.mean(axis=0)
        rms[has_any] = np.sqrt(np.square(places - mean).sum(axis=2).mean(axis=1).filled(np.nan))
        fitted = replace(fitted, landmarks=Points(tuple(names[is_known].tolist()), mean.filled(np.nan)[is_known]))
    return fitted, table | {"landmark_rms": rms}


def _strays(places: np.ma.MaskedArray, voxel: float) -> np.ndarray:
    """By subject and landmark. Medians, since two points that were swapped would drag a mean along."""
    if len(places) < FEWEST_TO_STRAY:
        return np.zeros(places.shape[:2], dtype=bool)
    distances = np.ma.sqrt(np.square(places - np.ma.median(places, axis=0)).sum(axis=2))
    typical = np.ma.maximum(np.ma.median(distances, axis=0), np.ma.median(distances))
    is_far = distances > np.ma.maximum(STRAY_LANDMARK * typical, STRAY_LANDMARK_VOXELS * voxel)
    return np.asarray(is_far.filled(False) & (distances.count(axis=0) >= FEWEST_TO_STRAY))


def _carry(
    fitted: FittedTemplate,
    select: Selector,
    chosen: np.ndarray,
    shape: tuple[int, ...],
    block: ImageBlock,
    state: object,
    n_threads: int,
) -> tuple[object, Arrays]:
    z = select(state)[1].chains.position

    def carry(row: int) -> np.ndarray:
        subject = block.subjects[row]
        assert subject.source.landmarks is not None
        return to_template(fitted.transform(z[row], subject), subject.source.landmarks).places

    found = map_images(carry, block.rows_of(chosen), fitted.frame.grid, n_threads)
    return state, {"places": np.reshape(found, (-1, *shape))}
