"""The model at one resolution: its voxels, the template's raster, and the coordinates it can resolve."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from amala._core.dispatch import voxels
from amala._core.threads import map_threads
from amala.models.template.appearance.photometry import Photometry
from amala.models.template.deformation.basis import tent_weights
from amala.models.template.deformation.coordinates import coordinates_of
from amala.models.template.deformation.diffeomorphic import Diffeomorphism
from amala.models.template.deformation.small import SmallDeformation
from amala.models.template.settings import Settings

MARGIN = 3  # voxels of template beyond the images, for what a deformation brings into view
MOST_VOXELS_REFINED = 1024  # images this small get a raster twice as fine as their pixels
SHORTEST_AXIS = 8  # voxels that shrinking leaves
COARSE_SPACING = 2.0  # a coarse resolution resolves control points this many of its voxels apart
BATCH_VOXELS = 1 << 19
BATCH_ENTRIES = 1 << 20


class Resolution:
    """Voxels about `shrink` times as long as the images'. Positions are in the images' own voxels."""

    def __init__(self, settings: Settings, shrink: int) -> None:
        self.settings, self.shrink = settings, shrink
        full_shape, voxel = np.array(settings.shape), np.array(settings.voxel)
        wanted = shrink / voxel if shrink > 1 else np.ones(settings.ndim)
        shape = np.clip(np.round(full_shape / wanted), np.minimum(SHORTEST_AXIS, full_shape), full_shape)
        self.shape = tuple(shape.astype(int).tolist())
        self.n_voxels = int(np.prod(shape))
        self.step = full_shape / shape
        self.points = [(np.arange(n) + 0.5) * step - 0.5 for n, step in zip(self.shape, self.step, strict=True)]

        self.refinement = 2 if shrink == 1 and np.prod(shape) <= MOST_VOXELS_REFINED else 1
        padded_shape = tuple(size + 2 * MARGIN for size in self.shape)
        self.photometry = Photometry(settings, padded_shape, self.step * voxel, self.refinement)
        origin, step = [MARGIN * self.refinement] * settings.ndim, [self.refinement] * settings.ndim
        self.lattice = voxels.Lattice(self.shape, self.photometry.raster_shape, origin, step)

        self.coordinates = coordinates_of(settings)
        resolved = self.coordinates.frequency <= (np.pi / (COARSE_SPACING * shrink) if shrink > 1 else np.inf)
        self.dim = int(resolved.sum())
        self.n_dense = min(self.coordinates.n_dense, self.dim)
        self.prior_variance = self.coordinates.prior_variance[: self.dim]
        self.gain = self.refinement / (self.step * voxel)  # raster nodes in a unit of length
        self.deformation = self._deformation(self.gain)

    def __reduce__(self) -> tuple:
        return resolution_of, (self.settings, self.shrink)

    def _deformation(self, gain: np.ndarray) -> SmallDeformation:
        if self.settings.deformation == "diffeomorphic":
            return Diffeomorphism(self.coordinates, self.dim, self.points, gain, self.settings.voxel)
        return SmallDeformation(self.coordinates, self.dim, self.points, gain)

    @cached_property
    def linear_deformation(self) -> SmallDeformation:
        """K_g z in units of length: the displacement itself, or the velocity of a diffeomorphism."""
        return SmallDeformation(self.coordinates, self.dim, self.points, np.ones(self.settings.ndim))

    @cached_property
    def deformation_in_voxels(self) -> SmallDeformation:
        """Gives displacements in this resolution's voxels, where `deformation` gives them in raster nodes."""
        return self._deformation(1 / (self.step * self.settings.voxel))

    def batches(self, n_images: int) -> list[slice]:
        """Runs of images whose displacement fields fit in the cache."""
        return _runs(n_images, BATCH_VOXELS // self.n_voxels)

    def metric_batches(self, n_images: int) -> list[slice]:
        """Runs of images for which a metric each takes little memory."""
        return _runs(n_images, min(BATCH_VOXELS // self.n_voxels, BATCH_ENTRIES // self.n_dense**2))

    def for_batches(self, work: Callable[[slice], None], n_images: int, n_threads: int) -> None:
        """Threads take whole batches, so the steps in NumPy are shared out too."""
        map_threads(work, self.batches(n_images), n_threads)

    def warp(self, pairs: np.ndarray, z: np.ndarray, n_threads: int = 1) -> np.ndarray:
        """The template deformed by each row of z."""
        warped = np.empty((len(z), *self.shape), np.float32)
        for batch in self.batches(len(z)):
            displacement = self.deformation.displacement(z[batch], n_threads)
            warped[batch] = voxels.interpolate(self.lattice, pairs, displacement, False, n_threads)[0]
        return warped

    def crop(self, raster: np.ndarray) -> np.ndarray:
        """The raster's values at the voxels."""
        start, step = MARGIN * self.refinement, self.refinement
        return raster[tuple(slice(start, start + step * size, step) for size in self.shape)]

    def downsample(self, images: np.ndarray, n_threads: int = 1) -> np.ndarray:
        """Full-size images averaged down to this resolution. Mostly unobserved voxels stay unobserved."""
        if self.shape == self.settings.shape:
            return images
        reduced = np.empty((len(images), *self.shape), np.float32)

        def average(batch: slice) -> None:
            observed = np.isfinite(images[batch])
            share = self._average(observed)
            share[share < 0.5] = np.nan
            reduced[batch] = self._average(np.where(observed, images[batch], 0)) / share

        resolution_of(self.settings, 1).for_batches(average, len(images), n_threads)
        return reduced

    @cached_property
    def _average(self) -> voxels.Separable:
        return voxels.Separable(list(map(tent_weights, self.points, map(np.arange, self.settings.shape))))

    def raster_from(self, other: "Resolution", raster: np.ndarray, n_threads: int = 1) -> np.ndarray:
        """Another resolution's raster, interpolated or averaged at this one's nodes."""
        matrices = list(map(tent_weights, self.nodes(), other.nodes()))
        return voxels.Separable(matrices)(raster, n_threads)

    def nodes(self) -> list[np.ndarray]:
        along = zip(self.points, self.step, self.photometry.raster_shape, strict=True)
        return [at[0] + step * (np.arange(size) / self.refinement - MARGIN) for at, step, size in along]


def _runs(count: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


@lru_cache(maxsize=8)
def resolution_of(settings: Settings, shrink: int = 1) -> Resolution:
    return Resolution(settings, shrink)
