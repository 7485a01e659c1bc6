"""From coordinates z to displacements, and from a mismatch back to its gradient in z."""

from collections.abc import Sequence

import numpy as np

from amala._core.dispatch import voxels
from amala.models.template.deformation.coordinates import Coordinates


class SmallDeformation:
    """u = K_g z, for the first `dim` coordinates, at the product of the given points along each axis.

    The displacement along an axis is multiplied by that axis's `gain`, which sets its unit.
    """

    def __init__(self, coordinates: Coordinates, dim: int, points: Sequence[np.ndarray], gain: np.ndarray) -> None:
        self.dim = dim
        self.axis, self.function = coordinates.axis[:dim], coordinates.function[:, :dim]
        ranks = self.function.max(axis=1) + 1
        along = zip(coordinates.bases, points, ranks, strict=True)
        self.basis = voxels.Separable([basis.at(where)[:, :rank] for basis, where, rank in along])
        self.scale = np.asarray(gain, dtype=float)[self.axis]
        self._tensor_shape = (len(ranks), *self.basis.ranks)
        self._tensor_size = int(np.prod(self._tensor_shape))
        self.slots = np.ravel_multi_index((self.axis, *self.function), self._tensor_shape)

    def coefficients(self, z: np.ndarray, n_threads: int = 1) -> np.ndarray:
        z = np.ascontiguousarray(z, dtype=float)
        tensor = voxels.scatter(z, self.slots, self.scale, self._tensor_size, n_threads)
        return tensor.reshape(len(z), *self._tensor_shape)

    def pull_back(self, gradient: np.ndarray, factor: float, n_threads: int = 1) -> np.ndarray:
        """`factor` times the transpose of `coefficients`."""
        flat = gradient.reshape(len(gradient), self._tensor_size)
        return voxels.gather(flat, self.slots, factor * self.scale, n_threads)

    def displacement(self, z: np.ndarray, n_threads: int = 1) -> np.ndarray:
        """(n, ndim, *shape)."""
        return self.basis(self.coefficients(z, n_threads), n_threads)

    def log_likelihood(
        self,
        z: np.ndarray,
        lattice: voxels.Lattice,
        pairs: np.ndarray,
        images: np.ndarray,
        which: np.ndarray,
        variance: float,
        with_gradient: bool,
        n_threads: int = 1,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """-|images[which] - deformed raster|^2 / (2 variance), and its gradient in z."""
        coefficients = self.coefficients(z, n_threads)
        squares, gradient = voxels.mismatch(
            lattice, self.basis, pairs, coefficients, images, which, with_gradient, n_threads
        )
        values = squares * (-0.5 / variance)
        return values, self.pull_back(gradient, 1 / variance, n_threads) if with_gradient else None
