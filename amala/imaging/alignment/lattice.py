"""The template's lattice: the population's typical axes, and moves by whole voxels."""

import numpy as np

from amala.imaging.alignment.extent import Extent, Matrix, common_box, move, translation
from amala.imaging.image import Grid

TOLERANCE = 0.02  # voxels by which two lattices may drift apart across an image and still be one


def nearest_permutation(matrix: Matrix) -> Matrix:
    """The signed permutation matrix that is closest, taking the largest entries first."""
    left, permutation = np.abs(matrix), np.zeros_like(matrix)
    for _ in matrix:
        row, column = divmod(int(left.argmax()), len(matrix))
        permutation[row, column] = np.copysign(1, matrix[row, column])
        left[row], left[:, column] = -1, -1
    return permutation


def typical_axes(grids: list[Grid]) -> tuple[Matrix, Matrix]:
    """Orthonormal directions (columns) and the spacing along each.

    The axes keep the images' order and signs when all agree on them, and are the world's otherwise.
    """
    steps = [grid.grid_to_world[:-1, :-1] for grid in grids]
    storage = [nearest_permutation(step / grid.spacing) for step, grid in zip(steps, grids, strict=True)]
    agree = all(np.array_equal(own, storage[0]) for own in storage)
    order = storage[0] if agree else Grid.of_array(grids[0].shape).grid_to_world[:-1, :-1]
    reordered = np.array([step @ own.T @ order for step, own in zip(steps, storage, strict=True)])
    spacings = np.linalg.norm(reordered, axis=1)
    left, _, right = np.linalg.svd(np.median(reordered / spacings[:, None], axis=0))
    return left @ right, np.quantile(spacings, 0.5, axis=0, method="lower")


def is_parallel(matrix: Matrix, shape: tuple[int, ...]) -> bool:
    """Whether a map between indices, over a grid of this shape, only reorders, flips and shifts the axes."""
    linear = matrix[:-1, :-1]
    whole = np.rint(linear)
    return bool(np.abs(whole).sum() == len(shape) and (np.abs(linear - whole) @ shape).max() < TOLERANCE)


def is_whole(matrix: Matrix, shape: tuple[int, ...]) -> bool:
    """Whether such a map takes voxels onto voxels."""
    return is_parallel(matrix, shape) and np.abs(matrix - np.rint(matrix))[:, -1].max() < TOLERANCE


def common_phase(offsets: Matrix) -> Matrix:
    """The fraction of a voxel that rows of offsets have in common along each axis, or 0 if they have none."""
    mean = np.exp(2j * np.pi * offsets).mean(axis=0)
    return np.where(np.abs(mean) > 0.7, np.angle(mean) / (2 * np.pi), 0.0)


def lattice_in(box: Matrix, grid_to_world: Matrix) -> Grid:
    """The voxels of a lattice whose centres lie in a box, which is given in the lattice's indices."""
    start = np.ceil(box[0] - 1e-6)
    size = np.maximum(np.floor(box[1] + 1e-6) - start + 1, 1)
    return Grid(tuple(size.astype(int).tolist()), grid_to_world @ translation(start))


def centred_lattice(box: Matrix, step: np.ndarray, to_world: Matrix) -> Grid:
    """Voxels of size `step` that fill a box symmetrically, both in the coordinates `to_world` acts on."""
    size = np.maximum(np.ceil((box[1] - box[0]) / step - 1e-3), 1)
    first = box.mean(axis=0) - step * (size - 1) / 2
    return Grid(tuple(size.astype(int).tolist()), to_world @ translation(first) @ np.diag([*step, 1]))


def with_spacing(grid: Grid, spacing: Matrix | None) -> Grid:
    """A grid over the same box."""
    if spacing is None or np.allclose(spacing, grid.spacing, rtol=1e-5, atol=0):
        return grid
    box = np.array([np.zeros(grid.ndim), grid.shape]) - 0.5
    return centred_lattice(box, spacing / grid.spacing, grid.grid_to_world)


def covering_grid(extents: list[Extent], transforms: list[Matrix], upright: list[Grid]) -> Grid:
    """A grid with the upright ones' typical axes and spacing, whose voxels lie on the images' where those coincide."""
    directions, spacing = typical_axes(upright)
    middles = np.array([[*np.rint((extent.box[0] + extent.box[1]) / 2), 1] for extent in extents])
    matrices = np.array(transforms) @ np.array([extent.grid.grid_to_world for extent in extents])
    voxels = np.einsum("nij,nj->ni", matrices, middles)[:, :-1]
    to_world = translation(np.median(voxels, axis=0))
    to_world[:-1, :-1] = directions * spacing
    to_lattice = np.linalg.inv(to_world)
    phase = common_phase(move(to_lattice, voxels))
    box = common_box(extents, list(to_lattice @ np.array(transforms)))
    return lattice_in(box - phase, to_world @ translation(phase))


def linear_motion(transform: Matrix, grid: Grid) -> float:
    """The root mean square of the voxels by which a transform moves a grid, apart from shifting it."""
    steps = grid.grid_to_world[:-1, :-1]
    change = np.linalg.solve(steps, transform[:-1, :-1] @ steps) - np.eye(grid.ndim)
    return float(np.linalg.norm(change * grid.shape) / np.sqrt(12))


def centre_of(grid: Grid) -> Matrix:
    return move(grid.grid_to_world, (np.array(grid.shape) - 1) / 2)


def shift_only(transform: Matrix, grid: Grid) -> Matrix:
    """The translation that brings the same point to the grid's centre."""
    centre = centre_of(grid)
    return translation(centre - move(np.linalg.inv(transform), centre))
