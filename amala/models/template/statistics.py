"""Sufficient statistics of the template model. Those of separate images add up."""

import numpy as np

from amala._core.dispatch import voxels
from amala.models.template.resolution import Resolution
from amala.saem.loop import Statistics


def image_sums(resolution: Resolution, images: np.ndarray, n_threads: int = 1) -> np.ndarray:
    """(n, 2): each image's number of observed voxels, and their sum of squares."""
    flat, sums = images.reshape(len(images), -1), np.empty((len(images), 2))

    def add_up(batch: slice) -> None:
        observed = np.isfinite(flat[batch])
        sums[batch, 0] = np.count_nonzero(observed, axis=1)
        sums[batch, 1] = np.square(np.where(observed, flat[batch], 0)).sum(axis=1, dtype=float)

    resolution.for_batches(add_up, len(images), n_threads)
    return sums


def sufficient_statistics(
    resolution: Resolution,
    images: np.ndarray,
    sums: np.ndarray,
    z: np.ndarray,
    weights: np.ndarray | None = None,
    n_threads: int = 1,
) -> Statistics:
    """The weighted sums of W'y (S1), W'W (S2), zz' (S3), z and `sums` over the images."""
    weights = np.ones(len(z)) if weights is None else np.ascontiguousarray(weights, dtype=float)
    raster_shape = resolution.photometry.raster_shape
    projection = np.zeros(raster_shape, np.float32)
    gram = np.zeros(voxels.gram_shape(raster_shape), np.float32)
    for batch in resolution.batches(len(z)):
        displacement = resolution.deformation.displacement(z[batch], n_threads)
        voxels.accumulate(resolution.lattice, displacement, images[batch], weights[batch], projection, gram, n_threads)
    dense, rest = z[:, : resolution.n_dense] * np.sqrt(weights)[:, None], z[:, resolution.n_dense :]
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
