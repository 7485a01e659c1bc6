"""Aligns a population to its own evolving mean, favouring no subject."""

import numpy as np
from numpy.typing import NDArray

from amala.imaging.alignment import (
    Aligner,
    Level,
    Subject,
    centred_pose,
    correlation,
    exponential,
    logarithm,
    motions,
)
from amala.imaging.extent import COVERAGE, Extent, Matrix, common_box
from amala.imaging.image import Grid, Image
from amala.imaging.lattice import centred_lattice, typical_axes

FINEST_SAMPLES, COARSEST_SAMPLES = 40, 8  # across the content, at most and at least
THIN = 5  # an axis with fewer voxels says nothing about motion along it
ROUNDS = (6, 3, 2)  # of averaging and aligning, from the coarsest level on
STRAY = 0.6  # below this share of the median similarity, an image has no say in the frame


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


def _summarize(stack: np.ndarray, grid: Grid, generators: Matrix) -> Level:
    mean, coverage = average(stack)
    variance = average(np.square(stack - mean))[0]
    typical = float((variance * coverage).sum()) / max(float(coverage.sum()), 1e-9) + 1e-4
    weight = coverage * (coverage >= COVERAGE) * 2 * typical / (variance + typical)
    return Level(grid, mean, weight.astype(np.float32), generators)


def _resolutions(size: Matrix, spacing: Matrix) -> list[float]:
    """Sample sizes that halve from level to level, for content of this size."""
    across, voxel = (float(np.prod(lengths)) ** (1 / len(lengths)) for lengths in (size, spacing))
    resolutions = [max(across / FINEST_SAMPLES, voxel * min(max(across / voxel / 16, 1), 2))]
    while across / (2 * resolutions[0]) >= COARSEST_SAMPLES:
        resolutions.insert(0, 2 * resolutions[0])
    return resolutions


class Population:
    """The pilot images, in working grey levels, while their poses are being found."""

    def __init__(self, images: list[Image], extents: list[Extent], align: str) -> None:
        directions, spacing = typical_axes([image.grid for image in images])
        sizes = [
            np.linalg.norm(directions.T @ extent.grid.grid_to_world[:-1, :-1] * np.ptp(extent.box, axis=0), axis=1)
            for extent in extents
        ]
        size = np.median(sizes, axis=0)
        is_free = size / spacing > THIN - 0.01
        axes = is_free if is_free.any() else ~is_free
        self.resolutions = _resolutions(size[axes], spacing[axes])
        radius = size[axes].mean() / 2
        self.basis = directions * radius
        self.steps = [np.maximum(np.minimum(step, size / THIN), spacing) / radius for step in self.resolutions]
        self.generators = motions(align, is_free)
        self.extents = extents
        self.subjects = [Subject(*pair, self.resolutions) for pair in zip(images, extents, strict=True)]
        self.anchors = np.array([subject.anchors for subject in self.subjects])

    def align(self) -> Aligner:
        starts = poses = max(self._centrings(), key=self._agreement)
        typical = np.ones(len(poses), dtype=bool)
        for depth in range(len(self.steps)):
            grid = self._grid(depth, poses, typical)
            for turn in range(ROUNDS[min(depth, len(ROUNDS) - 1)]):
                stack = self._stack(depth, grid, poses)
                level = _summarize(stack[typical], grid, self.generators)
                if turn == 0 and depth > 0:
                    typical = is_typical(self._similarity(stack, level))
                poses = np.array([level.improve(*state)[0] for state in zip(stack, poses, starts, strict=True)])
                poses = self._unbiased(poses, typical)
        return self._aligner(poses, typical)

    def _centrings(self) -> list[Matrix]:
        """Poses that make each kind of anchor coincide, with the boxes' centres near the origin."""
        offsets = np.median(self.anchors[:, :1] - self.anchors, axis=0)
        centres = (self.anchors + offsets).swapaxes(0, 1)
        return [np.array([centred_pose(self.basis, centre) for centre in kind]) for kind in centres]

    def _agreement(self, poses: Matrix) -> float:
        """The mean product of two different images' contrasts, where the typical image has its content."""
        corner = np.full(len(self.basis), 1.25)
        grid = centred_lattice(np.array([-corner, corner]), self.steps[0], np.eye(len(corner) + 1))
        stack = np.nan_to_num(self._stack(0, grid, poses))
        return float(np.square(stack.sum(axis=0)).sum() - np.square(stack).sum())

    def _grid(self, depth: int, poses: Matrix, typical: NDArray[np.bool_]) -> Grid:
        extents = [self.extents[index] for index in np.flatnonzero(typical)]
        box = common_box(extents, list(np.linalg.inv(poses[typical])))
        return centred_lattice(box, self.steps[depth], np.eye(len(self.basis) + 1))

    def _stack(self, depth: int, grid: Grid, poses: Matrix) -> NDArray[np.float32]:
        pairs = zip(self.subjects, poses, strict=True)
        return np.array([subject.contrast_on(depth, grid, pose) for subject, pose in pairs])

    @staticmethod
    def _similarity(stack: np.ndarray, level: Level) -> Matrix:
        return np.array([correlation(aligned, level.mean) for aligned in stack])

    def _unbiased(self, poses: Matrix, typical: NDArray[np.bool_]) -> Matrix:
        """Remove the mean logarithm of the linear parts: the mean has the average size and tilt."""
        drift = logarithm(np.linalg.solve(self.basis, poses[typical, :-1, :-1])).mean(axis=0)
        return poses @ centred_pose(exponential(-drift), np.zeros(len(drift)))

    def _aligner(self, poses: Matrix, typical: NDArray[np.bool_]) -> Aligner:
        levels: list[Level] = []
        for depth in reversed(range(len(self.steps))):
            grid = self._grid(depth, poses, typical)
            stack = self._stack(depth, grid, poses)
            if not levels:
                similarity = self._similarity(stack, _summarize(stack[typical], grid, self.generators))
                typical = is_typical(similarity)
            levels.insert(0, _summarize(stack[typical], grid, self.generators))
        greys = [self.subjects[index].grey_on(levels[-1].grid, poses[index]) for index in np.flatnonzero(typical)]
        offsets = np.median((poses[:, None, :-1, -1] - self.anchors)[typical], axis=0)
        grey = mean_image(np.array(greys))
        return Aligner(self.basis, offsets, self.resolutions, levels, grey, float(np.median(similarity)))
