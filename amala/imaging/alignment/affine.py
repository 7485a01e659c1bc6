"""Robust affine alignment of one image to a population's mean, coarse to fine.

The mean lives in *unit coordinates*: along the population's typical axes, with the origin at the centre of
its content and about unit radius, so that no constant here depends on the size of a voxel. An image's
*pose* is the homogeneous matrix from unit coordinates to its own world.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from amala._core.poses import Target
from amala._core.resample import resample
from amala.imaging.alignment.extent import Extent, Matrix, move
from amala.imaging.defaults import ROTATION_SD, SHIFT_SD, STRAIN_SD, Preparation
from amala.imaging.image import Grid, Image
from amala.imaging.intensity import GreyScale, measure_grey_scale
from amala.imaging.smoothing import blur, resizing, shrunk

MANY_SAMPLES = 4000  # of more, one colour of a chessboard is enough


class Pyramid:
    """An image prepared for alignment at the given resolutions (coarsest first)."""

    def __init__(
        self, image: Image, grey_scale: GreyScale, extent: Extent, resolutions: list[float], preparation: Preparation
    ) -> None:
        self.anchors, self.grey_scale, self.preparation = extent.anchors, grey_scale, preparation
        image = extent.crop(image)
        world_to_grid, shape = image.grid.world_to_grid, image.grid.shape
        lengths = (image.grid.spacing * shape).tolist()

        def in_voxels(length: float, data: np.ndarray) -> list[float]:
            return [length * size / whole for size, whole in zip(data.shape, lengths, strict=True)]

        self.grey = shrunk(grey_scale.tame(image.data, preparation), in_voxels(resolutions[-1], image.data))
        copies = [*(shrunk(self.grey, in_voxels(step, self.grey)) for step in resolutions[:-1]), self.grey]
        self.contrast = [
            _local_contrast(data, in_voxels(preparation.surround * step, data), preparation.faint)
            for data, step in zip(copies, resolutions, strict=True)
        ]
        self.world_to_grid = [resizing(shape, data.shape) @ world_to_grid for data in copies]

    @classmethod
    def of(cls, image: Image, resolutions: list[float], preparation: Preparation) -> "Pyramid":
        grey_scale = measure_grey_scale(image, preparation)
        return cls(image, grey_scale, Extent.of(image, grey_scale, preparation), resolutions, preparation)

    def contrast_on(self, depth: int, grid: Grid, pose: Matrix) -> NDArray[np.float32]:
        matrix = self.world_to_grid[depth] @ pose @ grid.grid_to_world
        return resample(self.contrast[depth], matrix, grid.shape)

    def grey_on(self, grid: Grid, pose: Matrix) -> NDArray[np.float32]:
        return resample(self.grey, self.world_to_grid[-1] @ pose @ grid.grid_to_world, grid.shape)

    def fit(self, depth: int, level: "MeanLevel", pose: Matrix, start: Matrix, max_steps: int) -> "PoseFit":
        """Improve a pose at one resolution, under a prior that is centred on `start`."""
        image, world_to_grid = self.contrast[depth], self.world_to_grid[depth]
        return PoseFit(start, *level.target.fit(image, world_to_grid, pose, start, max_steps))


class PoseFit(NamedTuple):
    start: Matrix
    pose: Matrix
    similarity: float
    overlap: float

    @property
    def score(self) -> float:
        """Similarity, discounted so that a small overlap cannot win by chance."""
        return self.similarity * math.sqrt(self.overlap)


def _local_contrast(data: np.ndarray, sigmas: list[float], faint: float) -> np.ndarray:
    """Detail over its local strength: blind to smooth bias, and no brighter for a vessel than for tissue."""
    detail = data - blur(data, sigmas)
    return np.asarray(detail / np.sqrt(blur(detail * detail, sigmas) + np.float32(faint**2)))


def motions(align: str, is_free: NDArray[np.bool_]) -> Matrix:
    """The (p, ndim + 1, ndim + 1) orthonormal generators of the allowed motions along the free axes."""
    unit = np.eye(len(is_free) + 1)
    axes = np.flatnonzero(is_free)
    planes = [np.outer(unit[a], unit[b]) / np.sqrt(2) for a, b in combinations(axes, 2)]
    generators = [np.outer(unit[axis], unit[-1]) for axis in axes]
    if align in ("rigid", "affine"):
        generators += [plane - plane.T for plane in planes]
    if align == "affine":
        generators += [plane + plane.T for plane in planes] + [np.diag(unit[axis]) for axis in axes]
    return np.reshape(generators, (-1, *unit.shape))


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Pearson's coefficient over the voxels that both observe; 0 if either is flat there."""
    seen = np.isfinite(first + second)
    first, second = first[seen], second[seen]
    if first.size < 2:
        return 0.0
    first, second = first - first.sum() / first.size, second - second.sum() / second.size
    norm = float(first @ first) * float(second @ second)
    return float(first @ second) / norm**0.5 if norm > 0 else 0.0


