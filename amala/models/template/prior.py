"""What Gamma says about the population: random deformations, principal modes and local variability."""

import numpy as np

from amala.models.template.curvature import basis_products
from amala.models.template.parameters import Parameters


def draw_coordinates(parameters: Parameters, n: int, rng: np.random.Generator) -> np.ndarray:
    """(n, dim) from N(0, Gamma)."""
    covariance, m = parameters.covariance, parameters.resolution.n_dense
    z = rng.standard_normal((n, parameters.resolution.dim))
    z[:, :m] = z[:, :m] @ np.linalg.cholesky(covariance.dense[0]).T
    z[:, m:] *= np.sqrt(covariance.diagonal[0])
    return z


def principal_modes(parameters: Parameters, n_modes: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Gamma's largest eigenvalues, their unit eigenvectors (n_modes, dim), and its trace.

    The basis is orthonormal over the grid, so an eigenvalue is a mean squared displacement.
    """
    covariance, m = parameters.covariance, parameters.resolution.n_dense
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


def local_variance(parameters: Parameters, n_threads: int = 1) -> np.ndarray:
    """The expected squared length of K_g z at each voxel."""
    resolution, m = parameters.resolution, parameters.resolution.n_dense
    linear, covariance = resolution.linear_deformation, parameters.covariance
    rough = np.zeros((1, resolution.dim))
    rough[0, m:] = covariance.diagonal[0]
    products = basis_products(resolution)
    variance = products.diagonal.transposed()(linear.coefficients(rough)[0].sum(axis=0), n_threads)
    # The dense block's part is a quadratic form in the products of two basis functions.
    same_axis = np.equal.outer(linear.axis[:m], linear.axis[:m])
    weights = np.bincount(products.slots[same_axis], covariance.dense[0][same_axis], products.n_sums)
    return variance + products.dense.transposed()(weights.reshape(products.dense.shape), n_threads)
