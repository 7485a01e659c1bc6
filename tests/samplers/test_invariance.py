"""Exact invariance (Gandy and Scott, arXiv:2001.06465), and the broken kernels that it must catch.

(z, y) is drawn from the model, so z is an exact draw from the posterior of y. A kernel that leaves every
posterior invariant leaves the pair's law as it was: whitened, z and the residuals are standard normal.
Each chain has its own y, so the chains are independent.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from amala import AMALA, MALA, AdaptiveMALA, HybridGibbs
from amala._core import langevin
from amala.models.template.appearance.likelihood import Likelihood
from amala.models.template.parameters import Parameters
from amala.models.template.posterior import gauss_newton_metric, posterior
from amala.models.template.prior import Prior
from amala.models.template.resolution import resolution_of
from amala.models.template.settings import choose_settings
from amala.samplers.ascent import ascend
from amala.samplers.chains import Chains
from amala.samplers.dense_diagonal import DenseDiagonal
from amala.samplers.metric import Metric
from amala.samplers.target import LatentGaussian

FALSE_ALARM = 1e-4  # the chance that a correct kernel fails one test, whatever the seed
CAUGHT = 1e-7
LEAST_MOVEMENT = 0.1  # mean squared distance from the start, over the mean posterior variance


@dataclass
class Joint:
    z: np.ndarray
    target: LatentGaussian
    outdated: LatentGaussian  # under the parameters before an M-step
    covariance: np.ndarray  # of the prior
    residuals: object  # z -> (chain, observation), over the noise's SD
    metrics: dict
    centers: np.ndarray  # near each posterior's mode, but a function of y alone
    seed: int

    @cached_property
    def _chains(self):
        return Chains.start(self.z, self.seed)

    def start(self):
        return self._chains.copy()

    def p_value(self, z):
        """The smallest among the statistics, with Bonferroni's correction."""
        mean = 0 if self.target.mean is None else self.target.mean
        white = np.linalg.solve(np.linalg.cholesky(self.covariance), (z - mean).T)
        scores = list(white)
        for normals in (white, self.residuals(z).T):  # the log prior and the log-likelihood
            scores.append(special.ndtri(special.chdtr(len(normals), np.square(normals).sum(axis=0))))
        scores = np.clip(scores, -8, 8)
        n = len(z)
        gaps = np.abs(special.ndtr(np.sort(scores, axis=1)) - (np.arange(n) + 0.5) / n).max(axis=1) + 0.5 / n
        shape = special.kolmogorov(gaps * n**0.5)
        location = special.chdtrc(1, n * scores.mean(axis=1) ** 2)
        below = special.chdtr(n, np.square(scores).sum(axis=1))
        # Stein's identity, E[(z - c)' gradient] = -dim, is the statistic most sensitive to a posterior's width.
        excess = ((z - self.centers) * self.target(z)[1]).sum(axis=1) + z.shape[1]
        width = special.chdtrc(1, n * excess.mean() ** 2 / excess.var())
        p_values = [*shape, *location, *(2 * np.minimum(below, 1 - below)), width]
        return len(p_values) * np.min(p_values)

    def movement(self, z):
        """Fresh draws from the posterior would give about 2."""
        root = self.metrics["each"].root
        steps = (z - self.z)[:, :, None]
        return np.square(np.linalg.solve(root.dense.mT, steps)).mean()


