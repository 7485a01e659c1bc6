"""Robust affine alignment of one image to a population's mean, coarse to fine.

The mean lives in *unit coordinates*: along the population's typical axes, with the origin at the centre of
its content and about unit radius, so that no constant here depends on the size of a voxel. An image's
*pose* is the homogeneous matrix from unit coordinates to its own world.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from amala._core.resample import resample
from amala.imaging.extent import Extent, Matrix
from amala.imaging.image import Grid, Image
from amala.imaging.smoothing import blur, shrink

SURROUND = 2.5  # width of the neighbourhood that contrast is measured against, in samples
FAINT = 0.05  # in working levels: weaker contrast is not amplified
STRAIN_SD, ROTATION_SD, SHIFT_SD = 0.08, 0.25, 0.5  # of the prior on a pose
EVIDENCE = 0.1  # independent observations a sample: neighbouring residuals are much alike
OUTLIER = 4.0  # a squared residual of this many variances has half weight
MAX_STEPS = 8  # at the coarsest level; finer ones start close and take half as many
SETTLED = 0.03  # samples moved by a step that is the last
LOST = 0.4  # below this share of the typical similarity, an image does not show what the others do


class Subject:
    """An image in working grey levels, prepared for alignment at the given resolutions (coarsest first)."""

    def __init__(self, image: Image, extent: Extent, resolutions: list[float]) -> None:
        self.anchors = extent.anchors
        finest = shrink(extent.crop(image), resolutions[-1])
        self.grey = finest.data
        pyramid = [*(shrink(finest, resolution) for resolution in resolutions[:-1]), finest]
        self.contrast = list(map(_local_contrast, pyramid, resolutions))
        self.world_to_grid = [level.grid.world_to_grid for level in pyramid]

    def contrast_on(self, depth: int, grid: Grid, pose: Matrix) -> NDArray[np.float32]:
        matrix = self.world_to_grid[depth] @ pose @ grid.grid_to_world
        return resample(self.contrast[depth], matrix, grid.shape)

    def grey_on(self, grid: Grid, pose: Matrix) -> NDArray[np.float32]:
        return resample(self.grey, self.world_to_grid[-1] @ pose @ grid.grid_to_world, grid.shape)


def _local_contrast(image: Image, resolution: float) -> np.ndarray:
    """Detail over its local strength: blind to smooth bias, and no brighter for a vessel than for tissue."""
    sigma = SURROUND * resolution / image.grid.spacing
    detail = image.data - blur(image.data, sigma)
    return np.asarray(detail / np.sqrt(blur(detail * detail, sigma) + np.float32(FAINT**2)))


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


def exponential(generator: Matrix) -> Matrix:
    """Cayley's approximation of exp, which keeps rotations exact."""
    identity = np.eye(generator.shape[-1])
    return np.linalg.solve(identity - generator / 2, identity + generator / 2)


