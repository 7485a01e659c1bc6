"""The search for an image's pose: which starts are tried, and when more of them are.

An image is first taken as its header has it. Only if it then matches worse than the population does are other
orientations, places, magnifications and parts of it tried, and one of those wins only by a clear margin.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from amala.imaging import defaults
from amala.imaging.alignment.affine import Aligner, MeanLevel, PoseFit, centred_pose, correlation
from amala.imaging.alignment.extent import Matrix
from amala.imaging.alignment.lattice import nearest_permutation
from amala.imaging.alignment.pyramid import Part, Pyramid
from amala.imaging.alignment.starts import lie_alike, nearest_rotation, shifts, size_of, turns_in_plane, turns_in_space
from amala.imaging.defaults import DOUBTFUL, LOST, MAX_STEPS, TIE


class Freedom(NamedTuple):
    """How far an image may be from the way that it is stored."""

    search: bool = True  # over rotations, the magnification of pictures, cut-out parts and negatives
    mirror: bool = False
    contrast: bool = True  # whether it may have another one than the mean

    @property
    def may_turn(self) -> bool:
        return self.search or self.mirror


class Match(NamedTuple):
    pose: Matrix
    similarity: float
    overlap: float
    part: Part = Part.WHOLE
    magnification: float = 1.0
    is_as_stored: bool = True  # neither turned far, nor magnified, cut, inverted or remapped
    is_inverted: bool = False
    wants_mirror: bool = False  # its mirror image would match far better, and is not allowed
    is_foreign: bool = False  # it was matched through a table between its contrast and the mean's

    def gain_over(self, other: "Match") -> float:
        """A small overlap must not win by chance, but a part of an image has one by design."""
        if self.part == other.part == Part.WHOLE:
            return self.similarity * math.sqrt(self.overlap) - other.similarity * math.sqrt(other.overlap)
        return self.similarity * min(self.overlap / defaults.LEAST_OVERLAP, 1) - other.similarity


def find_pose(aligner: Aligner, pyramid: Pyramid, freedom: Freedom) -> Match:
    """An image that matches nothing is only centred."""
    typical, (best, mirrored) = aligner.typical_similarity, best_match(aligner, pyramid, freedom)
    if mirrored is not None:
        best = (
            mirrored if freedom.mirror else best._replace(wants_mirror=mirrored.similarity > typical - slack(typical))
        )
    if best.similarity < LOST * typical:
        pose = centred_pose(aligner.basis, pyramid.anchors[0] + aligner.anchor_offsets[0])
        return Match(pose, best.similarity, best.overlap, wants_mirror=best.wants_mirror)
    is_usual_size = 1 / defaults.SAME_SIZE < best.magnification < defaults.SAME_SIZE
    return best._replace(magnification=1.0) if is_usual_size else best


def best_match(
    aligner: Aligner, pyramid: Pyramid, freedom: Freedom, n_families: int | None = None
) -> tuple[Match, Match | None]:
    """Also that of its mirror image, if that is clearly better. At most so many families of starts are tried."""
    typical, n_samples = aligner.typical_similarity, float(aligner.levels[-1].weight.sum())

    def improved(first: Match, others: Iterator[Match], share_of_slack: float) -> Match:
        best = first
        while best.similarity < typical - share_of_slack * slack(typical) and (match := next(others, None)):
            error = (1 - match.similarity**2) / math.sqrt(max(n_samples * match.overlap, 1))
            margin = max(defaults.CLEAR_GAIN * slack(min(match.similarity, typical)), defaults.CHANCE * error)
            is_a_leap = best is first and (match.part == Part.WHOLE or best.part != Part.WHOLE)
            if match.gain_over(best) > (margin if is_a_leap else min(margin, TIE)):
                best = match
        return best

    best = _as_stored(aligner, pyramid)
    if freedom.search:
        best = improved(best, islice(_other_matches(aligner, pyramid, freedom, False), n_families), 1)
    if not (aligner.plane and freedom.may_turn):
        return best, None
    # A mirror image of nearly symmetric anatomy matches almost as usual, so it is suspected sooner.
    mirrors = _other_matches(aligner, pyramid, freedom, True)
    mirrored = improved(best, islice(mirrors, 1), defaults.CLEAR_GAIN)
    if freedom.search and freedom.mirror:
        mirrored = improved(mirrored, mirrors, 1)
    return best, None if mirrored is best else mirrored


def slack(typical: float) -> float:
    """By how much a similarity may fall short of the typical one, before it is in doubt."""
    return max(min(defaults.SLACK_SHARE * typical, defaults.SLACK_MISMATCH * (1 - typical)), defaults.LEAST_SLACK)


def best_start(pyramid: Pyramid, level: MeanLevel, basis: Matrix, centres: Matrix) -> PoseFit:
    """Fit the coarsest level from each of some world points, skipping those near an earlier one."""
    starts = (centred_pose(basis, centre) for centre in _distinct(centres, level, basis))
    best, *others = (level.fit(pyramid, 0, start, start, MAX_STEPS) for start in starts)
    for fit in others:
        if fit.score > best.score + TIE:
            best = fit
    return best


def _distinct(centres: Matrix, level: MeanLevel, basis: Matrix) -> Matrix:
    near = level.grid.grid_to_world.diagonal()[:-1].max() * math.hypot(*basis[:, 0])
    distinct: list[list[float]] = []
    for centre in centres.tolist():
        if all(math.dist(centre, other) > near for other in distinct):
            distinct.append(centre)
    return np.array(distinct)


def _as_stored(aligner: Aligner, pyramid: Pyramid) -> Match:
    centres = pyramid.anchors + aligner.anchor_offsets

    def from_centres(centres: Matrix) -> PoseFit:
        fit = best_start(pyramid, aligner.levels[0], aligner.basis, centres)
        for depth, level in enumerate(aligner.levels[1:], start=1):
            fit = level.fit(pyramid, depth, fit.pose, fit.start, MAX_STEPS // 2)
        return fit

    fit = from_centres(centres)
    if fit.similarity < DOUBTFUL * aligner.typical_similarity:
        retry = from_centres(centres[0] + shifts(aligner.levels[0].grid.spacing) @ aligner.basis.T)
        fit = retry if retry.score > fit.score + TIE else fit
    return Match(*fit[1:])


def _other_matches(aligner: Aligner, pyramid: Pyramid, freedom: Freedom, is_mirrored: bool) -> Iterator[Match]:
    """The best of each family of starts, the likeliest families first."""
    ndim, plane, steps = len(aligner.basis), aligner.plane, aligner.levels[0].grid.spacing * aligner.is_free
    upright = np.eye(ndim)[None]
    if is_mirrored:
        upright = np.array([np.diag(1 - 2 * axis) for axis in np.eye(ndim)[aligner.is_free]])
    spins = turns = aligner.basis @ upright
    if freedom.search and plane:
        axes = _own_axes(aligner, pyramid) @ upright[0]
        spins = turns = axes @ turns_in_plane(ndim, plane)
        if aligner.is_free.sum() == 3:
            turns = axes @ turns_in_space(plane)
    centre, nearby = np.zeros((1, ndim)), shifts(steps)
    in_plane = shifts(steps * np.isin(range(ndim), plane), reach=2) if plane else nearby

    yield _best_of(aligner, pyramid, _starts(aligner, pyramid, turns, centre))
    if freedom.search and not is_mirrored:
        negative = _best_of(aligner, pyramid.inverted, _starts(aligner, pyramid, spins, centre))
        yield negative._replace(is_as_stored=False, is_inverted=True)
        if freedom.contrast:
            yield _in_another_contrast(aligner, pyramid)
    for part in (Part.OWN_OBJECT, Part.TEMPLATE_OBJECT):
        own, mean = (pyramid.of_object, aligner) if part == Part.OWN_OBJECT else (pyramid, aligner.of_object)
        if own is not None and mean is not None:
            starts = _starts(
                mean,
                own,
                np.concatenate([size * aligner.basis @ upright for size in defaults.PART_SIZES]),
                shifts(steps / 2, reach=2),
            )
            yield _best_of(mean, own, starts, part)
            if plane:
                yield _best_of(mean, own, _starts(mean, own, turns, shifts(steps / 2)[::4]), part)
    yield _best_of(aligner, pyramid, _starts(aligner, pyramid, spins, in_plane))
    if aligner.has_strain and pyramid.image.kind != "scan":
        guess = pyramid.radius / float(size_of(aligner.basis))
        tried = (pyramid.at(aligner.resolutions, guess * factor) for factor in defaults.MAGNIFICATIONS)
        found = [_best_of(aligner, own, _starts(aligner, own, spins * own.magnification, nearby[::2])) for own in tried]
        pose = max(found, key=lambda match: match.gain_over(found[0])).pose
        own = pyramid.at(aligner.resolutions, float(size_of(pose[:-1, :-1]) / size_of(aligner.basis)))
        yield _best_of(aligner, own, _without_strain(aligner, own, pose)[None])


def _in_another_contrast(aligner: Aligner, pyramid: Pyramid) -> Match:
    """As it is stored. The table of grey levels and the pose each improve the other, as in a correlation ratio.

    A table cannot part tissues that share a grey level, and either side may have such, so both ways are tried.
    """

    def by_table(remap: Callable[[Matrix], tuple[Aligner, Pyramid]]) -> Match:
        pose = centred_pose(aligner.basis, pyramid.anchors[0] + aligner.anchor_offsets[0])
        match = _as_stored(*remap(pose))
        for _ in range(defaults.LOOKUP_ROUNDS - 1):
            mean, own = remap(match.pose)
            match = Match(*_refined(mean, own, match.pose, range(len(mean.levels))[-2:], MAX_STEPS // 2)[1:])
        return match._replace(is_as_stored=False, is_foreign=True)

    to_mean = by_table(lambda pose: (aligner, pyramid.remapped(aligner.grey, aligner.levels[-1].grid, pose)))
    if correlation(aligner.grey_like(pyramid, to_mean.pose), aligner.grey) > defaults.RISING_TABLE:
        return to_mean  # it would only move the mean's blurred edges, and so pass a change of shape for one of contrast
    to_image = by_table(lambda pose: (aligner.remapped(pyramid, pose), pyramid))
    return to_image if to_image.gain_over(to_mean) > TIE else to_mean


def _own_axes(aligner: Aligner, pyramid: Pyramid) -> Matrix:
    """The basis, turned the least that lays it along the image's voxels, which follow the anatomy if no header does."""
    grid = pyramid.image.grid
    cosines = nearest_rotation(np.linalg.solve(aligner.basis, grid.grid_to_world[:-1, :-1] / grid.spacing))
    turned = cosines @ nearest_permutation(cosines).T
    return aligner.basis @ turned if np.linalg.det(turned) > 0 else aligner.basis


