"""Deformations that do not fold: K_g z is a stationary velocity, and the deformation is its flow."""

from collections.abc import Sequence

import numpy as np

from amala._core.dispatch import voxels
from amala.models.template.deformation.coordinates import Coordinates
from amala.models.template.deformation.small import SmallDeformation

# The spline has a node for each basis function and one more. A few functions get two each, up to this many.
FEW_NODES = 9
N_SQUARINGS = 3
BATCH_NODES = 1 << 13  # for each thread: so many keep the stages of the flow in its cache


class Diffeomorphism(SmallDeformation):
    """u = exp(K_g z) - id, with the arguments of a small deformation and the sides of the voxel.

    The velocity is smooth, so it is written as a quadratic spline, and scaling and squaring (Arsigny et al.
    2006) is done on the spline's few nodes. The gradient is that of the computation, exactly.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        dim: int,
        points: Sequence[np.ndarray],
        gain: np.ndarray,
        voxel: Sequence[float],
    ) -> None:
        sizes = np.array([basis.size for basis in coordinates.bases])
        ranks = coordinates.function[:, :dim].max(axis=1) + 1
        most = np.minimum([len(where) for where in points], 2 ** (24 // len(points)))
        wanted = np.maximum(ranks + 1, np.minimum(2 * ranks, FEW_NODES))
        n_nodes = np.maximum(np.minimum(wanted, most), 2)
        spacing = sizes / n_nodes * voxel
        super().__init__(coordinates, dim, points, 1 / spacing)

        splines = list(map(spline_weights, points, sizes, n_nodes))
        along = zip(splines, self.basis.matrices, strict=True)
        self.velocity = voxels.Separable([np.linalg.pinv(spline) @ matrix for spline, matrix in along])
        self.flow = voxels.Flow(self.velocity.shape, N_SQUARINGS, gain * spacing)
        self.spline = voxels.Separable(splines)
        self._velocity_transposed = self.velocity.transposed()

    def displacement(self, z: np.ndarray, n_threads: int = 1) -> np.ndarray:
        at_nodes = np.empty((len(z), len(self.flow.shape), *self.flow.shape), np.float32)
        for batch in self._batches(len(z), n_threads):
            at_nodes[batch] = self._integrate(z[batch], n_threads)[0]
        return self.spline(at_nodes, n_threads)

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
        squares, gradient = np.empty(len(z)), np.empty(z.shape) if with_gradient else None
        for batch in self._batches(len(z), n_threads):
            at_nodes, stages = self._integrate(z[batch], n_threads)
            squares[batch], force = voxels.mismatch(
                lattice, self.spline, pairs, at_nodes, images, which[batch], with_gradient, n_threads
            )
            if gradient is not None:
                force = self._velocity_transposed(self.flow.backward(stages, force, n_threads), n_threads)
                gradient[batch] = self.pull_back(force, 1 / variance, n_threads)
        return squares * (-0.5 / variance), gradient

    def _integrate(self, z: np.ndarray, n_threads: int) -> tuple[np.ndarray, np.ndarray]:
        return self.flow.forward(self.velocity(self.coefficients(z, n_threads), n_threads), n_threads)

    def _batches(self, n_images: int, n_threads: int) -> list[slice]:
        per_thread = 4 * BATCH_NODES // int(np.prod(self.flow.shape))
        size = max(per_thread * n_threads, 1)
        return [slice(first, first + size) for first in range(0, n_images, size)]


def spline_weights(points: np.ndarray, size: int, n_nodes: int) -> np.ndarray:
    """(points, nodes): quadratic B-splines on equal parts of an axis of `size` voxels, mirrored at its ends."""
    position = np.clip((points + 0.5) / size, 0, 1) * n_nodes - 0.5
    distance = np.abs(position[:, None] - np.arange(-1, n_nodes + 1))
    weights = np.where(distance < 0.5, 0.75 - distance**2, 0.5 * np.maximum(1.5 - distance, 0) ** 2)
    weights[:, 1] += weights[:, 0]
    weights[:, -2] += weights[:, -1]
    return weights[:, 1:-1]
