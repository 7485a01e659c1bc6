"""Sufficient statistics of the template model. Those of separate images add up."""

import numpy as np

from amala._core.dispatch import voxels
from amala.models.template.level import Level
from amala.saem.loop import Statistics


def image_sums(images: np.ndarray) -> np.ndarray:
    """(n, 2): each image's number of observed voxels, and their sum of squares."""
    flat = images.reshape(len(images), -1)
    sums = np.empty((len(flat), 2))
    size = max((1 << 18) // flat.shape[1], 1)
    for first in range(0, len(flat), size):
        squares = np.square(flat[first : first + size], dtype=float)
        observed = squares == squares
        sums[first : first + size] = np.transpose([observed.sum(axis=1), squares.sum(axis=1, where=observed)])
    return sums


def sufficient_statistics(
    level: Level,
    images: np.ndarray,
    sums: np.ndarray,
    z: np.ndarray,
    weights: np.ndarray | None = None,
    n_threads: int = 1,
) -> Statistics:
    """The weighted sums of W'y (S1), W'W (S2), zz' (S3), z and `sums` over the images."""
    weights = np.ones(len(z)) if weights is None else np.ascontiguousarray(weights, dtype=float)
    raster_shape = level.photometry.raster_shape
    projection = np.zeros(raster_shape, np.float32)
    gram = np.zeros(voxels.gram_shape(raster_shape), np.float32)
    for batch in level.batches(len(z)):
        displacement = level.deformation.displacement(z[batch], n_threads)
        voxels.accumulate(level.lattice, displacement, images[batch], weights[batch], projection, gram, n_threads)
    dense, rest = z[:, : level.n_dense] * np.sqrt(weights)[:, None], z[:, level.n_dense :]
    observed, squares = weights @ sums
    return {
        "count": np.asarray(weights.sum()),
        "observed": np.asarray(observed),
        "squares": np.asarray(squares),
        "projection": projection,
        "gram": gram,
        "z_sum": weights @ z,
        "z_dense": dense.T @ dense,
        "z_diagonal": weights @ (rest * rest),
    }