def _starts(aligner: Aligner, pyramid: Pyramid, linear: Matrix, offsets: Matrix) -> Matrix:
    """Each linear part, with the population's centre at each offset from where the image's centres would put it."""
    ndim, anchors = len(aligner.basis), pyramid.anchors[:2]
    n_anchors = len(_distinct(anchors, aligner.levels[0], linear[0])) if len(offsets) == 1 else 1
    towards = np.linalg.solve(aligner.basis, aligner.anchor_offsets[:n_anchors].T).T
    starts = np.tile(np.eye(ndim + 1), (len(linear), n_anchors, len(offsets), 1, 1))
    starts[..., :-1, :-1] = linear[:, None, None]
    starts[..., :-1, -1] = anchors[:n_anchors, None] + np.einsum("lij,aoj->laoi", linear, towards[:, None] + offsets)
    return starts.reshape(-1, ndim + 1, ndim + 1)


def _best_of(aligner: Aligner, pyramid: Pyramid, starts: Matrix, part: Part = Part.WHOLE) -> Match:
    """A few steps from every start on a thinned mean, then ever fewer of them on ever finer ones."""
    # At the coarsest level an object and what surrounds it are one blob.
    poses, levels = starts, list(enumerate(aligner.levels))[part != Part.WHOLE and len(aligner.levels) > 1 :]
    stages = [(levels[0][0], levels[0][1].thinned, defaults.SCREENING_STEPS)]
    stages += [(depth, level.target, MAX_STEPS // 2) for depth, level in levels]
    for (depth, target, n_steps), most in zip(stages, [*defaults.SURVIVORS[: len(levels)], 1], strict=True):
        image = pyramid.contrast[depth], pyramid.world_to_grid[depth]
        poses, similarity, overlap = target.fit(*image, poses, starts, n_steps)
        kept = _leaders(poses, similarity * np.sqrt(overlap), most, aligner.levels[depth].grid.spacing.max())
        poses, starts = poses[kept], starts[kept]
    pose = (fit := _refined(aligner, pyramid, poses[0], [depth for depth, _ in levels[-2:]], MAX_STEPS)).pose
    is_as_stored = bool(lie_alike(np.linalg.solve(aligner.basis, _without_strain(aligner, pyramid, pose)[:-1, :-1])))
    return Match(*fit[1:], part, pyramid.magnification, is_as_stored and part == Part.WHOLE)


def _refined(aligner: Aligner, pyramid: Pyramid, pose: Matrix, depths: Iterable[int], n_steps: int) -> PoseFit:
    """The start was only a guess, so the prior is centred anew on what was found."""
    for depth in depths:
        fit = aligner.levels[depth].fit(pyramid, depth, pose, _without_strain(aligner, pyramid, pose), n_steps)
        pose = fit.pose
    return fit


def _leaders(poses: Matrix, scores: np.ndarray, most: int, sample: float) -> list[int]:
    """The best, but only one of those that lie within a sample of each other."""
    order = np.argsort(-scores, kind="stable")[: 3 * most]
    entries = poses[order, :-1].reshape(len(order), -1) / size_of(poses[order[0], :-1, :-1])
    are_near = np.abs(entries[:, None] - entries).max(axis=2) < sample
    return order[~np.tril(are_near, -1).any(axis=1)][:most].tolist()


def _without_strain(aligner: Aligner, pyramid: Pyramid, pose: Matrix) -> Matrix:
    rotation = nearest_rotation(np.linalg.solve(aligner.basis, pose[:-1, :-1]))
    return centred_pose(pyramid.magnification * aligner.basis @ rotation, pose[:-1, -1])
