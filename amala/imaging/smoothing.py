"""Gaussian smoothing and shrinking that skip unobserved voxels."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

FEWEST_SAMPLES = 4  # shrinking leaves an axis this many, if it had them


@lru_cache(maxsize=256)
def _weights(size: int, new_size: int, sigma: float) -> NDArray[np.float32]:
    centres = (np.arange(new_size) + 0.5) * size / new_size - 0.5
    squares = np.square((np.arange(size) - centres[:, None]) / max(sigma, 0.1))
    squares -= squares.min(axis=1, keepdims=True)
    weights = np.where(squares < 25, np.exp(-0.5 * squares), 0)  # denormal tails would be slow
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), dtype=np.float32)


def _separable(data: np.ndarray, shape: tuple[int, ...], sigmas: list[float]) -> np.ndarray:
    for size, new_size, sigma in zip(data.shape, shape, sigmas, strict=True):
        data = data.reshape(size, -1).T @ _weights(size, new_size, round(sigma, 3)).T  # first axis goes last
    return data.reshape(shape)


def blur(data: np.ndarray, sigmas: list[float], shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Smooth by `sigmas` voxels along the axes, and sample the same box with `shape` voxels.

    The result is NaN where less than half of the kernel's weight falls on observed voxels.
    """
    shape = shape or data.shape
    missing = np.isnan(data)
    if not missing.any():
        return _separable(data, shape, sigmas)
    seen = _separable((~missing).astype(np.float32), shape, sigmas)
    seen[seen < 0.5] = np.nan
    return np.asarray(_separable(np.where(missing, np.float32(0), data), shape, sigmas) / seen)


def shrunk(data: np.ndarray, factors: list[float], oversampling: float = 1.0) -> np.ndarray:
    """The same box as voxels that are `factors` times larger would see it. No axis gains voxels."""
    factors = [max(factor, 1.0) for factor in factors]
    shape = tuple(
        min(max(math.ceil(size * oversampling / factor - 1e-3), FEWEST_SAMPLES), size)
        for size, factor in zip(data.shape, factors, strict=True)
    )
    return blur(data, [0.5 * math.sqrt(factor**2 - 1) for factor in factors], shape)


@lru_cache(maxsize=256)
def resizing(shape: tuple[int, ...], new_shape: tuple[int, ...]) -> NDArray[np.float64]:
    """The homogeneous matrix between the indices of two samplings of one box."""
    ratios = np.divide(new_shape, shape)
    matrix = np.diag([*ratios, 1])
    matrix[:-1, -1] = (ratios - 1) / 2
    matrix.flags.writeable = False
    return matrix
