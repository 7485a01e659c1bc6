"""An image as alignment sees it: its local contrast at a few resolutions."""

from copy import copy
from dataclasses import replace
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from amala._cached import cached_property
from amala._core.resample import resample
from amala.imaging.alignment.extent import Extent, Matrix
from amala.imaging.artefacts import fill_of
from amala.imaging.defaults import FADE, LEAST_SURROUNDING, Preparation
from amala.imaging.image import Grid, Image
from amala.imaging.intensity import GreyScale, looked_up, measure_grey_scale
from amala.imaging.smoothing import blur, resizing, shrunk


class Part(IntEnum):
    """What of an image is compared with the template. The numbers are stored."""

    WHOLE = 0
    OWN_OBJECT = 1  # it was cut out of what the template shows, as a brain from a head
    TEMPLATE_OBJECT = 2  # the template was cut out of what it shows


class Pyramid:
    """An image prepared for alignment at the given resolutions (coarsest first), times its magnification."""

    def __init__(
        self,
        image: Image,
        grey_scale: GreyScale,
        extent: Extent,
        resolutions: list[float],
        preparation: Preparation,
        magnification: float = 1.0,
    ) -> None:
        self.image, self.grey_scale, self.extent, self.preparation = image, grey_scale, extent, preparation
        self.anchors, self.resolutions, self.magnification = extent.anchors, resolutions, magnification
        image, resolutions = extent.crop(image), [magnification * step for step in resolutions]
        world_to_grid, shape = image.grid.world_to_grid, image.grid.shape
        lengths = (image.grid.spacing * shape).tolist()

        def in_voxels(length: float, data: np.ndarray) -> list[float]:
            return [length * size / whole for size, whole in zip(data.shape, lengths, strict=True)]

        self.grey = shrunk(grey_scale.tame(image.data, preparation), in_voxels(resolutions[-1], image.data))
        copies = [*(shrunk(self.grey, in_voxels(step, self.grey)) for step in resolutions[:-1]), self.grey]
        self.contrast = [
            local_contrast(data, in_voxels(preparation.surround * step, data), preparation.faint)
            for data, step in zip(copies, resolutions, strict=True)
        ]
        self.world_to_grid = [resizing(shape, data.shape) @ world_to_grid for data in copies]

    @classmethod
    def of(cls, image: Image, resolutions: list[float], preparation: Preparation) -> "Pyramid":
        grey_scale = measure_grey_scale(image, preparation)
        return cls(image, grey_scale, Extent.of(image, grey_scale, preparation), resolutions, preparation)

    @property
    def radius(self) -> float:
        """Half the mean width of its content."""
        return float(np.mean(np.diff(self.extent.box, axis=0) * self.image.grid.spacing)) / 2

    def at(self, resolutions: list[float], magnification: float = 1.0) -> "Pyramid":
        if (resolutions, magnification) == (self.resolutions, self.magnification):
            return self
        return Pyramid(self.image, self.grey_scale, self.extent, resolutions, self.preparation, magnification)

    @property
    def inverted(self) -> "Pyramid":
        """Its negative."""
        own = copy(self)
        own.grey_scale, own.grey, own.contrast = self.grey_scale.inverted, 1 - self.grey, [-x for x in self.contrast]
        own.of_object = None
        return own

    def remapped(self, mean: np.ndarray, grid: Grid, pose: Matrix) -> "Pyramid":
        """In a mean's contrast, from where a pose puts it on the mean's grid."""
        working = self.grey_scale.tame(self.image.data, self.preparation)
        own = resample(working, self.image.grid.world_to_grid @ pose @ grid.grid_to_world, grid.shape, order=0)
        image = replace(self.image, data=looked_up(working, own, mean))
        return Pyramid(image, GreyScale(0, 1), self.extent, self.resolutions, self.preparation, self.magnification)

    @cached_property
    def of_object(self) -> "Pyramid | None":
        """With the fill or the gap around it unobserved, if it has been cut out."""
        outside = outside_of(self.image)
        if outside is None or not np.ptp(self.image.data[~outside]):  # a silhouette is all outline
            return None
        # The outline is worth matching, and whatever was cut away next to it was probably dark.
        fills = np.fmin.reduce(self.image.data[~outside]), np.float32(np.nan)
        dark, gap = (replace(self.image, data=np.where(outside, fill, self.image.data)) for fill in fills)
        filled = Pyramid.of(dark, self.resolutions, self.preparation)
        own = Pyramid(gap, filled.grey_scale, filled.extent, self.resolutions, self.preparation)
        own.contrast = [np.where(np.isnan(x), x, y) for x, y in zip(own.contrast, filled.contrast, strict=True)]
        return own

    def contrast_on(self, depth: int, grid: Grid, pose: Matrix) -> NDArray[np.float32]:
        matrix = self.world_to_grid[depth] @ pose @ grid.grid_to_world
        return resample(self.contrast[depth], matrix, grid.shape)

    def grey_on(self, grid: Grid, pose: Matrix) -> NDArray[np.float32]:
        return resample(self.grey, self.world_to_grid[-1] @ pose @ grid.grid_to_world, grid.shape)


def outside_of(image: Image) -> NDArray[np.bool_] | None:
    """What surrounds an object that has been cut out: a fill, or unobserved voxels."""
    fill = fill_of(image.data, FADE)
    if fill is not None and np.ptp(np.quantile(image.data[fill][::7], [0.25, 0.75])) > 0:
        fill = None  # a plain ground, which was photographed with the object
    outside = np.isnan(image.data) if fill is None else fill | np.isnan(image.data)
    return outside if LEAST_SURROUNDING < outside.mean() < 1 else None


def local_contrast(data: np.ndarray, sigmas: list[float], faint: float) -> np.ndarray:
    """Detail over its local strength: blind to smooth bias, and no brighter for a vessel than for tissue."""
    detail = data - blur(data, sigmas)
    return np.asarray(detail / np.sqrt(blur(detail * detail, sigmas) + np.float32(faint**2)))
