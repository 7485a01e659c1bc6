"""Metropolis within Gibbs, proposing from the conditional prior."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from amala._errors import InputError
from amala.samplers.base import Observer, Sampler, StepInfo, as_finite_array
from amala.samplers.blocks import BlockMatrix
from amala.samplers.chains import Chains
from amala.samplers.metric import Metric
from amala.samplers.metropolis import Metropolis
from amala.samplers.target import LatentGaussian, Target


@dataclass(frozen=True, kw_only=True, eq=False)
class HybridGibbs(Sampler):
    """Updates one coordinate at a time, proposing from its Gaussian prior given all the others.

    The prior cancels from the Metropolis-Hastings ratio, which leaves the ratio of likelihoods. One step is
    a sweep over every coordinate, so it costs dim evaluations. Nothing is tuned, and no gradient is used.

    Parameters
    ----------
    prior_mean : float or array of shape (dim,)
        The mean that goes with `prior_covariance`.
    prior_covariance : float, array of shape (dim,) or (dim, dim), optional
        One variance, one a coordinate, or a matrix. `amala.sample` needs it, and still takes the whole log
        density, prior included. Leave it out inside a model, which has its own prior.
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
        n_chains, dim = position.shape
        model = self._split(target, dim)
        mean = np.broadcast_to(0.0 if model.mean is None else model.mean, position.shape)
        rule = Metropolis(chains, model.likelihood(position, False)[0])
        proposal = position.copy()
        no_correction, squared_jump = np.zeros((2, n_chains))

        def log_density() -> np.ndarray:
            values = rule.log_density.copy()
            model.add_prior(position, values, None)
            return values

        for _ in range(n_steps):
            noise = chains.normal(dim, n_threads)
            for j in range(dim):
                center, precision = conditional_prior(model.precision, mean, position, j)
                proposal[:, j] = center + noise[:, j] / np.sqrt(precision)
                rule.decide(model.likelihood(proposal, False)[0], no_correction)
                kept = np.where(rule.accepted, proposal[:, j], position[:, j])
                squared_jump += np.square(kept - position[:, j])
                position[:, j] = proposal[:, j] = kept
            if observe is not None:
                observe(position, log_density())
        return StepInfo(rule.acceptance, squared_jump / max(n_steps, 1), rule.n_nonfinite, log_density())

    def _split(self, target: Target, dim: int) -> LatentGaussian:
        """The target as a Gaussian prior times whatever is left."""
        if self.prior_covariance is None:
            if isinstance(target, LatentGaussian):
                return target
            raise InputError("hybrid Gibbs proposes from a Gaussian prior: give HybridGibbs(prior_covariance=...)")
        mean = as_finite_array("prior_mean", self.prior_mean)
        if mean.shape not in ((), (dim,)):
            raise InputError(f"prior_mean must be a number or have shape ({dim},), got {mean.shape}")

        def likelihood(position: np.ndarray, with_gradient: bool) -> tuple[np.ndarray, None]:
            log_prior = np.zeros(len(position))
            model.add_prior(position, log_prior, None)
            return target(position)[0] - log_prior, None

        model = LatentGaussian(likelihood, _invert(self.prior_covariance, dim), mean)
        return model


def conditional_prior(
    precision: BlockMatrix, mean: np.ndarray, position: np.ndarray, j: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and precision of coordinate j given the others: x_j - (P (x - mean))_j / P_jj, and P_jj."""
    n_dense = precision.dense.shape[1]
    if j >= n_dense:
        return mean[:, j], precision.diagonal[:, j - n_dense]
    row = precision.dense[:, j]
    pull = np.einsum("ij,ij->i", row, position[:, :n_dense] - mean[:, :n_dense])
    return position[:, j] - pull / row[:, j], row[:, j]


def _invert(prior_covariance: ArrayLike, dim: int) -> BlockMatrix:
    covariance = as_finite_array("prior_covariance", prior_covariance)
    if covariance.shape in ((), (dim,)):
        if (covariance > 0).all():
            return BlockMatrix.from_diagonal(np.broadcast_to(1 / covariance, (1, dim)))
    elif covariance.shape != (dim, dim):
        raise InputError(
            f"prior_covariance must be a number or have shape ({dim},) or ({dim}, {dim}), got {covariance.shape}"
        )
    elif np.allclose(covariance, covariance.T) and np.linalg.eigvalsh(covariance)[0] > 0:
        precision = np.linalg.inv(covariance)
        return BlockMatrix.from_dense((precision + precision.T)[None] / 2)
    raise InputError("prior_covariance must be symmetric and positive definite")
