"""Gaussian smoothing and shrinking that skip unobserved voxels."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from amala.imaging.image import Grid, Image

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
        data = data.reshape(size, -1).T @ _weights(size, new_size, sigma).T  # the first axis becomes the last
    return data.reshape(shape)


def blur(data: np.ndarray, sigma: NDArray[np.float64], shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Smooth by `sigma` voxels along each axis, and sample the same box with `shape` voxels.

    The result is NaN where less than half of the kernel's weight falls on observed voxels.
    """
    shape, sigmas = shape or data.shape, sigma.round(3).tolist()
    missing = np.isnan(data)
    if not missing.any():
        return _separable(data, shape, sigmas)
    seen = _separable((~missing).astype(np.float32), shape, sigmas)
    seen[seen < 0.5] = np.nan
    return np.asarray(_separable(np.where(missing, np.float32(0), data), shape, sigmas) / seen)


def shrink(image: Image, resolution: float | NDArray[np.float64], *, oversampling: float = 1.0) -> Image:
    """The image as voxels of size `resolution` (in world units, one value or one an axis) would see it."""
    grid = image.grid
    size = np.array(grid.shape)
    factor = np.maximum(resolution / grid.spacing, 1)
    new_size = np.clip(np.ceil(size * oversampling / factor - 1e-3), np.minimum(size, FEWEST_SAMPLES), size)
    shape = tuple(new_size.astype(int).tolist())
    to_old = np.diag([*(size / new_size), 1])
    to_old[:-1, -1] = (size / new_size - 1) / 2
    data = blur(image.data, 0.5 * np.sqrt(factor**2 - 1), shape)
    return Image(data, Grid(shape, grid.grid_to_world @ to_old), image.name, image.kind)