def curved_model(seed, n=3000):
    """y = z + sin(z) / 2 + noise in three dimensions, with a correlated prior about a mean."""
    rng = np.random.default_rng(seed)
    covariance, mean, sd = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 2]]), np.array([1, 0, -1.0]), 0.7
    inverse = np.linalg.inv(covariance)
    z = rng.multivariate_normal(mean, covariance, n)
    y = z + np.sin(z) / 2 + sd * rng.normal(size=z.shape)

    def residuals(z):
        return (y - z - np.sin(z) / 2) / sd

    def target(shift):
        def likelihood(z, with_gradient):
            errors = residuals(z) + shift
            return -0.5 * np.square(errors).sum(axis=1), errors * (1 + np.cos(z) / 2) / sd

        return LatentGaussian(likelihood, DenseDiagonal(inverse[None, :2, :2], inverse[None, 2, 2:]), mean)

    each = inverse + np.eye(3) * ((1 + np.cos(y) / 2) ** 2 / sd**2)[:, None]
    precisions = {"each": each, "shared": each.mean(axis=0, keepdims=True)}
    metrics = {name: Metric.from_precision(DenseDiagonal.from_dense(m)) for name, m in precisions.items()}
    return Joint(z, target(0), target(1), covariance, residuals, metrics, (mean + y) / 2, seed)


def template_model(seed, n=3000):
    """8 x 8 images of a blob, deformed through 2 x 2 control points."""
    rng = np.random.default_rng(seed)
    settings = choose_settings((8, 8), np.ones(2), 0.3, 0.3, control_points=2, deformation_sd=0.7, temperature=1)
    resolution, sd = resolution_of(settings, 1), 0.15
    flat = Likelihood.flat(resolution)
    rows, columns = np.meshgrid(*(np.linspace(-1, 1, size) for size in flat.raster.shape), indexing="ij")
    raster = np.exp(-8 * (rows**2 + 2 * columns**2 + rows * columns)).astype(flat.raster.dtype)
    scales = np.sqrt(resolution.prior_variance)
    covariance = np.outer(scales, scales) * (0.7 * np.eye(resolution.dim) + 0.3)
    prior = replace(Prior.initial(resolution), covariance=DenseDiagonal.from_dense(covariance[None]))
    parameters = Parameters(replace(flat, raster=raster, noise_variance=sd**2), prior)
    z = rng.multivariate_normal(np.zeros(resolution.dim), covariance, n)
    images = (parameters.likelihood.warp(z) + sd * rng.normal(size=(n, 8, 8))).astype(np.float32)
    target = posterior(parameters, images)

    def residuals(z):
        return (images - parameters.likelihood.warp(z)).reshape(n, -1).astype(float) / sd

    # A metric may depend on the image, but not on the chain: these come from modes found from z = 0.
    shared = gauss_newton_metric(parameters, images, np.zeros_like(z), per_image=False)
    modes = ascend(target, np.zeros_like(z), metric=shared, n_steps=5)[0]
    metrics = {"shared": shared, "each": gauss_newton_metric(parameters, images, modes, per_image=True)}
    outdated = posterior(Parameters(replace(parameters.likelihood, raster=np.roll(raster, 1, axis=0)), prior), images)
    return Joint(z, target, outdated, covariance, residuals, metrics, modes, seed)


@pytest.fixture(scope="module", params=[curved_model, template_model], ids=["curved", "template"])
def joint(request):
    return request.param(0)


def kernel_named(name, joint):
    """A sampler, its metric and its target. Without a metric, steps are scaled to the stiffest direction."""
    variance = np.linalg.svd(joint.metrics["shared"].root.dense[0], compute_uv=False).min() ** 2
    mean = 0.0 if joint.target.mean is None else joint.target.mean
    sampler = {
        "amala": AMALA(step_size=0.4),
        "amala, a metric each": AMALA(step_size=0.4),
        "amala, w = 1": AMALA(step_size=0.3, regularization=1, anisotropy=1),
        "amala, truncated": AMALA(step_size=0.4, drift_threshold=1, anisotropy=1),
        "amala-published": AMALA.published(step_size=0.3 * variance, regularization=1, drift_threshold=2),
        "mala": MALA(step_size=0.5 * variance),
        "adaptive-mala": AdaptiveMALA(step_size=0.5 * variance / np.diag(joint.covariance).max()),
        "gibbs": HybridGibbs(),
        "gibbs, given a prior": HybridGibbs(prior_mean=mean, prior_covariance=joint.covariance),
        "gibbs, with no prior": HybridGibbs(),
    }[name]
    target = joint.target.__call__ if name.startswith("gibbs,") else joint.target
    return sampler, joint.metrics["each" if "each" in name else "shared"], target


