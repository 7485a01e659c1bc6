"""Aligns a population to its own evolving mean, favouring no subject."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amala._arrays import evenly_spaced, inner_products
from amala.imaging.alignment.affine import Aligner, MeanLevel, centred_pose, correlation, motions
from amala.imaging.alignment.extent import SIDES, Extent, Matrix, common_box
from amala.imaging.alignment.lattice import centred_lattice, typical_axes
from amala.imaging.alignment.pyramid import Pyramid
from amala.imaging.alignment.search import best_start
from amala.imaging.defaults import (
    COARSEST_SAMPLES,
    COVERAGE,
    FARTHEST,
    FINEST_SAMPLES,
    MOST_IN_MEAN,
    ROUNDS,
    STEPS,
    STRAY,
    THIN,
)
from amala.imaging.image import Grid

Spread = Callable[[Callable[[int], Any], Iterable[int]], list[Any]]  # a map, perhaps over threads


def is_typical(similarity: np.ndarray) -> NDArray[np.bool_]:
    median = np.median(similarity)
    return np.asarray(similarity >= min(STRAY * median, median))


def average(stack: np.ndarray) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The mean over the first axis (0 where all are NaN), and the share of images that see each voxel."""
    seen = np.isfinite(stack)
    count = seen.sum(axis=0, dtype=np.float32)
    return np.where(seen, stack, np.float32(0)).sum(axis=0) / np.maximum(count, 1), count / len(stack)


def mean_image(stack: np.ndarray) -> NDArray[np.float32]:
    """The mean, NaN where few images reach."""
    mean, coverage = average(stack)
    return np.where(coverage >= COVERAGE, mean, np.float32(np.nan))


def _summarize(stack: np.ndarray, grid: Grid, generators: Matrix) -> MeanLevel:
    mean, coverage = average(stack)
    variance = average(np.square(stack - mean))[0]
    typical = float((variance * coverage).sum()) / max(float(coverage.sum()), 1e-9) + 1e-4
    weight = coverage * (coverage >= COVERAGE) * 2 * typical / (variance + typical)
    return MeanLevel(grid, mean, weight.astype(np.float32), generators)


def _similarity_to_others(stack: np.ndarray, weight: np.ndarray, typical: NDArray[np.bool_]) -> np.ndarray:
    """In a small population, an image is like the mean just for being in it."""
    seen = np.isfinite(stack) & typical.reshape(-1, *[1] * weight.ndim)
    shares = np.where(seen, stack, np.float32(0))
    total, count = shares.sum(axis=0), seen.sum(axis=0, dtype=np.float32)
    means = (total - shares) / np.where(count > seen, count - seen, np.nan)
    return np.array([correlation(own, mean, weight) for own, mean in zip(stack, means, strict=True)])


def aligner_like(aligner: Aligner, members: list[Pyramid], poses: Matrix) -> Aligner:
    """With the means of other images, whose poses are known."""
    pairs, levels = list(zip(members, poses, strict=True)), []
    for depth, level in enumerate(aligner.levels):
        stack = np.array([own.contrast_on(depth, level.grid, pose) for own, pose in pairs])
        levels.append(_summarize(stack, level.grid, level.generators))
    grey = mean_image(np.array([own.grey_on(levels[-1].grid, pose) for own, pose in pairs]))
    offsets = np.median(poses[:, None, :-1, -1] - [own.anchors for own in members], axis=0)
    typical = np.median(_similarity_to_others(stack, levels[-1].weight, np.ones(len(stack), bool)))
    return Aligner(aligner.basis, offsets, aligner.resolutions, levels, grey, float(typical))


def _resolutions(size: Matrix, spacing: Matrix) -> list[float]:
    """Sample sizes that halve from level to level, for content of this size."""
    across, voxel = (float(np.prod(lengths)) ** (1 / len(lengths)) for lengths in (size, spacing))
    resolutions = [max(across / FINEST_SAMPLES, voxel * min(max(across / voxel / 16, 1), 2))]
    while across / (2 * resolutions[0]) >= COARSEST_SAMPLES:
        resolutions.insert(0, 2 * resolutions[0])
    return resolutions


