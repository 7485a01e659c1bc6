"""Where an image has something to show, and the box that holds a population."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from amala._arrays import bounding_box
from amala.imaging.defaults import COVERAGE, MARGIN, MARGIN_VOXELS, Preparation
from amala.imaging.image import Grid, Image
from amala.imaging.intensity import GreyScale
from amala.imaging.smoothing import shrunk

SIDES = np.array([[-1.0], [1.0]])

Matrix = np.ndarray


def move(matrix: Matrix, points: np.ndarray) -> Matrix:
    """Apply a homogeneous matrix to one point or to rows of points."""
    return np.asarray(points @ matrix[:-1, :-1].T + matrix[:-1, -1])


def translation(offset: np.ndarray) -> Matrix:
    matrix = np.eye(len(offset) + 1)
    matrix[:-1, -1] = offset
    return matrix


@dataclass(frozen=True)
class Extent:
    """An image's field of view and, if it shows an object on a background, that object's voxels."""

    grid: Grid
    box: Matrix  # (2, ndim) edges of the object, or of the observed voxels, in the grid's indices
    outline: Matrix | None = None  # (n, ndim) coarse voxels of the object, in the grid's indices
    is_cut: NDArray[np.bool_] | None = None  # (n,) which of them lie on the image's border

    @classmethod
    def of(cls, image: Image, grey_scale: GreyScale, preparation: Preparation) -> "Extent":
        grid = image.grid
        spacing = grid.spacing.tolist()
        lengths = [size * step for size, step in zip(grid.shape, spacing, strict=True) if size > 4] or spacing
        n_samples = preparation.survey_2d if grid.ndim == 2 else preparation.survey_3d
        resolution = math.prod(lengths) ** (1 / len(lengths)) / n_samples
        coarse = shrunk(grey_scale.tame(image.data, preparation), [max(resolution / step, 1.5) for step in spacing])
        step = np.divide(grid.shape, coarse.shape)
        seen = np.isfinite(coarse)
        if (inside := foreground(coarse, preparation)) is not None:
            outline = (np.argwhere(inside) + 0.5) * step - 0.5
            return cls(grid, _edges(inside) * step - 0.5, outline, _border(coarse.shape)[inside])
        if seen.all() or not seen.any():
            return cls(grid, _whole_box(grid))
        return cls(grid, _edges(seen) * step - 0.5)

    @cached_property
    def anchors(self) -> Matrix:
        """World points that may correspond across images.

        They are the box's centre, the object's centroid, the world's origin, and two opposite corners of the
        box, of which cropping one side moves only one.
        """
        matrix = self.grid.grid_to_world
        centre = move(matrix, (self.box[0] + self.box[1]) / 2)
        centroid = centre if self.outline is None else move(matrix, self.outline.mean(axis=0))
        half = np.abs(matrix[:-1, :-1]) @ (self.box[1] - self.box[0]) / 2
        return np.array([centre, centroid, 0 * centre, centre - half, centre + half])

    def crop(self, image: Image) -> Image:
        """The image without background that is far from its object."""
        if self.outline is None:
            return image
        slack = 0.25 * (self.box[1] - self.box[0]) + 2
        start = np.maximum(np.ceil(self.box[0] - slack), 0).astype(int)
        stop = np.floor(self.box[1] + slack).astype(int) + 1
        data = image.data[tuple(map(slice, start, stop))]
        return replace(image, data=data, grid=Grid(data.shape, self.grid.grid_to_world @ translation(start)))

    def reach(self, to_target: Matrix) -> tuple[Matrix, Matrix]:
        """The object's bounds as (-low, high), through a matrix from the indices: padded, and where it ends.

        Where the image's border cuts the object, it has no end. Without an object, neither bound is set.
        """
        if self.outline is None or self.is_cut is None:
            unbounded = np.full(self.box.shape, np.inf)
            return unbounded, -unbounded
        points = to_target[:-1, :-1] @ self.outline.T + to_target[:-1, -1:]
        ends = np.array([points.argmin(axis=1), points.argmax(axis=1)])
        tips = SIDES * np.take_along_axis(points, ends.T, axis=1).T
        voxel = np.linalg.norm(to_target[:-1, :-1], axis=1)
        padded = tips + MARGIN * (tips.sum(axis=0) / voxel).max() * voxel + MARGIN_VOXELS * voxel
        return padded, np.where(self.is_cut[ends], -np.inf, tips + voxel)


def foreground(working: np.ndarray, preparation: Preparation) -> NDArray[np.bool_] | None:
    """The voxels of the object, if the image shows one on a plain background."""
    rim, contrast = np.sort(working[_border(working.shape) & np.isfinite(working)]), preparation.object_contrast
    if not rim.size or np.mean(np.abs(rim - rim[rim.size // 2]) < contrast / 2) <= preparation.plain_share:
        return None
    inside = np.abs(working - rim[rim.size // 2]) > contrast
    return inside if inside.any() else None


def solid_object(working: np.ndarray, preparation: Preparation) -> NDArray[np.bool_] | None:
    """Likewise, with its cavities: all but the background that reaches the border."""
    from scipy import ndimage

    if (inside := foreground(working, preparation)) is None:
        return None
    parts = ndimage.label(~inside)[0]
    return np.asarray(inside | ~np.isin(parts, np.unique(parts[_border(parts.shape)])))


def _border(shape: tuple[int, ...]) -> NDArray[np.bool_]:
    border = np.ones(shape, dtype=bool)
    border[tuple(slice(1, -1) if size > 4 else slice(None) for size in shape)] = False
    return border


def _whole_box(grid: Grid) -> Matrix:
    return np.array([(0,) * grid.ndim, grid.shape]) - 0.5


def _edges(mask: NDArray[np.bool_]) -> Matrix:
    return np.array([[side.start, side.stop] for side in bounding_box(mask)], dtype=np.float64).T


def common_box(extents: list[Extent], from_world: list[Matrix]) -> Matrix:
    """The (2, ndim) edges of a box that holds every whole object, and what a quarter of the images see."""
    matrices = np.array(from_world) @ np.array([extent.grid.grid_to_world for extent in extents])
    views = np.array([extent.box if extent.outline is None else _whole_box(extent.grid) for extent in extents])
    linear = matrices[:, :-1, :-1]
    centres = np.einsum("nij,nj->ni", linear, views.mean(axis=1)) + matrices[:, :-1, -1]
    halves = np.linalg.norm(linear * np.diff(views, axis=1) / 2, axis=2)  # leaves out tilted corners
    padded, must = zip(*map(Extent.reach, extents, matrices), strict=True)
    worth = np.minimum(SIDES * centres[:, None] + halves[:, None], padded)
    reach = np.maximum(np.quantile(worth, 1 - COVERAGE, axis=0, method="higher"), np.max(must, axis=0))
    return np.array([-reach[0], reach[1]])
