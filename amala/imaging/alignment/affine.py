"""Robust affine alignment of one image to a population's mean, coarse to fine.

The mean lives in *unit coordinates*: along the population's typical axes, with the origin at the centre of
its content and about unit radius, so that no constant here depends on the size of a voxel. An image's
*pose* is the homogeneous matrix from unit coordinates to its own world.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from amala._cached import cached_property
from amala._core.poses import Target
from amala._core.resample import resample
from amala.imaging.alignment.extent import Matrix, move, solid_object
from amala.imaging.alignment.pyramid import Pyramid, local_contrast
from amala.imaging.defaults import PREPARATION, ROTATION_SD, SHIFT_SD, STRAIN_SD
from amala.imaging.image import Grid
from amala.imaging.intensity import looked_up
from amala.imaging.smoothing import resizing, shrunk

MANY_SAMPLES = 4000  # of more, one colour of a chessboard is enough
FEW_SAMPLES = 400  # will do to tell hopeless starts from the others


class PoseFit(NamedTuple):
    start: Matrix
    pose: Matrix
    similarity: float
    overlap: float

    @property
    def score(self) -> float:
        """Similarity, discounted so that a small overlap cannot win by chance."""
        return self.similarity * math.sqrt(self.overlap)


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


def correlation(first: np.ndarray, second: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Pearson's coefficient over the voxels that both observe; 0 if either is flat there."""
    seen = np.isfinite(first + second)
    first, second = first[seen], second[seen]
    weights = np.ones_like(first) if weights is None else weights[seen]
    if np.count_nonzero(weights) < 2:
        return 0.0
    first, second = (np.sqrt(weights) * (own - weights @ own / weights.sum()) for own in (first, second))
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
        stride = 2 if self.weight.size > MANY_SAMPLES else 1
        return self._target_of(np.indices(self.grid.shape).sum(axis=0) % stride == 0, stride)

    @cached_property
    def thinned(self) -> Target:
        share = FEW_SAMPLES / max(int(np.count_nonzero(self.weight)), FEW_SAMPLES)
        evenly = np.arange(self.weight.size) * (math.sqrt(5) - 1) / 2 % 1  # multiples of the golden ratio
        return self._target_of(evenly.reshape(self.grid.shape) < share, 1 / share)

    def fit(self, pyramid: Pyramid, depth: int, pose: Matrix, start: Matrix, max_steps: int) -> PoseFit:
        """Improve a pose, under a prior that is centred on `start`."""
        image = pyramid.contrast[depth], pyramid.world_to_grid[depth]
        poses, similarity, overlap = self.target.fit(*image, [pose], [start], max_steps)
        return PoseFit(start, poses[0], similarity.item(), overlap.item())

    def _target_of(self, chosen: np.ndarray, stride: float) -> Target:
        ndim, steps, used = self.grid.ndim, self.grid.grid_to_world.diagonal()[:-1], chosen & (self.weight > 0)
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
        return {name: value for name, value in vars(self).items() if not isinstance(value, Target)}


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
    typical_similarity: float  # of an image that is not in the mean

    @property
    def is_free(self) -> NDArray[np.bool_]:
        """The axes along which images may move."""
        return np.asarray(self.levels[0].generators[:, :-1, -1].any(axis=0))

    @property
    def plane(self) -> tuple[int, ...]:
        """The two longest axes, between which images may turn; none if they may not."""
        if len(self.levels[0].generators) == self.is_free.sum() or self.is_free.sum() < 2:
            return ()
        grid = self.levels[-1].grid
        return tuple(sorted(np.argsort(grid.spacing * grid.shape * self.is_free, kind="stable")[-2:].tolist()))

    @property
    def has_strain(self) -> bool:
        return bool(np.trace(self.levels[0].generators, axis1=1, axis2=2).any())

    @cached_property
    def inside(self) -> NDArray[np.bool_] | None:
        """On the finest grid: the object, if the mean shows one on a plain background."""
        return solid_object(self.grey, PREPARATION)

    @cached_property
    def of_object(self) -> "Aligner | None":
        """Blind to what lies around that object."""
        from scipy import ndimage

        if self.inside is None:
            return None
        # Without its outline, which would fit that of whatever surrounds it just as well.
        inside = ndimage.binary_erosion(self.inside, border_value=1).astype(np.float32)
        to_finest = self.levels[-1].grid.world_to_grid
        shares = (resample(inside, to_finest @ own.grid.grid_to_world, own.grid.shape, fill=0) for own in self.levels)
        levels = [
            replace(own, weight=own.weight * (share > 0.5)) for own, share in zip(self.levels, shares, strict=True)
        ]
        return replace(self, levels=levels)

    def grey_like(self, pyramid: Pyramid, pose: Matrix) -> NDArray[np.float32]:
        """`grey` in an image's contrast, from where a pose puts it."""
        return looked_up(self.grey, self.grey, pyramid.grey_on(self.levels[-1].grid, pose))

    def remapped(self, pyramid: Pyramid, pose: Matrix) -> "Aligner":
        """With every level made from `grey_like`."""
        grid, how, grey, levels = self.levels[-1].grid, pyramid.preparation, self.grey_like(pyramid, pose), []
        for level in self.levels:
            coarse = shrunk(grey, (level.grid.spacing / grid.spacing).tolist())
            to_coarse = resizing(grid.shape, coarse.shape) @ grid.world_to_grid @ level.grid.grid_to_world
            sigmas = how.surround * level.grid.spacing.min() / level.grid.spacing
            mean = local_contrast(resample(coarse, to_coarse, level.grid.shape), sigmas.tolist(), how.faint)
            levels.append(replace(level, mean=np.nan_to_num(mean), weight=level.weight * np.isfinite(mean)))
        return replace(self, levels=levels, grey=grey)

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
