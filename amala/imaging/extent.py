"""Where an image has something to show, and the box that holds a population."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from amala.imaging.image import Grid, Image
from amala.imaging.smoothing import shrink

SURVEY_SAMPLES = {2: 48, 3: 32}  # across an image, by dimension
CONTRAST = 0.1  # in working levels: what differs from the background by more is the object
MARGIN = 0.04  # of background around an object, as a share of its size
COVERAGE = 0.25  # the share of images that must see a place for it to be in the box

Matrix = NDArray[np.float64]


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
    def of(cls, image: Image) -> "Extent":
        """Survey an image that is in working grey levels."""
        grid = image.grid
        resolution = np.prod(grid.spacing * grid.shape) ** (1 / grid.ndim) / SURVEY_SAMPLES[grid.ndim]
        coarse = shrink(image, np.maximum(resolution, 1.5 * grid.spacing)).data
        step = np.divide(grid.shape, coarse.shape)
        seen = np.isfinite(coarse)
        if not seen.any():
            return cls(grid, np.array([np.zeros(grid.ndim), grid.shape]) - 0.5)
        border = np.ones(coarse.shape, dtype=bool)
        border[tuple(slice(1, -1) if size > 4 else slice(None) for size in coarse.shape)] = False
        rim = np.sort(coarse[border & seen])
        if rim.size:
            contrast = np.abs(coarse - rim[rim.size // 2])
            inside = contrast > CONTRAST
            if inside.any() and np.mean(contrast[border & seen] < CONTRAST / 2) > 0.6:
                outline = (np.argwhere(inside) + 0.5) * step - 0.5
                return cls(grid, _edges(inside) * step - 0.5, outline, border[inside])
        return cls(grid, _edges(seen) * step - 0.5)

    @property
    def anchors(self) -> Matrix:
        """Points that may correspond across images: the box's centre, the centroid, the world's origin."""
        centre = self.box.mean(axis=0)
        centroid = centre if self.outline is None else self.outline.mean(axis=0)
        return np.array([*move(self.grid.grid_to_world, np.array([centre, centroid])), 0 * centre])

    def crop(self, image: Image) -> Image:
        """The image without background that is far from its object."""
        slack = 0.25 * (self.box[1] - self.box[0]) + 2
        start = np.maximum(np.ceil(self.box[0] - slack), 0).astype(int)
        stop = np.floor(self.box[1] + slack).astype(int) + 1
        data = image.data[tuple(map(slice, start, stop))]
        return Image(data, Grid(data.shape, self.grid.grid_to_world @ translation(start)), image.name, image.kind)

    def reach(self, from_world: Matrix) -> tuple[Matrix, Matrix]:
        """Bounds in other coordinates, as (-low, high): of what is worth showing, and of what must be."""
        matrix = from_world @ self.grid.grid_to_world
        sides = np.array([[-1.0], [1.0]])
        size = np.array(self.grid.shape)
        box = self.box if self.outline is None else np.array([0 * size, size]) - 0.5
        half = np.linalg.norm(matrix[:-1, :-1] * (box[1] - box[0]) / 2, axis=1)  # leaves out tilted corners
        view = sides * move(matrix, box.mean(axis=0)) + half
        if self.outline is None or self.is_cut is None:
            return view, np.full_like(view, -np.inf)
        points = matrix[:-1, :-1] @ self.outline.T + matrix[:-1, -1:]
        ends = np.array([points.argmin(axis=1), points.argmax(axis=1)])
        tips = sides * np.take_along_axis(points, ends.T, axis=1).T
        padded = tips + MARGIN * tips.sum(axis=0).max() + 2 * np.linalg.norm(matrix[:-1, :-1], axis=1)
        return np.minimum(view, padded), np.where(self.is_cut[ends], -np.inf, (tips + padded) / 2)


def _edges(mask: NDArray[np.bool_]) -> Matrix:
    axes = set(range(mask.ndim))
    occupied = [np.flatnonzero(mask.any(axis=tuple(axes - {axis}))) for axis in range(mask.ndim)]
    return np.array([[index[0], index[-1] + 1] for index in occupied], dtype=np.float64).T


def common_box(extents: list[Extent], from_world: list[Matrix]) -> Matrix:
    """The (2, ndim) edges of a box that holds every whole object, and what a quarter of the images see."""
    worth, must = zip(*map(Extent.reach, extents, from_world), strict=True)
    reach = np.maximum(np.quantile(worth, 1 - COVERAGE, axis=0, method="higher"), np.max(must, axis=0))
    return np.array([-reach[0], reach[1]])
