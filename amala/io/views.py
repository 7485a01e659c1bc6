"""A grid as amala knows it and as ITK sees it in a file, and displacements between two such views.

ITK knows no microns in NRRD and TIFF, no shear in NIfTI and DICOM, and no origin in a picture. It takes dots per inch
for a length, and turns no photograph upright. A warp holds in ITK only if it makes up for all of that, at both ends.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from amala.imaging.alignment.lattice import lattice_in, nearest_permutation
from amala.imaging.image import Grid, Kind
from amala.io.readers.stored import RAS_TO_LPS

# ITK passes over a NIfTI file's sform if two axes have a larger cosine, unless it is this near the qform, in mm.
_SHEAR, _SLIGHT = 1e-4, 1e-5
_SAME = 1e-3  # voxels


class View(NamedTuple):
    """Two places for one array."""

    grid: Grid
    itk: Grid
    is_picture: bool

    @classmethod
    def of(cls, grid: Grid, kind: Kind, itk: Grid | None = None) -> "View":
        """`itk` is that of the user's file. Without it, the view is that of the file which amala would write."""
        if itk is None and is_picture(grid, kind):
            itk = Grid(grid.shape, Grid.of_array(grid.shape).grid_to_world * [*grid.spacing, 1])
        itk = itk or square(grid)
        return cls(grid, grid if grid.matches(itk, _SAME) else itk, is_picture(grid, kind))

    @property
    def is_true(self) -> bool:
        return self.itk is self.grid

    @property
    def to_itk(self) -> np.ndarray:
        """From our world to ITK's."""
        return self.itk.grid_to_world @ self.grid.world_to_grid

    def storable(self) -> "View":
        """This view, or where ITK sees a shear that NIfTI cannot show it, one of a square lattice around it."""
        lattice = square(self.itk)
        if lattice is self.itk:
            return self
        ends = np.array([[*np.subtract(lattice.shape, 1) * corner, 1] for corner in np.ndindex(2, 2, 2)])
        corners = (ends @ (lattice.world_to_grid @ self.itk.grid_to_world).T)[:, :-1]
        box = np.array([np.floor(corners.min(axis=0)), np.ceil(corners.max(axis=0))])
        lattice = lattice_in(box, lattice.grid_to_world)
        return View(Grid(lattice.shape, np.linalg.solve(self.to_itk, lattice.grid_to_world)), lattice, False)


def is_picture(grid: Grid, kind: Kind) -> bool:
    return grid.ndim == 2 and kind != "scan"


def nifti_affine(grid: Grid) -> NDArray[np.float64]:
    """The 4 x 4 map from array indices to RAS. A 2D grid becomes an axial slice through z = 0."""
    if grid.ndim == 3:
        return RAS_TO_LPS @ grid.grid_to_world
    matrix = np.eye(4)
    matrix[:2, [0, 1, 3]] = grid.grid_to_world[:2]
    # ITK reads a tilted slice by its shadow on the xy plane, whose axes can be skew, yet it takes only right
    # angles from a header. Lifting the two axes by an angle whose squared tangent is their cosine gives both.
    cosine = matrix[:2, 0] @ matrix[:2, 1] / grid.spacing.prod()
    if abs(cosine) > 1e-5:
        lift = math.sqrt(abs(cosine)) * grid.spacing * [1, -np.sign(cosine)]
        matrix[:3, :2] = np.vstack([matrix[:2, :2], lift]) / math.sqrt(1 + abs(cosine))
        matrix[:3, 2] = np.cross(matrix[:3, 0], matrix[:3, 1]) / grid.spacing.prod()
    return RAS_TO_LPS @ matrix


def square(grid: Grid) -> Grid:
    """What ITK reads of a grid from a NIfTI file: its origin, its spacing and the nearest right angles."""
    axes = grid.grid_to_world[:-1, :-1] / grid.spacing
    if grid.ndim == 2 or np.abs(axes @ axes.T - np.eye(3)).max() <= _SHEAR:  # `nifti_affine` keeps a 2D shear
        return grid
    left, _, right = np.linalg.svd(axes)
    matrix = grid.grid_to_world.copy()
    matrix[:-1, :-1] = left @ right * grid.spacing
    return grid if np.abs(matrix - grid.grid_to_world).max() < _SLIGHT else Grid(grid.shape, matrix)


def field_for_itk(vectors: np.ndarray, start: View, end: View) -> tuple[np.ndarray, Grid]:
    """World vectors, (ndim, *shape), that lead from one grid into another's world, and their grid: for ITK."""
    grid, lattice = start.grid, start.itk
    if start.is_picture:
        vectors, turn = _upright(vectors, lattice)
        grid, lattice = (Grid(vectors.shape[1:], each.grid_to_world @ turn) for each in (grid, lattice))
    return vectors if start.is_true and end.is_true else _converted(vectors, grid, _rounded(lattice), end), lattice


def _converted(vectors: np.ndarray, grid: Grid, lattice: np.ndarray, end: View) -> np.ndarray:
    """In double precision if need be: a step from pixels to microns all but cancels the point that it starts from."""
    by_index = end.to_itk @ grid.grid_to_world - lattice
    indices = np.ix_(*map(np.arange, grid.shape))
    converted = np.einsum("ij,j...->i...", end.to_itk[:-1, :-1], vectors)
    for component, (*slopes, offset) in zip(converted, by_index[:-1], strict=True):
        component += sum(map(np.multiply, slopes, indices), offset)
    rounding = np.abs(converted).max() * np.finfo(np.float32).eps
    return np.asarray(converted, np.float32 if rounding < _SAME * end.itk.spacing.min() else np.float64)


def _rounded(grid: Grid) -> np.ndarray:
    """The matrix that ITK makes of a header's single precision, whose error can be many of the other end's voxels."""
    kept = [*range(grid.ndim), 3]
    matrix = (RAS_TO_LPS @ nifti_affine(grid).astype(np.float32))[np.ix_(kept, kept)]
    matrix[:-1, :-1] *= grid.spacing.astype(np.float32) / np.linalg.norm(matrix[:-1, :-1], axis=0)
    return matrix


def _upright(vectors: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """With the axes along +x and +y, as ITK indexes a picture; and the map from those indices to the grid's."""
    axes = nearest_permutation(grid.grid_to_world[:-1, :-1])
    turn = np.eye(3)
    turn[:-1, :-1] = axes.T
    turn[:-1, -1] = np.subtract(grid.shape, 1) * (axes.sum(axis=0) < 0)
    flipped = np.flip(vectors, tuple(1 + np.flatnonzero(axes.sum(axis=0) < 0)))
    return flipped.transpose(0, *1 + np.abs(axes).argmax(axis=1)), turn