def drift(basis: Matrix, poses: Matrix) -> Matrix:
    """The poses' mean rotation times their mean stretch, in unit coordinates, as a homogeneous matrix.

    The plain mean of the matrices would shrink as the rotations spread.
    """
    left, stretches, right = np.linalg.svd(np.linalg.solve(basis, poses[:, :-1, :-1]))
    mean_left, _, mean_right = np.linalg.svd((left @ right).mean(axis=0))
    stretch = (right.swapaxes(1, 2) * stretches[:, None] @ right).mean(axis=0)
    return centred_pose(mean_left @ mean_right @ stretch, np.zeros(len(basis)))


@dataclass(frozen=True)
class Layout:
    """Unit coordinates, and the resolutions at which a population is aligned in them."""

    align: str
    basis: Matrix
    half_size: Matrix  # of the typical content
    resolutions: list[float]
    steps: list[Matrix]  # of each resolution along the axes
    generators: Matrix

    @classmethod
    def of(cls, extents: list[Extent], align: str) -> "Layout":
        directions, spacing = typical_axes([own.grid for own in extents])
        edges = [own.grid.grid_to_world[:-1, :-1] * (own.box[1] - own.box[0]) for own in extents]
        size = np.median(np.linalg.norm(directions.T @ np.array(edges), axis=2), axis=0)
        is_free = size / spacing > THIN - 0.01
        axes = is_free if is_free.any() else ~is_free
        resolutions, radius = _resolutions(size[axes], spacing[axes]), size[axes].mean() / 2
        steps = [np.maximum(np.minimum(step, size / THIN), spacing) / radius for step in resolutions]
        return cls(align, directions * radius, size / 2 / radius, resolutions, steps, motions(align, is_free))


def members_of(pyramids: list[Pyramid]) -> list[Pyramid]:
    """Those that make the mean: evenly from dark to bright, so that the order of the input does not choose them."""
    order = np.argsort([np.nan_to_num(own.grey).mean() for own in pyramids], kind="stable")
    return [pyramids[row] for row in np.sort(evenly_spaced(order, MOST_IN_MEAN))]


