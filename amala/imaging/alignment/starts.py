"""Orientations and places from which a search for a pose sets out, in unit coordinates."""

import math
from functools import cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

from amala.imaging.alignment.extent import Matrix
from amala.imaging.defaults import N_TURNS_2D, N_TURNS_3D, SAME_ANGLE, SAME_SIZE, SEARCH_SHIFT


def turn(ndim: int, plane: tuple[int, ...], angle: float) -> Matrix:
    matrix = np.eye(ndim)
    matrix[np.ix_(plane, plane)] = [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
    return matrix


@cache
def turns_in_plane(ndim: int, plane: tuple[int, ...]) -> Matrix:
    return np.array([turn(ndim, plane, 2 * math.pi * k / N_TURNS_2D) for k in range(N_TURNS_2D)])


@cache
def turns_in_space(plane: tuple[int, ...]) -> Matrix:
    """The plane's normal goes to each face, edge and corner of a cube. No rotation is over 32° from one of these."""
    normal = np.cross(*np.eye(3)[list(plane)])
    spins = np.array([turn(3, plane, 2 * math.pi * k / N_TURNS_3D) for k in range(N_TURNS_3D)])
    tilts = [np.eye(3), 2 * np.diag(np.arange(3) == plane[0]) - np.eye(3)]
    for target in np.array(list(product((-1, 0, 1), repeat=3))):
        if np.cross(target, normal).any():
            between = normal + target / np.linalg.norm(target)  # two reflections make the shortest rotation
            tilts.append(_reflection(between) @ _reflection(normal))
    return np.concatenate([tilt @ spins for tilt in tilts])


def _reflection(normal: np.ndarray) -> Matrix:
    return np.asarray(np.eye(3) - 2 * np.outer(normal, normal) / (normal @ normal))


def shifts(steps: np.ndarray, reach: int = 1) -> Matrix:
    """A lattice of them around 0, along the axes whose step is not 0."""
    signs = [range(-reach, reach + 1) if step else [0] for step in steps]
    return SEARCH_SHIFT * steps * np.array(list(product(*signs)))


def nearest_rotation(linear: Matrix) -> Matrix:
    """The orthogonal part of each matrix. That of a mirror is a mirror."""
    left, _, right = np.linalg.svd(linear)
    return np.asarray(left @ right)


def angle_of(linear: Matrix) -> np.ndarray:
    """By which each matrix turns, in radians, if it does not mirror."""
    traces = np.trace(nearest_rotation(linear), axis1=-2, axis2=-1)
    return np.asarray(np.arccos(np.clip((traces - linear.shape[-1] + 2) / 2, -1, 1)))


def size_of(linear: Matrix) -> np.ndarray:
    """The factor by which each matrix scales lengths, on average."""
    return np.asarray(np.abs(np.linalg.det(linear)) ** (1 / linear.shape[-1]))


def lie_alike(turns: Matrix) -> NDArray[np.bool_]:
    """Whether each linear map is nearly the identity: not turned far, mirrored or magnified."""
    is_same_size = np.abs(np.log(size_of(turns))) < np.log(SAME_SIZE)
    return np.asarray((angle_of(turns) < SAME_ANGLE) & (np.linalg.det(turns) > 0) & is_same_size)
