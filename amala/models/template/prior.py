"""The law of the coordinates z, and what it says about the population."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from amala.models.template.resolution import Resolution
from amala.saem.approximation import Statistics
from amala.samplers.dense_diagonal import DenseDiagonal


@dataclass(frozen=True)
class Prior:
    """z ~ N(0, Gamma). It owns Gamma, its statistic S3 and its M-step."""

    resolution: Resolution
    covariance: DenseDiagonal  # Gamma
    mean_z: np.ndarray  # over the images; burn-in takes it out, so that the template stays central

    @classmethod
    def initial(cls, resolution: Resolution, mean_z: ArrayLike = ()) -> "Prior":
        """With Gamma at Sigma_g, the centre of its own prior. `mean_z` may be that of a coarser level."""
        dense, rest = np.split(resolution.prior_variance, [resolution.n_dense])
        mean_z = np.pad(mean_z, (0, resolution.dim - np.size(mean_z)))
        return cls(resolution, DenseDiagonal(np.diag(dense)[None], rest[None].copy()), mean_z)

    @property
    def precision(self) -> DenseDiagonal:
        return self.covariance.inverse

    @property
    def dense_block(self) -> np.ndarray:
        return self.covariance.dense[0]

    @property
    def variances(self) -> np.ndarray:
        return np.append(np.diag(self.covariance.dense[0]), self.covariance.diagonal[0])

    def marginal(self, coarser: Resolution) -> "Prior":
        m, dense, diagonal = coarser.n_dense, self.covariance.dense, self.covariance.diagonal
        return Prior(coarser, DenseDiagonal(dense[:, :m, :m], diagonal[:, : coarser.dim - m]), self.mean_z)

    def statistics(self, z: np.ndarray, weights: np.ndarray) -> Statistics:
        """The weighted sums of 1, z and zz' (S3)."""
        m = self.resolution.n_dense
        dense, rest = z[:, :m] * np.sqrt(weights)[:, None], z[:, m:]
        squares = {"z_dense": dense.T @ dense, "z_diagonal": weights @ (rest * rest)}
        return {"count": np.asarray(weights.sum()), "z_sum": weights @ z, **squares}

    def maximize(self, statistics: Statistics, *, learn_covariance: bool = True) -> "Prior":
        """Gamma = (S3 + a_g Sigma_g) / (n + a_g)."""
        n, weight, covariance = float(statistics["count"]), self.resolution.settings.covariance_weight, self.covariance
        if learn_covariance:
            centre = Prior.initial(self.resolution).covariance
            covariance = DenseDiagonal(
                (statistics["z_dense"] + weight * centre.dense) / (n + weight),
                (statistics["z_diagonal"] + weight * centre.diagonal) / (n + weight),
            )
        return Prior(self.resolution, covariance, statistics["z_sum"] / max(n, 1.0))

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """(n, dim) from N(0, Gamma)."""
        covariance, m = self.covariance, self.resolution.n_dense
        z = rng.standard_normal((n, self.resolution.dim))
        z[:, :m] = z[:, :m] @ np.linalg.cholesky(covariance.dense[0]).T
        z[:, m:] *= np.sqrt(covariance.diagonal[0])
        return z

    def principal_modes(self, n_modes: int) -> tuple[np.ndarray, np.ndarray, float]:
        """Gamma's largest eigenvalues, their unit eigenvectors (n_modes, dim), and its trace.

        The basis is orthonormal over the grid, so an eigenvalue is a mean squared displacement.
        """
        covariance, m = self.covariance, self.resolution.n_dense
        dense_values, dense_vectors = np.linalg.eigh(covariance.dense[0])
        values = np.concatenate([dense_values, covariance.diagonal[0]])
        largest = np.argsort(-values, kind="stable")[:n_modes]
        vectors = np.zeros((len(largest), len(values)))
        for vector, index in zip(vectors, largest, strict=True):
            if index < m:
                vector[:m] = dense_vectors[:, index]
            else:
                vector[index] = 1
            vector *= np.sign(vector[np.argmax(np.abs(vector))])  # LAPACK leaves the sign open
        return values[largest], vectors, float(values.sum())

    def local_variance(self, n_threads: int = 1) -> np.ndarray:
        """The expected squared length of K_g z at each voxel."""
        resolution, m = self.resolution, self.resolution.n_dense
        linear, covariance = resolution.linear_deformation, self.covariance
        rough = np.zeros((1, resolution.dim))
        rough[0, m:] = covariance.diagonal[0]
        products = resolution.basis_products
        variance = products.diagonal.transposed()(linear.coefficients(rough)[0][0].sum(axis=0), n_threads)
        # The dense block's part is a quadratic form in the products of two basis functions.
        same_axis = np.equal.outer(linear.axis[:m], linear.axis[:m])
        weights = np.bincount(products.slots[same_axis], covariance.dense[0][same_axis], products.n_sums)
        return variance + products.dense.transposed()(weights.reshape(products.dense.shape), n_threads)
