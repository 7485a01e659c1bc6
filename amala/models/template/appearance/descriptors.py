"""Where an image has edges and how they run, whatever their sign and strength.

The structure tensor holds the squared differences between a patch and its shifted copies. Its entries, over their
local size, are channels for which a likelihood of white noise serves in any contrast.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from amala._core.bands import gaussian_band
from amala._core.dispatch import voxels
from amala.models.defaults import (
    COARSE_DESCRIPTOR_CAUTION,
    DESCRIPTOR_TEMPERATURE,
    FAINT_EDGE,
    LEAST_DESCRIPTOR,
    PATCH_WIDTH,
    SURROUND_WIDTH,
)
from amala.models.template.appearance.histograms import equalized
from amala.models.template.appearance.likelihood import Likelihood
from amala.models.template.resolution import Resolution


def of_template(likelihood: Likelihood) -> Likelihood:
    return replace(likelihood, raster=_describe(likelihood.raster, likelihood.resolution))


def with_descriptors(
    likelihood: Likelihood, described: Likelihood, image: np.ndarray, z: np.ndarray
) -> tuple[Likelihood, np.ndarray]:
    """`described` with this image's noise, and its descriptors. `image` and `z` have one row.

    Where it is flat it is unobserved: its contrast may not show an edge that the template's does.
    """
    resolution = likelihood.resolution
    own = _describe(equalized(image[0], likelihood.warp(z)[0]), resolution)[None]
    own[..., ~(np.linalg.norm(own[0], axis=0) >= LEAST_DESCRIPTOR)] = np.nan
    variance = described.squared_residuals(own, z)[0] / max(np.isfinite(own).sum(), 1)
    temperature = DESCRIPTOR_TEMPERATURE * (COARSE_DESCRIPTOR_CAUTION if resolution.shrink > 1 else 1)
    return replace(described, noise_variance=max(float(variance), 1e-6), temperature=temperature), own


def local_likeness(first: np.ndarray, second: np.ndarray, resolution: Resolution) -> np.ndarray:
    """The correlation of their slopes around each voxel. It fades where either is flat."""
    surround = _smoothing(first.shape, resolution, SURROUND_WIDTH)
    ours, theirs = (np.nan_to_num(_slopes(image, resolution)) for image in (first, second))
    sizes = (surround(np.square(slopes).sum(axis=0)) for slopes in (ours, theirs))
    own, other = (np.sqrt(size + FAINT_EDGE * size.mean() + 1e-12) for size in sizes)
    return np.asarray(surround((ours * theirs).sum(axis=0)) / (own * other))


def _describe(image: np.ndarray, resolution: Resolution) -> np.ndarray:
    slopes, (rows, columns) = _slopes(image, resolution), np.triu_indices(image.ndim)
    is_seen = np.isfinite(slopes).all(axis=0)
    slopes[:, ~is_seen] = 0
    patch, surround = (_smoothing(image.shape, resolution, width) for width in (PATCH_WIDTH, SURROUND_WIDTH))
    tensor = patch(slopes[rows] * slopes[columns])
    tensor[rows != columns] *= np.sqrt(2)  # each stands for two entries
    near, around = tensor[rows == columns].sum(axis=0), surround(np.square(slopes).sum(axis=0))
    faint = FAINT_EDGE * around.sum() / max(is_seen.sum(), 1) + 1e-12
    return np.where(is_seen, tensor / np.sqrt((near + faint) * (around + faint)), np.nan).astype(np.float32)


def _slopes(image: np.ndarray, resolution: Resolution) -> np.ndarray:
    return np.array(np.gradient(image, *resolution.sides.tolist()), np.float32)


@lru_cache(maxsize=16)
def _smoothing(shape: tuple[int, ...], resolution: Resolution, width: float) -> voxels.Separable:
    along = zip(map(np.arange, map(float, shape)), width * resolution.shrink / resolution.sides, strict=True)
    return voxels.Separable([gaussian_band(at, at, own).normalized() for at, own in along])
