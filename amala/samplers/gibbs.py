"""Metropolis within Gibbs, proposing from the conditional prior."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from amala._checks import as_finite_array
from amala._core import block_algebra, langevin
from amala._errors import InputError
from amala.samplers.base import Observer, Sampler, StepInfo
from amala.samplers.chains import Chains
from amala.samplers.dense_diagonal import DenseDiagonal
from amala.samplers.metric import Metric
from amala.samplers.metropolis import Metropolis
from amala.samplers.target import LatentGaussian, Target

_WALK_ACCEPTANCE = 0.44  # the best for a random walk in one dimension


@dataclass(frozen=True, kw_only=True, eq=False)
class HybridGibbs(Sampler):
    """Updates one coordinate at a time, proposing from its Gaussian prior given all the others.

    The prior cancels from the Metropolis-Hastings ratio, which leaves the ratio of likelihoods. One step is
    a sweep over every coordinate, so it costs dim evaluations. No gradient is used.

    A model brings its own prior. For `amala.sample`, name it here; `f` is still the whole log density, prior
    included. With no prior at all, each coordinate takes a random walk whose scale is tuned in warm-up.

    Parameters
    ----------
    prior_mean : float or array of shape (dim,)
        The mean that goes with `prior_covariance`.
    prior_covariance : float, array of shape (dim,) or (dim, dim), optional
        One variance, one a coordinate, or a matrix.
    """

    prior_mean: ArrayLike = 0.0
    prior_covariance: ArrayLike | None = None

    def advance(
        self,
        target: Target,
        chains: Chains,
        *,
        n_steps: int,
        metric: Metric | None,
        tuning: float,
        n_threads: int = 1,
        observe: Observer | None = None,
    ) -> StepInfo:
        position = chains.position
        if self.prior_covariance is not None:
            target = _split(target, self.prior_mean, self.prior_covariance, position.shape[1])
        kernel = _FromPrior(target, chains) if isinstance(target, LatentGaussian) else _Walk(target, chains)
        rule = Metropolis(chains, kernel.score(position))
        squared_jump = np.zeros(len(position))
        for _ in range(n_steps):
            before = position.copy()
            probability = _sweep(kernel, rule, position, chains.normal(position.shape[1], n_threads))
            squared_jump += np.square(position - before).sum(axis=1)
            if tuning > 0 and isinstance(kernel, _Walk):
                kernel.tune(probability, tuning)
            if observe is not None:
                observe(position, kernel.log_density(position, rule.log_density))
        log_density = kernel.log_density(position, rule.log_density)
        return StepInfo(rule.acceptance, squared_jump / max(n_steps, 1), rule.n_nonfinite, log_density)


class _FromPrior:
    """Proposals from the conditional prior, scored by the likelihood alone."""

    def __init__(self, model: LatentGaussian, chains: Chains) -> None:
        self._model = model
        self._mean = None
        if model.mean is not None:
            self._mean = np.ascontiguousarray(np.broadcast_to(model.mean, chains.position.shape), np.float64)

    def propose(self, proposal: np.ndarray, noise: np.ndarray, j: int) -> None:
        precision = self._model.precision
        block_algebra.draw_conditional(precision.dense, precision.diagonal, self._mean, noise, j, proposal)

    def score(self, position: np.ndarray) -> np.ndarray:
        return self._model.likelihood(position, False)[0]

    def log_density(self, position: np.ndarray, score: np.ndarray) -> np.ndarray:
        values = score.copy()
        self._model.add_prior(position, values, None)
        return values


class _Walk:
    """Symmetric proposals with a scale for each chain and coordinate, scored by the whole density."""

    def __init__(self, target: Target, chains: Chains) -> None:
        self._target = target
        self._scale = chains.memory.setdefault("walk_scale", np.ones_like(chains.position))
        self._streak = chains.memory.setdefault("walk_streak", np.zeros_like(chains.position))

    def propose(self, proposal: np.ndarray, noise: np.ndarray, j: int) -> None:
        proposal[:, j] += self._scale[:, j] * noise[:, j]

    def score(self, position: np.ndarray) -> np.ndarray:
        return self._target(position)[0]

    def log_density(self, position: np.ndarray, score: np.ndarray) -> np.ndarray:
        return score

    def tune(self, probability: np.ndarray, gain: float) -> None:
        scale, streak = self._scale.ravel(), self._streak.ravel()
        langevin.tune_step_size(scale, streak, probability.ravel(), _WALK_ACCEPTANCE, gain)


def _sweep(kernel: _FromPrior | _Walk, rule: Metropolis, position: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Update each coordinate of `position` in turn, and give the probabilities of acceptance, (n, dim)."""
    proposal, probability = position.copy(), np.empty_like(position)
    no_correction, accepted = np.zeros(len(position)), rule.accepted.view(bool)
    for j, (kept, proposed) in enumerate(zip(position.T, proposal.T, strict=True)):
        kernel.propose(proposal, noise, j)
        rule.decide(kernel.score(proposal), no_correction)
        np.copyto(kept, proposed, where=accepted)
        proposed[:] = kept
        probability[:, j] = rule.probability
    return probability


def _split(target: Target, prior_mean: ArrayLike, prior_covariance: ArrayLike, dim: int) -> LatentGaussian:
    """The target as a Gaussian prior times whatever is left."""
    mean = as_finite_array("prior_mean", prior_mean)
    if mean.shape not in ((), (dim,)):
        raise InputError(f"prior_mean must be a number or have shape ({dim},), got {mean.shape}")
    return LatentGaussian.split(target, _invert(prior_covariance, dim), mean)


def _invert(prior_covariance: ArrayLike, dim: int) -> DenseDiagonal:
    covariance = as_finite_array("prior_covariance", prior_covariance)
    if covariance.shape not in ((), (dim,), (dim, dim)):
        raise InputError(
            f"prior_covariance must be a number or have shape ({dim},) or ({dim}, {dim}), got {covariance.shape}"
        )
    variance = np.diagonal(covariance) if covariance.ndim == 2 else np.broadcast_to(covariance, dim)
    if (variance > 0).all():
        if covariance.ndim < 2:
            return DenseDiagonal.from_diagonal(1 / variance[None])
        scales = np.sqrt(np.outer(variance, variance))
        correlation = covariance / scales
        if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 1e-14:
            precision = np.linalg.inv(correlation) / scales
            return DenseDiagonal.from_dense((precision + precision.T)[None] / 2)
    raise InputError("prior_covariance must be symmetric and positive definite")
