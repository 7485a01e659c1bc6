"""The posterior of the coordinates z of each image, as a target for the samplers."""

import numpy as np

from amala.models.template.parameters import Parameters
from amala.samplers.target import LatentGaussian


def posterior(
    parameters: Parameters, images: np.ndarray, which: np.ndarray | None = None, n_threads: int = 1
) -> LatentGaussian:
    """Chain j explains images[which[j]]; by default each image has one chain."""
    resolution, pairs, variance = parameters.resolution, parameters.pairs, parameters.tempered_variance
    chosen = np.arange(len(images)) if which is None else np.ascontiguousarray(which, dtype=np.intp)

    def likelihood(z: np.ndarray, with_gradient: bool) -> tuple[np.ndarray, np.ndarray | None]:
        return resolution.deformation.log_likelihood(
            z, resolution.lattice, pairs, images, chosen, variance, with_gradient, n_threads
        )

    return LatentGaussian(likelihood, parameters.precision, n_threads=n_threads)


def squared_residuals(parameters: Parameters, images: np.ndarray, z: np.ndarray, n_threads: int = 1) -> np.ndarray:
    """Their sum over each image's observed voxels."""
    log_likelihood = posterior(parameters, images, n_threads=n_threads).likelihood(z, False)[0]
    return -2 * parameters.tempered_variance * log_likelihood