def logarithm(matrix: Matrix) -> Matrix:
    """The inverse of `exponential`, for one matrix or a stack."""
    identity = np.eye(matrix.shape[-1])
    return 2 * np.linalg.solve(matrix + identity, matrix - identity)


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
class Level:
    """The population's mean contrast at one resolution, on a grid in unit coordinates."""

    grid: Grid
    mean: NDArray[np.float32]
    weight: NDArray[np.float32]  # low where the population disagrees, 0 where it sees nothing
    generators: Matrix

    @cached_property
    def jacobian(self) -> NDArray[np.float32]:
        """(p, voxels): how the mean changes under each motion."""
        ndim, shape = self.grid.ndim, self.grid.shape
        slopes = np.zeros((ndim, *shape), dtype=np.float32)
        for axis in np.flatnonzero(np.array(shape) > 1):
            slopes[axis] = np.gradient(self.mean, axis=axis) / self.grid.grid_to_world[axis, axis]
        indices = np.vstack([np.indices(shape).reshape(ndim, -1), np.ones(self.mean.size)])
        products = slopes.reshape(ndim, 1, -1) * (self.grid.grid_to_world @ indices).astype(np.float32)
        entries = ndim * (ndim + 1)
        generators = self.generators[:, :-1].reshape(-1, entries).astype(np.float32)
        return np.asarray(generators @ products.reshape(entries, -1))

    @cached_property
    def precision(self) -> Matrix:
        """Of the prior, for each motion."""
        linear = self.generators[:, :-1, :-1]
        is_strain = (linear == linear.transpose(0, 2, 1)).all(axis=(1, 2))
        return np.where(linear.any(axis=(1, 2)), np.where(is_strain, STRAIN_SD, ROTATION_SD), SHIFT_SD) ** -2.0

    def score(self, aligned: NDArray[np.float32]) -> float:
        """Similarity, discounted so that a small overlap cannot win by chance."""
        overlap = float(self.weight[np.isfinite(aligned)].sum()) / max(float(self.weight.sum()), 1e-9)
        return correlation(aligned, self.mean) * overlap**0.5

    def improve(self, aligned: NDArray[np.float32], pose: Matrix, start: Matrix) -> tuple[Matrix, float]:
        """One Gauss-Newton step on aligned(x) = gain * mean(x + motion(x)) + Cauchy noise.

        The prior is centred on the pose `start`. Also returns the step's length, in samples.
        """
        values, mean = aligned.ravel(), self.mean.ravel()
        seen = np.isfinite(values)
        values, weight = np.where(seen, values, np.float32(0)), self.weight.ravel() * seen
        weighted = weight * mean
        energy = float(weighted @ mean)
        if energy < 1e-6 or not len(self.generators):
            return pose, 0.0
        gain = max(float(weighted @ values) / energy, 0.7)  # a poor match is no evidence of poor contrast
        residual = values - gain * mean
        squares = residual * residual
        variance = float(weight @ squares) / float(weight.sum()) + 1e-4
        weighted = self.jacobian * (weight / (1 + squares / (OUTLIER * variance)))
        evidence = EVIDENCE / variance
        hessian = evidence * gain**2 * (weighted @ self.jacobian.T) + np.diag(self.precision)

        generators = self.generators.reshape(len(self.generators), -1)
        departure = generators @ logarithm(np.linalg.solve(start, pose)).ravel()
        gradient = evidence * gain * (weighted @ residual) + self.precision * departure
        step = np.linalg.solve(hessian, gradient)
        length = float(step @ step) ** 0.5 / self.grid.grid_to_world.diagonal()[:-1].max()
        motion = (step @ generators).reshape(pose.shape) / max(length, 1.0)  # the slopes hold for one sample
        return pose @ exponential(-motion), length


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
    levels: list[Level]
    grey: NDArray[np.float32]  # the mean in working levels on the finest grid, NaN where few images reach
    typical_similarity: float

    def find_pose(self, subject: Subject) -> tuple[Matrix, float]:
        """The pose and the similarity it gives. An image that matches nothing is only centred."""
        starts = [centred_pose(self.basis, centre) for centre in subject.anchors + self.anchor_offsets]
        coarsest = self.levels[0]
        scores = [coarsest.score(subject.contrast_on(0, coarsest.grid, start)) for start in starts]
        pose = start = starts[int(np.argmax(scores))]
        for depth, level in enumerate(self.levels):
            for _ in range(MAX_STEPS // 2 if depth else MAX_STEPS):
                aligned = subject.contrast_on(depth, level.grid, pose)
                pose, length = level.improve(aligned, pose, start)
                if length < SETTLED:
                    break
        similarity = correlation(aligned, level.mean)
        return (starts[0] if similarity < LOST * self.typical_similarity else pose), similarity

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
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Aligner":
        resolutions, levels = arrays["resolutions"].tolist(), []
        for depth in range(len(resolutions)):
            mean, weight = arrays[f"level{depth}"]
            levels.append(Level(Grid(mean.shape, arrays[f"level{depth}_grid"]), mean, weight, arrays["generators"]))
        similarity = float(arrays["typical_similarity"])
        return cls(arrays["basis"], arrays["anchor_offsets"], resolutions, levels, arrays["grey"], similarity)
