"""The posterior of each image's z as a target for the samplers, and the metric in which it is about round."""

import numpy as np

from amala._core.dispatch import voxels
from amala.execution.population import runs
from amala.models.template.appearance.likelihood import Likelihood
from amala.models.template.parameters import Parameters
from amala.models.template.resolution import BATCH_VOXELS, Resolution
from amala.samplers.dense_diagonal import DenseDiagonal
from amala.samplers.metric import Metric
from amala.samplers.target import LatentGaussian

MOST_SAMPLED_VOXELS = 1 << 18
BATCH_ENTRIES = 1 << 20


def posterior(
    parameters: Parameters, images: np.ndarray, which: np.ndarray | None = None, n_threads: int = 1
) -> LatentGaussian:
    """Chain j explains images[which[j]]; by default each image has one chain."""
    log_likelihood = parameters.likelihood.of(images, which, n_threads)
    return LatentGaussian(log_likelihood, parameters.prior.precision, n_threads=n_threads)


def gauss_newton_metric(
    parameters: Parameters, images: np.ndarray, z: np.ndarray, *, per_image: bool, n_threads: int = 1
) -> Metric:
    """One metric for each image at its z, or the mean over a sample of them."""
    sample = slice(None) if per_image else spread_sample(len(z), parameters.resolution)
    curvature = information(parameters.likelihood, images[sample], z[sample], per_image, n_threads)
    return metric_from(curvature, parameters.prior.precision, n_threads)


def template_metric(parameters: Parameters, n_threads: int = 1) -> Metric:
    """The Gauss-Newton metric of an image that is the template itself."""
    template, origin = parameters.likelihood.template[None], np.zeros((1, parameters.resolution.dim))
    return gauss_newton_metric(parameters, template, origin, per_image=True, n_threads=n_threads)


def metric_from(curvature: DenseDiagonal, precision: DenseDiagonal, n_threads: int = 1) -> Metric:
    """J'J / sigma^2 + inv(Gamma)."""
    total = DenseDiagonal(curvature.dense + precision.dense, curvature.diagonal + precision.diagonal)
    return Metric.from_precision(total, n_threads)


def information(
    likelihood: Likelihood, images: np.ndarray, z: np.ndarray, per_image: bool, n_threads: int = 1
) -> DenseDiagonal:
    """J'J / sigma^2, with J the deformed template's derivative in z: for each image, or their mean."""
    resolution, products = likelihood.resolution, _slope_products(likelihood, images, z, n_threads)
    if not per_image and len(products) > 1:
        products = products.mean(axis=0, keepdims=True)
    sums, n, m = resolution.basis_products, len(products), resolution.n_dense
    nodes = likelihood.photometry.refinement / resolution.sides  # of the raster, in a unit of length
    gain = nodes[resolution.linear_deformation.axis] / np.sqrt(likelihood.tempered_variance)

    # J'J[j, k] = sum over v of slope_a(v) slope_b(v) B_j(v) B_k(v), where z_j moves axis a and z_k axis b.
    summed = sums.dense(products, n_threads).reshape(n, -1)
    dense = voxels.gather(summed, sums.slots_by_axes, np.outer(gain[:m], gain[:m]).ravel(), n_threads)
    diagonal = np.empty((n, 0))
    if resolution.dim > m:
        is_square = np.equal(*np.triu_indices(resolution.settings.ndim))
        summed = sums.diagonal(products[:, is_square], n_threads).reshape(n, -1)
        diagonal = voxels.gather(summed, resolution.linear_deformation.slots[m:], gain[m:] ** 2, n_threads)
    return DenseDiagonal(dense.reshape(n, m, m), diagonal)


def spread_sample(n_images: int, resolution: Resolution, turn: int = 0) -> slice:
    """Evenly spaced images, enough for an average over voxels. Each turn takes others."""
    step = -(-n_images // max(MOST_SAMPLED_VOXELS // resolution.n_voxels, 1))
    return slice(turn % step, None, step)


def _slope_products(likelihood: Likelihood, images: np.ndarray, z: np.ndarray, n_threads: int) -> np.ndarray:
    """Summed over the channels, by their weights."""
    resolution, axis_pairs = likelihood.resolution, np.transpose(np.triu_indices(likelihood.resolution.settings.ndim))
    products = np.empty((len(z), len(axis_pairs), *resolution.shape), np.float32)
    channels = zip(likelihood.by_channel(images), likelihood.interpolate(z, True, n_threads), strict=True)
    for channel, (own, (_, slopes)) in enumerate(channels):
        slopes *= np.isfinite(own)[:, None] * np.float32(np.sqrt(likelihood.channel_weights[channel]))
        for index, (a, b) in enumerate(axis_pairs):
            if channel:
                products[:, index] += slopes[:, a] * slopes[:, b]
            else:
                np.multiply(slopes[:, a], slopes[:, b], out=products[:, index])
    return products


def metric_batches(n_images: int, resolution: Resolution) -> list[slice]:
    """Runs of images for which a metric each takes little memory."""
    return runs(n_images, min(BATCH_VOXELS // resolution.n_voxels, BATCH_ENTRIES // resolution.n_dense**2))
