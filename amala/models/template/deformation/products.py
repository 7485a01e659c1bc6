"""Sums over voxels of products of two basis functions, for curvatures and variances."""

import numpy as np

from amala._core.dispatch import voxels
from amala.models.template.deformation.small import SmallDeformation


class BasisProducts:
    """Sums over voxels of a field times B_j B_k. The product factors by axis, as each function does.

    `dense` gives the sums for every pair of the first m coordinates, and pair (j, k) is at `slots[j, k]` among them.
    `diagonal` gives those with j = k, laid out as the coefficients are.
    """

    def __init__(self, linear: SmallDeformation, m: int) -> None:
        self.diagonal = voxels.Separable([matrix.T**2 for matrix in linear.basis.matrices])
        products, self.slots = [], np.zeros((m, m), dtype=np.intp)
        for matrix, function in zip(linear.basis.matrices, linear.function[:, :m], strict=True):
            first, second = np.triu_indices(function.max() + 1)
            products.append((matrix[:, first] * matrix[:, second]).T)
            self.slots = self.slots * len(first) + _pair_index(function, function.max() + 1)
        self.dense = voxels.Separable(products)
        self.n_sums = int(np.prod(self.dense.shape))
        # The same, among the sums of one field for each pair of axes.
        self.slots_by_axes = (_pair_index(linear.axis[:m], len(products)) * self.n_sums + self.slots).ravel()


def _pair_index(values: np.ndarray, size: int) -> np.ndarray:
    """Where each unordered pair of `values` stands in np.triu_indices(size)."""
    table = np.zeros((size, size), dtype=np.intp)
    table[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.asarray(np.maximum(table, table.T)[values].take(values, axis=1))