@dataclass(frozen=True)
class MeanLevel:
    """The population's mean contrast at one resolution, on a grid in unit coordinates."""

    grid: Grid
    mean: NDArray[np.float32]
    weight: NDArray[np.float32]  # low where the population disagrees, 0 where it sees nothing
    generators: Matrix

    @cached_property
    def target(self) -> Target:
        ndim, steps = self.grid.ndim, self.grid.grid_to_world.diagonal()[:-1]
        stride = 2 if self.weight.size > MANY_SAMPLES else 1
        used = (self.weight > 0) & (sum(np.indices(self.grid.shape, sparse=True)) % stride == 0)
        slopes = np.zeros((np.count_nonzero(used), ndim))
        for axis in np.flatnonzero(np.array(self.grid.shape) > 1):
            slopes[:, axis] = np.gradient(self.mean, axis=axis)[used] / steps[axis]
        points = np.ones((len(slopes), ndim + 1))
        points[:, :-1] = move(self.grid.grid_to_world, np.argwhere(used))
        entries = ndim * (ndim + 1)
        products = (slopes[:, :, None] * points[:, None]).reshape(-1, entries)
        changes = products @ self.generators[:, :-1].reshape(-1, entries).T

        linear = self.generators[:, :-1, :-1]
        is_strain = (linear == linear.transpose(0, 2, 1)).all(axis=(1, 2))
        spread = np.where(linear.any(axis=(1, 2)), np.where(is_strain, STRAIN_SD, ROTATION_SD), SHIFT_SD)
        mean, weight = self.mean[used], stride * self.weight[used]
        return Target(points[:, :-1], mean, weight, changes, self.generators, spread**-2.0, steps.max())

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "target"}


def centred_pose(basis: Matrix, centre: np.ndarray) -> Matrix:
    pose = np.eye(len(basis) + 1)
    pose[:-1, :-1], pose[:-1, -1] = basis, centre
    return pose


@dataclass(frozen=True)
class Aligner:
    """All that is needed to find an image's pose."""

    basis: Matrix  # from unit coordinates to the world's directions and units
    anchor_offsets: Matrix  # from each of an image's anchors to the population's centre, typically
    resolutions: list[float]
    levels: list[MeanLevel]
    grey: NDArray[np.float32]  # the mean in working levels on the finest grid, NaN where few images reach
    typical_similarity: float

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            "basis": self.basis,
            "anchor_offsets": self.anchor_offsets,
            "resolutions": np.array(self.resolutions),
            "grey": self.grey,
            "typical_similarity": np.array(self.typical_similarity),
            "generators": self.levels[0].generators,
        }
        for depth, level in enumerate(self.levels):
            arrays[f"level{depth}"] = np.stack([level.mean, level.weight])
            arrays[f"level{depth}_grid"] = level.grid.grid_to_world
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Aligner":
        resolutions, levels = arrays["resolutions"].tolist(), []
        for depth in range(len(resolutions)):
            mean, weight = arrays[f"level{depth}"]
            levels.append(MeanLevel(Grid(mean.shape, arrays[f"level{depth}_grid"]), mean, weight, arrays["generators"]))
        similarity = float(arrays["typical_similarity"])
        return cls(arrays["basis"], arrays["anchor_offsets"], resolutions, levels, arrays["grey"], similarity)
