"""Smooth differences in brightness and contrast between an image and the template, such as a coil's bias."""

from functools import lru_cache

import numpy as np

from amala._core.dispatch import voxels
from amala.models.template.level import Level

WIDTH = 6.0  # of a window, in voxels
RIDGE = 0.1  # a variance, over that of the grey levels


@lru_cache(maxsize=6)
def _windows(level: Level) -> tuple[voxels.Separable, voxels.Separable]:
    """Weighted means around the knots, and interpolation from the knots back to the voxels."""
    means, blends = [], []
    for points, size, side in zip(level.points, level.settings.shape, level.settings.voxel, strict=True):
        knots = np.linspace(0, size - 1, int(np.ceil(size * side / WIDTH)) + 1)
        window = voxels.gaussian_kernel(knots, points, WIDTH / side)
        blend = voxels.gaussian_kernel(points, knots, 0.6 * WIDTH / side)
        means.append(window / window.sum(axis=1, keepdims=True))
        blends.append(blend / blend.sum(axis=1, keepdims=True))
    return voxels.Separable(means), voxels.Separable(blends)


def estimate_shading(
    level: Level, pairs: np.ndarray, images: np.ndarray, z: np.ndarray, n_threads: int = 1
) -> np.ndarray:
    """(n, 2, *knots): the gain and offset that take each image to the deformed template, window by window.

    The image is regressed on the template, not the reverse, since the noise is in the image. Where the
    template is flat, a ridge keeps the gain at 1.
    """
    mean = _windows(level)[0]
    ridge = RIDGE * level.settings.contrast**2
    shading = np.empty((len(z), 2, *mean.shape), np.float32)

    def regress(batch: slice) -> None:
        observed = np.isfinite(images[batch])
        y, x = np.where(observed, images[batch], 0), level.warp(pairs, z[batch]) * observed
        weight = mean(observed) + 1e-6
        mx, my, mxx, mxy = (mean(moment) / weight for moment in (x, y, x * x, x * y))
        slope = np.clip((mxy - mx * my + ridge) / (mxx - mx * mx + ridge), 0.5, 2)
        shading[batch, 0], shading[batch, 1] = 1 / slope, mx - my / slope

    level.for_batches(regress, len(z), n_threads)
    return shading


def remove_shading(
    level: Level, images: np.ndarray, shading: np.ndarray | None, n_threads: int = 1
) -> np.ndarray:
    if shading is None:
        return images
    corrected = np.empty_like(images)

    def correct(batch: slice) -> None:
        fields = _windows(level)[1](shading[batch])
        np.multiply(images[batch], fields[:, 0], out=corrected[batch])
        corrected[batch] += fields[:, 1]

    level.for_batches(correct, len(images), n_threads)
    return corrected
