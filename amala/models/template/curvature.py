"""The Gauss-Newton metric J'J / sigma^2 + inv(Gamma), with J the deformed template's derivative in z."""

from functools import lru_cache

import numpy as np

from amala._core.dispatch import voxels
from amala.models.template.parameters import Parameters
from amala.models.template.resolution import Resolution
from amala.samplers.dense_diagonal import DenseDiagonal
from amala.samplers.metric import Metric

MOST_SAMPLED_VOXELS = 1 << 18


class BasisProducts:
    """Sums over voxels of a field times B_j B_k. The product factors by axis, as each function does.

    `dense` gives the sums for every pair in the dense block, and pair (j, k) is at `slots[j, k]` among them.
    `diagonal` gives those with j = k, laid out as the coefficients are.
    """

    def __init__(self, resolution: Resolution) -> None:
        linear, m = resolution.linear_deformation, resolution.n_dense
        self.diagonal = voxels.Separable([matrix.T**2 for matrix in linear.basis.matrices])
        products, self.slots = [], np.zeros((m, m), dtype=np.intp)
        for matrix, function in zip(linear.basis.matrices, linear.function[:, :m], strict=True):
            first, second = np.triu_indices(function.max() + 1)
            products.append((matrix[:, first] * matrix[:, second]).T)
            self.slots = self.slots * len(first) + _pair_index(function, function.max() + 1)
        self.dense = voxels.Separable(products)
        self.n_sums = int(np.prod(self.dense.shape))
        # The same, among the sums of one field for each pair of axes.
        self.slots_by_axes = (_pair_index(linear.axis[:m], resolution.settings.ndim) * self.n_sums + self.slots).ravel()


def _pair_index(values: np.ndarray, size: int) -> np.ndarray:
    """Where each unordered pair of `values` stands in np.triu_indices(size)."""
    table = np.zeros((size, size), dtype=np.intp)
    table[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.asarray(np.maximum(table, table.T)[values].take(values, axis=1))


basis_products = lru_cache(maxsize=6)(BasisProducts)


def gauss_newton_metric(
    parameters: Parameters, images: np.ndarray, z: np.ndarray, *, per_image: bool, n_threads: int = 1
) -> Metric:
    """One metric for each image at its z, or the mean over a sample of them."""
    resolution = parameters.resolution
    if per_image:
        products = _slope_products(parameters, images, z, n_threads)
    else:
        sample = spread_sample(len(z), resolution)
        products = _slope_products(parameters, images[sample], z[sample], n_threads)
        products = products if len(products) == 1 else products.mean(axis=0, keepdims=True)
    sums, n, m = basis_products(resolution), len(products), resolution.n_dense
    gain = resolution.gain[resolution.linear_deformation.axis] / np.sqrt(parameters.tempered_variance)

    # J'J[j, k] = sum over v of slope_a(v) slope_b(v) B_j(v) B_k(v), where z_j moves axis a and z_k axis b.
    summed = sums.dense(products, n_threads).reshape(n, -1)
    dense = voxels.gather(summed, sums.slots_by_axes, np.outer(gain[:m], gain[:m]).ravel(), n_threads)
    dense = dense.reshape(n, m, m)
    dense += parameters.precision.dense
    diagonal = np.empty((n, 0))
    if resolution.dim > m:
        is_square = np.equal(*np.triu_indices(resolution.settings.ndim))
        summed = sums.diagonal(products[:, is_square], n_threads).reshape(n, -1)
        diagonal = voxels.gather(summed, resolution.linear_deformation.slots[m:], gain[m:] ** 2, n_threads)
        diagonal += parameters.precision.diagonal
    return Metric.from_precision(DenseDiagonal(dense, diagonal), n_threads)


def spread_sample(n_images: int, resolution: Resolution) -> slice:
    """Evenly spaced images, enough for an average over voxels."""
    return slice(None, None, -(-n_images // max(MOST_SAMPLED_VOXELS // resolution.n_voxels, 1)))


def _slope_products(parameters: Parameters, images: np.ndarray, z: np.ndarray, n_threads: int) -> np.ndarray:
    resolution = parameters.resolution
    displacement = resolution.deformation.displacement(z, n_threads)
    slopes = voxels.interpolate(resolution.lattice, parameters.pairs, displacement, True, n_threads)[1]
    slopes *= np.isfinite(images)[:, None]
    axis_pairs = np.transpose(np.triu_indices(resolution.settings.ndim))
    products = np.empty((len(z), len(axis_pairs), *resolution.shape), np.float32)
    for index, (a, b) in enumerate(axis_pairs):
        np.multiply(slopes[:, a], slopes[:, b], out=products[:, index])
    return products