class GroupwiseAligner:
    """Images with the poses that align them. They lie roughly one way; if centred, about their worlds' origins."""

    def __init__(self, layout: Layout, members: list[Pyramid], *, is_centred: bool = False) -> None:
        self.layout, self.members, self.basis, self.steps = layout, members, layout.basis, layout.steps
        self.anchors = np.array([member.anchors for member in members])
        origins = np.array([centred_pose(self.basis, np.zeros(len(self.basis)))] * len(members))
        starts = poses = origins if is_centred else self._best_centring()
        typical = np.ones(len(poses), dtype=bool)
        box = self._box(poses, typical)
        for depth in range(len(self.steps) if len(members) > 1 else 0):
            rounds = ROUNDS[min(depth, len(ROUNDS) - 1)]
            for turn in range(rounds):
                level = self._level(depth, box, poses, typical)
                if depth == 0 and turn == rounds // 2 and not is_centred:  # the mean can now tell the best anchors
                    pairs = zip(members, self.anchors + self._offsets(poses, typical), strict=True)
                    fits = [best_start(pyramid, level, self.basis, centres) for pyramid, centres in pairs]
                    starts = np.array([fit.start for fit in fits])
                else:
                    states = zip(members, poses, starts, strict=True)
                    fits = [level.fit(own, depth, pose, start, STEPS) for own, pose, start in states]
                if turn == rounds - 1:
                    typical = is_typical(np.array([fit.similarity for fit in fits]))
                poses = np.array([fit.pose for fit in fits])
                poses = poses @ np.linalg.inv(drift(self.basis, poses[typical]))
            if depth == 0:
                box = self._box(poses, typical)
        self.poses, self.box = poses, box
        weight = _summarize(self._finest[typical], self._grid(-1, box), layout.generators).weight
        self.similarity = _similarity_to_others(self._finest, weight, typical)
        self.typical = typical & is_typical(self.similarity)

    @property
    def agreement(self) -> float:
        return float(self.similarity.mean())

    @cached_property
    def aligner(self) -> Aligner:
        return self._aligner_of(self.typical)

    def aligner_without(self, row: int) -> Aligner:
        others = np.arange(len(self.members)) != row
        return self._aligner_of(others & self.typical if (others & self.typical).any() else others)

    def likeness(self) -> Matrix:
        """The correlation of each member with each."""
        stack = np.nan_to_num(self._finest).reshape(len(self.members), -1)
        stack /= np.maximum(np.linalg.norm(stack, axis=1, keepdims=True), 1e-9)
        return inner_products(stack)

    def likeness_where_seen(self) -> Matrix:
        """The same over what both show, so that a part is like the whole that it was cut from."""
        stack = self._finest.reshape(len(self.members), -1)
        shares = np.square(np.nan_to_num(stack)) @ np.isfinite(stack).T.astype(np.float32)
        shares /= np.maximum(shares.diagonal()[:, None], 1e-9)
        return np.asarray(self.likeness() / np.sqrt(np.maximum(shares * shares.T, 1e-9)))

    @cached_property
    def _finest(self) -> np.ndarray:
        grid, pairs = self._grid(-1, self.box), zip(self.members, self.poses, strict=True)
        return np.array([own.contrast_on(-1, grid, pose) for own, pose in pairs])

    def _aligner_of(self, chosen: NDArray[np.bool_]) -> Aligner:
        levels = [self._level(depth, self.box, self.poses, chosen) for depth in range(len(self.steps))]
        greys = [self.members[row].grey_on(levels[-1].grid, self.poses[row]) for row in np.flatnonzero(chosen)]
        offsets, grey = self._offsets(self.poses, chosen), mean_image(np.array(greys))
        return Aligner(self.basis, offsets, self.layout.resolutions, levels, grey, float(np.median(self.similarity)))

    def _best_centring(self) -> Matrix:
        """Poses that make one kind of anchor coincide, with the boxes' centres near the origin."""
        kinds = (self.anchors + np.median(self.anchors[:, :1] - self.anchors, axis=0)).swapaxes(0, 1)
        distinct: list[Matrix] = []
        for centres in kinds:
            if all(np.abs(centres - other).max() > self.layout.resolutions[0] / 2 for other in distinct):
                distinct.append(centres)
        centrings = [np.array([centred_pose(self.basis, centre) for centre in kind]) for kind in distinct]
        return max(centrings, key=self._agreement) if len(centrings) > 1 else centrings[0]

    def _agreement(self, poses: Matrix) -> float:
        """The summed product of different images' contrasts, where the typical image has its content."""
        corner = np.full(len(self.basis), 1.25)
        grid = centred_lattice(np.array([-corner, corner]), self.steps[0], np.eye(len(corner) + 1))
        pairs = zip(self.members, poses, strict=True)
        stack = np.nan_to_num([pyramid.contrast_on(0, grid, pose) for pyramid, pose in pairs])
        return float(np.square(stack.sum(axis=0)).sum() - np.square(stack).sum())

    def _box(self, poses: Matrix, typical: NDArray[np.bool_]) -> Matrix:
        """What the images show, but not so far from the typical content that sampling it would be slow."""
        extents = [self.members[row].extent for row in np.flatnonzero(typical)]
        box = common_box(extents, list(np.linalg.inv(poses[typical])))
        return np.asarray(box.clip(*SIDES * self.layout.half_size * FARTHEST))

    def _grid(self, depth: int, box: Matrix) -> Grid:
        return centred_lattice(box, self.steps[depth], np.eye(len(self.basis) + 1))

    def _level(self, depth: int, box: Matrix, poses: Matrix, typical: NDArray[np.bool_]) -> MeanLevel:
        grid = self._grid(depth, box)
        stack = [self.members[row].contrast_on(depth, grid, poses[row]) for row in np.flatnonzero(typical)]
        return _summarize(np.array(stack), grid, self.layout.generators)

    def _offsets(self, poses: Matrix, typical: NDArray[np.bool_]) -> Matrix:
        return np.asarray(np.median((poses[:, None, :-1, -1] - self.anchors)[typical], axis=0))
