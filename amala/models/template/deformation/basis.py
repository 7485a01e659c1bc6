"""Bases of Gaussian kernels along one axis, and stationary priors in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from amala._core.dispatch import voxels


@dataclass(frozen=True)
class AxisBasis:
    """Combinations of Gaussian kernels on regular control points, ordered from smooth to rough.

    Function k is the combination closest to cos(pi k (x + 1/2) / size), made orthogonal to those before it
    and given a mean square of 1. No eigenvector is involved, so no sign or order is left to the machine's
    LAPACK, and stored coordinates mean the same everywhere.
    """

    size: int
    centres: np.ndarray
    width: float
    weights: np.ndarray

    def at(self, points: np.ndarray) -> np.ndarray:
        """(points, functions). Beyond the axis each function keeps its value at the edge."""
        inside = np.clip(np.asarray(points, dtype=float), -0.5, self.size - 0.5)
        return np.asarray(voxels.gaussian_kernel(inside, self.centres, self.width) @ self.weights)

    @property
    def frequencies(self) -> np.ndarray:
        """In radians a voxel."""
        return np.pi * np.arange(len(self.centres)) / self.size


@lru_cache(maxsize=64)
def axis_basis(size: int, n_functions: int, kernel_width: float) -> AxisBasis:
    """The basis of `n_functions` kernels, `kernel_width` times as wide as their spacing, over voxels 0 to size - 1."""
    spacing = size / n_functions
    centres, width = (np.arange(n_functions) + 0.5) * spacing - 0.5, kernel_width * spacing
    points = (np.arange(2 * size) + 0.5) / 2 - 0.5
    kernel = voxels.gaussian_kernel(points, centres, width)
    cosines = np.cos(np.pi * np.outer(points + 0.5, np.arange(n_functions)) / size)
    gram = kernel.T @ kernel / len(points)
    closest = np.linalg.solve(gram, kernel.T @ cosines / len(points))
    factor = np.linalg.cholesky(closest.T @ gram @ closest)
    return AxisBasis(size, centres, width, np.linalg.solve(factor, closest.T).T)


def kernel_spectrum(size: int, width: float) -> np.ndarray:
    """The variance of each coefficient of a field with variance 1 and a Gaussian correlation, along one axis.

    The kernel is reflected at the edges, which makes it diagonal in cosines.
    """
    spectrum = np.exp(-0.5 * np.minimum((width * np.pi * np.arange(size) / size) ** 2, 100))
    spectrum[0] /= 2
    return np.asarray(spectrum / spectrum.sum())


def kernel_variances(bases: Sequence[AxisBasis], widths: Sequence[float]) -> np.ndarray:
    """Likewise for the products of these bases. `widths` are in each axis's voxels."""
    along = zip(bases, widths, strict=True)
    return np.asarray(reduce(np.multiply.outer, [kernel_spectrum(x.size, w)[: len(x.centres)] for x, w in along]))


def octaves(narrowest: float, widest: float) -> np.ndarray:
    """Widths that double from `narrowest` until they have reached about `widest`."""
    return narrowest * 2.0 ** np.arange(max(round(np.log2(widest / narrowest)), 0) + 1)
