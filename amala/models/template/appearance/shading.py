"""Smooth differences in brightness and contrast between an image and the template, such as a coil's bias."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from amala._core.bands import gaussian_band
from amala._core.dispatch import voxels
from amala.models.template.appearance.likelihood import Likelihood
from amala.models.template.resolution import Resolution
from amala.models.template.settings import Settings


def _knots(settings: Settings, width: float) -> list[np.ndarray]:
    sizes = zip(settings.shape, settings.extent, strict=True)
    return [np.linspace(0, size - 1, int(np.ceil(length / width)) + 1) for size, length in sizes]


def _averaging(
    settings: Settings, points: Sequence[np.ndarray], centres: Sequence[np.ndarray], width: float
) -> voxels.Separable:
    """At the points, the Gaussian means of values at the centres."""
    along = zip(points, centres, settings.voxel, strict=True)
    kernels = (gaussian_band(np.clip(at, of[0], of[-1]), of, width / side) for at, of, side in along)
    return voxels.Separable([kernel.normalized() for kernel in kernels])


def to_knots(resolution: Resolution, width: float) -> voxels.Separable:
    """Weighted means around knots that are so far apart."""
    settings, least = resolution.settings, resolution.settings.least_shading_width * resolution.shrink
    return _averaging(settings, _knots(settings, width), resolution.points, max(width, least))


def from_knots(settings: Settings, points: Sequence[np.ndarray], width: float) -> voxels.Separable:
    return _averaging(settings, points, _knots(settings, width), settings.shading_blend * width)


@lru_cache(maxsize=8)
def _windows(resolution: Resolution, width: float | None) -> tuple[voxels.Separable, voxels.Separable]:
    width = width or resolution.settings.shading_width
    return to_knots(resolution, width), from_knots(resolution.settings, resolution.points, width)


def estimate_shading(
    likelihood: Likelihood, images: np.ndarray, z: np.ndarray, n_threads: int = 1, width: float | None = None
) -> np.ndarray:
    """(n, 2, *channels, *knots): the gain and offset that take each image to the deformed template, window by window.

    The image is regressed on the template, not the reverse, since the noise is in the image. Where the
    template is flat, a ridge keeps the gain at 1.
    """
    resolution = likelihood.resolution
    mean, ridge = _windows(resolution, width)[0], resolution.settings.shading_ridge * resolution.settings.contrast**2
    shading = np.empty((len(z), 2, *likelihood.channels, *mean.shape), np.float32)

    def regress(batch: slice) -> None:
        observed = np.isfinite(images[batch])
        y, x = observed.astype(np.float32), likelihood.warp(z[batch])
        weight = mean(y) + 1e-6
        x *= y
        np.copyto(y, images[batch], where=observed)
        mx, my = mean(x) / weight, mean(y) / weight
        mxy = mean(np.multiply(x, y, out=y)) / weight
        mxx = mean(np.square(x, out=x)) / weight
        slope = np.clip((mxy - mx * my + ridge) / (mxx - mx * mx + ridge), 0.5, 2)
        shading[batch, 0], shading[batch, 1] = 1 / slope, mx - my / slope

    resolution.for_batches(regress, len(z), n_threads)
    return shading


def shading_sums(shading: np.ndarray) -> np.ndarray:
    """Over the images, of the slope and intercept that take the template to each."""
    return np.array([(1 / shading[:, 0]).sum(axis=0), -(shading[:, 1] / shading[:, 0]).sum(axis=0)])


def with_shading(likelihood: Likelihood, slope_and_intercept: np.ndarray) -> Likelihood:
    settings = likelihood.resolution.settings
    slope, intercept = from_knots(settings, likelihood.photometry.nodes(), settings.shading_width)(slope_and_intercept)
    return replace(likelihood, raster=slope * likelihood.raster + intercept)


def remove_shading(
    resolution: Resolution,
    images: np.ndarray,
    shading: np.ndarray | None,
    n_threads: int = 1,
    width: float | None = None,
) -> np.ndarray:
    if shading is None:
        return images
    corrected = np.empty_like(images)

    def correct(batch: slice) -> None:
        spread = _windows(resolution, width)[1]
        np.multiply(images[batch], spread(shading[batch, 0]), out=corrected[batch])
        corrected[batch] += spread(shading[batch, 1])

    resolution.for_batches(correct, len(images), n_threads)
    return corrected
