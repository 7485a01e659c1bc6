"""The template's lattice: the population's typical axes, and moves by whole voxels."""

import numpy as np

from amala.imaging.extent import Matrix, translation
from amala.imaging.image import Grid

TOLERANCE = 0.02  # voxels by which two lattices may drift apart across an image and still be one


def _nearest_permutation(matrix: Matrix) -> Matrix:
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
    storage = [_nearest_permutation(step / grid.spacing) for step, grid in zip(steps, grids, strict=True)]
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
    """Voxels of size `step` that fill a box, symmetrically. Both are in the coordinates `to_world` acts on."""
    size = np.maximum(np.ceil((box[1] - box[0]) / step - 1e-3), 1)
    first = box.mean(axis=0) - step * (size - 1) / 2
    return Grid(tuple(size.astype(int).tolist()), to_world @ translation(first) @ np.diag([*step, 1]))
