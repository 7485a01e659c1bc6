"""K_p, from the template's coefficients alpha to its raster."""

from functools import cached_property

import numpy as np

from amala._core.bands import Band
from amala._core.dispatch import voxels
from amala.models.template.deformation.basis import axis_basis
from amala.models.template.settings import Settings

LONGEST_MATRIX = 640  # beyond it the fast cosine transform is the quicker


class TemplateBasis:
    """One function a voxel. On a long axis they are the cosines that the kernels' combinations approach."""

    def __init__(self, settings: Settings, shape: tuple[int, ...], refinement: int) -> None:
        longest = settings.longest_kernel_axis or max(shape)
        self._long = [
            axis for axis, size in enumerate(shape) if size > max(longest, LONGEST_MATRIX) and refinement == 1
        ]
        self._matrices: list[np.ndarray | None] = []
        for axis, size in enumerate(shape):
            nodes = np.arange(refinement * (size - 1) + 1) / refinement
            if size <= longest:
                self._matrices.append(axis_basis(size, size, settings.kernel_width).at(nodes))
            else:
                self._matrices.append(None if axis in self._long else _cosines(size, nodes))
        self._shape, self._axes = shape, [axis - len(shape) for axis in self._long]
        self._norm = float(np.sqrt(np.prod([shape[axis] for axis in self._long])))
        self._expand = self._separable(self._matrices)
        self._contract = self._separable([None if own is None else own.T for own in self._matrices])

    def expand(self, alpha: np.ndarray, n_threads: int = 1) -> np.ndarray:
        return self._apply(self._expand, alpha, 3, self._norm, n_threads)

    def contract(self, raster: np.ndarray, n_threads: int = 1) -> np.ndarray:
        """The transpose."""
        return self._apply(self._contract, raster, 2, self._norm, n_threads)

    def project(self, raster: np.ndarray, n_threads: int = 1) -> np.ndarray:
        """The alpha whose raster is closest."""
        return self._apply(self._inverse, raster, 2, 1 / self._norm, n_threads)

    @cached_property
    def _inverse(self) -> voxels.Separable:
        return self._separable([None if own is None else np.linalg.solve(own.T @ own, own.T) for own in self._matrices])

    def _separable(self, matrices: list[np.ndarray | None]) -> voxels.Separable:
        along = zip(matrices, self._shape, strict=True)
        return voxels.Separable([Band.identity(size) if own is None else own for own, size in along])

    def _apply(self, short: voxels.Separable, values: np.ndarray, kind: int, gain: float, n_threads: int) -> np.ndarray:
        if not self._long:
            return short(values, n_threads)
        from scipy.fft import dctn

        found = dctn(short(values, n_threads), kind, axes=self._axes, norm="ortho", overwrite_x=True, workers=n_threads)
        found *= np.float32(gain)
        return np.asarray(found)


def _cosines(size: int, points: np.ndarray) -> np.ndarray:
    """With a mean square of 1."""
    orders = np.arange(size)
    return np.asarray(np.cos(np.pi * np.outer(points + 0.5, orders) / size) * np.where(orders, np.sqrt(2), 1))
