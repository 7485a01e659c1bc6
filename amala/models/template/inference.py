"""What a fitted model says about an image: its most probable deformation, and its likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from amala._core.fields import jacobian_determinant
from amala.models.template.appearance.shading import estimate_shading, remove_shading
from amala.models.template.curvature import gauss_newton_metric
from amala.models.template.parameters import Parameters
from amala.models.template.plan import START_ANNEALING, coarse_shrinks
from amala.models.template.posterior import posterior, squared_residuals
from amala.models.template.resolution import Resolution, resolution_of
from amala.samplers.ascent import ascend
from amala.samplers.dense_diagonal import DenseDiagonal
from amala.samplers.metric import Metric

REGISTER_COARSE_STEPS = 14
REGISTER_FINE_STEPS = 15
EARLIER = 0.95


@dataclass(frozen=True)
class PosteriorModes:
    z: np.ndarray  # (n, dim), the posterior modes
    images: np.ndarray  # as the model compared them: with their shading removed
    n_observed: np.ndarray  # voxels of each image
    misfit: np.ndarray  # the mean squared residual over them
    log_density: np.ndarray  # of the tempered posterior at z, without its constant


class ModeFinder:
    """Climbs to the posterior mode from coarse to fine. An image's result does not depend on the others."""

    def __init__(self, parameters: Parameters, n_threads: int = 1) -> None:
        pyramid = [
            _coarsened(parameters, shrink, n_threads) for shrink in coarse_shrinks(parameters.resolution.settings)
        ]
        if pyramid:
            pyramid[0] = replace(pyramid[0], temperature=START_ANNEALING * pyramid[0].temperature)
        self._levels = [(level, template_metric(level, n_threads)) for level in [*pyramid, parameters]]

    def __call__(self, images: np.ndarray, n_threads: int = 1, effort: float = 1.0) -> PosteriorModes:
        """`effort` is the share of the usual steps to take."""
        z = np.empty((len(images), 0))
        for parameters, metric in self._levels:
            resolution = parameters.resolution
            z = np.pad(z, ((0, 0), (0, resolution.dim - z.shape[1])))
            seen = resolution.downsample(images, n_threads)
            if resolution.settings.bias_correction:
                shading = estimate_shading(resolution, parameters.pairs, seen, z, n_threads)
                seen = remove_shading(resolution, seen, shading, n_threads)
            n_steps = int(np.ceil(effort * (REGISTER_FINE_STEPS if resolution.shrink == 1 else REGISTER_COARSE_STEPS)))
            target = posterior(parameters, seen, n_threads=n_threads)
            z, log_density = ascend(target, z, metric=metric, n_steps=n_steps, n_threads=n_threads)
        n_observed = np.isfinite(seen).reshape(len(z), -1).sum(axis=1)
        misfit = squared_residuals(parameters, seen, z, n_threads) / np.maximum(n_observed, 1)
        return PosteriorModes(z, seen, n_observed, misfit, log_density)


def folded_fractions(resolution: Resolution, z: np.ndarray, n_threads: int = 1) -> np.ndarray:
    """The share of voxels at which each deformation turns space inside out."""
    folded = np.empty(len(z))

    def count(batch: slice) -> None:
        fields = resolution.deformation_in_voxels.displacement(z[batch])
        folded[batch] = [np.count_nonzero(jacobian_determinant(u) <= 0) / resolution.n_voxels for u in fields]

    resolution.for_batches(count, len(z), n_threads)
    return folded


def without_folds(resolution: Resolution, z: np.ndarray, n_threads: int = 1) -> np.ndarray:
    """An extreme flow can fold on the mesh that it is computed on. It is then stopped a little earlier."""
    z, suspects = z.copy(), np.arange(len(z) if resolution.settings.deformation == "diffeomorphic" else 0)
    while len(suspects := suspects[folded_fractions(resolution, z[suspects], n_threads) > 0]):
        z[suspects] *= EARLIER
    return z


def template_metric(parameters: Parameters, n_threads: int = 1) -> Metric:
    """The Gauss-Newton metric of an image that is the template itself."""
    origin = np.zeros((1, parameters.resolution.dim))
    return gauss_newton_metric(parameters, parameters.template[None], origin, per_image=True, n_threads=n_threads)


def _coarsened(parameters: Parameters, shrink: int, n_threads: int) -> Parameters:
    """For matching only: alpha is not carried over."""
    full = parameters.resolution
    resolution = resolution_of(full.settings, shrink)
    m, covariance = resolution.n_dense, parameters.covariance
    return replace(
        parameters,
        resolution=resolution,
        raster=resolution.raster_from(full, parameters.raster, n_threads),
        covariance=DenseDiagonal(covariance.dense[:, :m, :m], covariance.diagonal[:, : resolution.dim - m]),
        # Halfway, in logarithms, between noise that averaging cancels and noise that it leaves.
        temperature=parameters.temperature * np.sqrt(resolution.n_voxels / full.n_voxels),
    )


def log_evidence(parameters: Parameters, match: PosteriorModes, n_threads: int = 1) -> np.ndarray:
    """log p(image) by Laplace's method at the mode, with each image's own Gauss-Newton curvature.

    The density is that of the untempered noise; the temperature only widens the posterior of z.
    """
    resolution, variance = parameters.resolution, parameters.noise_variance
    exact = posterior(replace(parameters, temperature=1.0), match.images, n_threads=n_threads)
    evidence = exact(match.z)[0] - 0.5 * match.n_observed * np.log(2 * np.pi * variance)
    evidence -= 0.5 * parameters.covariance.log_determinant()
    for some in resolution.metric_batches(len(evidence)):
        metric = gauss_newton_metric(parameters, match.images[some], match.z[some], per_image=True, n_threads=n_threads)
        evidence[some] -= 0.5 * metric.log_determinant()
    return np.asarray(evidence)
