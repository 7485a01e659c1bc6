"""Where a deformation turns space inside out. An extreme flow can, on its mesh, and is then eased."""

import numpy as np

from amala._core.bands import gaussian_band
from amala._core.dispatch import voxels
from amala._core.fields import jacobian_determinant
from amala._core.threads import map_threads
from amala.models.defaults import EASING, EASING_WIDTH, MOST_EASINGS, SHORTENING
from amala.models.template.resolution import Resolution


def folded_fractions(resolution: Resolution, z: np.ndarray, n_threads: int = 1) -> np.ndarray:
    """The share of voxels at which each does."""
    folded = np.empty(len(z))

    def count(batch: slice) -> None:
        fields = resolution.deformation.displacement(z[batch])
        folded[batch] = [np.count_nonzero(jacobian_determinant(u) <= 0) / resolution.n_voxels for u in fields]

    resolution.for_batches(count, len(z), n_threads)
    return folded


def unfolded(resolution: Resolution, z: np.ndarray, n_threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Flows are smoothed around their folds. If that is not enough they stop early, at the share that is given."""
    z, shares = z.copy(), np.ones(len(z))
    if resolution.settings.deformation == "diffeomorphic":
        rows = np.flatnonzero(folded_fractions(resolution, z, n_threads))
        for row, found in zip(
            rows, map_threads(lambda row: _unfolded(resolution, z[row]), rows, n_threads), strict=True
        ):
            z[row], shares[row] = found
    return z, shares


def _unfolded(resolution: Resolution, z: np.ndarray) -> tuple[np.ndarray, float]:
    settings, linear = resolution.settings, resolution.linear_deformation
    width = EASING_WIDTH * float(np.median(settings.extent / settings.control_points))
    along = zip(resolution.points, settings.voxel, strict=True)
    spread = voxels.Separable([gaussian_band(at, at, width / side) for at, side in along])
    roughness, share, count = -np.expm1(-0.5 * (resolution.frequency * width) ** 2), 1.0, 0
    while (is_folded := jacobian_determinant(resolution.deformation.displacement(share * z[None])[0]) <= 0).any():
        if (count := count + 1) > MOST_EASINGS:
            share *= SHORTENING
            continue
        field, pull_back = linear.linearized(roughness * z[None])
        nearby = np.minimum(spread(is_folded), 1) * linear.basis(field)
        z = z - EASING * pull_back(linear.basis.transposed()(nearby), 1 / resolution.n_voxels)[0]
    return share * z, share
