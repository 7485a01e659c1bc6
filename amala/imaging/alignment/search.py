"""The search for an image's pose: which starts are tried, and when more of them are."""

import math
from itertools import product

import numpy as np

from amala.imaging.alignment.affine import Aligner, MeanLevel, PoseFit, Pyramid, centred_pose
from amala.imaging.alignment.extent import Matrix
from amala.imaging.defaults import DOUBTFUL, LOST, MAX_STEPS, SEARCH_SHIFT, TIE


def find_pose(aligner: Aligner, pyramid: Pyramid) -> tuple[Matrix, float]:
    """The pose and the similarity it gives. An image that matches nothing is only centred."""
    centres = pyramid.anchors + aligner.anchor_offsets
    fit = _descend(aligner, pyramid, centres)
    if fit.similarity < DOUBTFUL * aligner.typical_similarity:
        signs = np.array(list(product((-1, 0, 1), repeat=len(aligner.basis))))
        shifts = SEARCH_SHIFT * signs @ (aligner.basis * aligner.levels[0].grid.spacing).T
        retry = _descend(aligner, pyramid, centres[0] + shifts)
        fit = retry if retry.score > fit.score + TIE else fit
    is_lost = fit.similarity < LOST * aligner.typical_similarity
    return (centred_pose(aligner.basis, centres[0]) if is_lost else fit.pose), fit.similarity


def _descend(aligner: Aligner, pyramid: Pyramid, centres: Matrix) -> PoseFit:
    fit = best_start(pyramid, aligner.levels[0], aligner.basis, centres)
    for depth, level in enumerate(aligner.levels[1:], start=1):
        fit = pyramid.fit(depth, level, fit.pose, fit.start, MAX_STEPS // 2)
    return fit


def best_start(pyramid: Pyramid, level: MeanLevel, basis: Matrix, centres: Matrix) -> PoseFit:
    """Fit the coarsest level from each of some world points, skipping those near an earlier one."""
    near = level.grid.grid_to_world.diagonal()[:-1].max() * math.hypot(*basis[:, 0])
    distinct: list[list[float]] = []
    for centre in centres.tolist():
        if all(math.dist(centre, other) > near for other in distinct):
            distinct.append(centre)
    starts = (centred_pose(basis, np.array(centre)) for centre in distinct)
    best, *others = (pyramid.fit(0, level, start, start, MAX_STEPS) for start in starts)
    for fit in others:
        if fit.score > best.score + TIE:
            best = fit
    return best