KERNELS = ["amala", "amala, a metric each", "amala, truncated", "amala-published", "mala", "adaptive-mala"]
KERNELS += ["amala, w = 1", "gibbs", "gibbs, given a prior", "gibbs, with no prior"]


def run(name, joint):
    sampler, metric, target = kernel_named(name, joint)
    chains = joint.start()
    sampler.advance(target, chains, n_steps=2 if "gibbs" in name else 15, metric=metric, tuning=0)
    return chains.position


@pytest.mark.parametrize("name", KERNELS)
def test_the_posterior_is_invariant(name, joint):
    z = run(name, joint)
    assert joint.p_value(z) > FALSE_ALARM
    assert joint.movement(z) > LEAST_MOVEMENT


def test_a_frozen_chain_fails_on_movement_alone(joint):
    chains = joint.start()
    MALA(step_size=1e4).advance(joint.target, chains, n_steps=3, metric=None, tuning=0)
    assert joint.p_value(chains.position) > FALSE_ALARM
    assert joint.movement(chains.position) < LEAST_MOVEMENT


def break_kernel(monkeypatch, **replacements):
    monkeypatch.setattr("amala.samplers.langevin.langevin", SimpleNamespace(**vars(langevin) | replacements))


@pytest.mark.parametrize("name", ["amala", "amala-published", "mala", "adaptive-mala"])
def test_no_reverse_density_is_caught(name, joint, monkeypatch):
    def symmetric(step, log_forward, gradient, step_size, shape, out, n_threads):
        out[:] = 0

    break_kernel(monkeypatch, hastings_correction=symmetric)
    assert joint.p_value(run(name, joint)) < CAUGHT


def test_no_log_determinant_is_caught(joint, monkeypatch):
    def half_log_determinant(gradient, shape):
        threshold, epsilon, weight = shape
        return 0.5 * np.log(epsilon + weight * np.minimum(np.square(gradient).sum(axis=1), threshold**2))

    def propose(streams, gradient, step_size, shape, step, log_forward, n_threads):
        langevin.propose(streams, gradient, step_size, shape, step, log_forward, n_threads)
        log_forward += half_log_determinant(gradient, shape)

    def correct(step, log_forward, gradient, step_size, shape, out, n_threads):
        langevin.hastings_correction(step, log_forward, gradient, step_size, shape, out, n_threads)
        out += half_log_determinant(gradient, shape)

    break_kernel(monkeypatch, propose=propose, hastings_correction=correct)
    assert joint.p_value(run("amala, w = 1", joint)) < CAUGHT


def run_between_m_steps(name, joint, *, stale):
    """One step an iteration. If `stale`, each starts from the gradient under the parameters before."""
    sampler, metric, target = kernel_named(name, joint)
    chains = joint.start()

    def remembering(z):
        values, gradient = target(z)
        return values, joint.outdated(z)[1] if stale and z is chains.position else gradient

    for _ in range(5):
        sampler.advance(remembering, chains, n_steps=1, metric=metric, tuning=0)
    return chains.position


@pytest.mark.parametrize("name", ["amala", "mala"])
def test_a_gradient_left_stale_by_the_m_step_is_caught(name, joint):
    assert joint.p_value(run_between_m_steps(name, joint, stale=False)) > FALSE_ALARM
    assert joint.p_value(run_between_m_steps(name, joint, stale=True)) < CAUGHT


def test_gibbs_that_counts_the_prior_twice_is_caught(joint):
    target = replace(joint.target, likelihood=lambda z, _: joint.target(z))
    chains = joint.start()
    HybridGibbs().advance(target, chains, n_steps=3, metric=None, tuning=0)
    assert joint.p_value(chains.position) < CAUGHT
