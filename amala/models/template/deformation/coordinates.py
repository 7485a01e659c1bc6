"""The coordinates z of a deformation, and the prior on their covariance."""

from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import repeat

import numpy as np

from amala.models.template.deformation.basis import AxisBasis, axis_basis, kernel_variances
from amala.models.template.settings import Settings


@dataclass(frozen=True)
class Coordinates:
    """z[j] is the root mean square displacement along one axis by one product of basis functions.

    They are ordered from smooth to rough, so a coarser model uses the first of them, and Gamma is dense on
    the first `n_dense` and diagonal on the others.
    """

    bases: tuple[AxisBasis, ...]
    axis: np.ndarray  # (dim,), of the displacement
    function: np.ndarray  # (ndim, dim), the basis function along each axis
    frequency: np.ndarray  # (dim,), radians a unit length
    prior_variance: np.ndarray  # (dim,), the diagonal of Sigma_g
    n_dense: int

    @property
    def dim(self) -> int:
        return len(self.axis)


@lru_cache(maxsize=8)
def coordinates_of(settings: Settings) -> Coordinates:
    ndim, widths = settings.ndim, np.array(settings.prior_widths)
    bases = tuple(map(axis_basis, settings.shape, settings.control_points, repeat(settings.kernel_width)))
    squares = [(basis.frequencies / side) ** 2 for basis, side in zip(bases, settings.voxel, strict=True)]
    frequency = np.sqrt(reduce(np.add.outer, squares)).ravel()
    sizes = np.array(settings.prior_sizes)
    kernels = zip(settings.deformation_sd / np.linalg.norm(sizes) * sizes, widths, strict=True)
    variance = sum(sd**2 * kernel_variances(bases, width / np.array(settings.voxel)) for sd, width in kernels)
    order = np.argsort(frequency.round(9), kind="stable")
    order = order[frequency[order] <= (settings.highest_frequency or np.inf)]
    kept = np.repeat(order, ndim)
    return Coordinates(
        bases=bases,
        axis=np.tile(np.arange(ndim), len(order)),
        function=np.array(np.unravel_index(kept, settings.control_points)),
        frequency=frequency[kept],
        prior_variance=np.maximum(np.ravel(variance)[kept], 1e-12),
        n_dense=ndim * min(settings.most_dense // ndim, len(order)),
    )
