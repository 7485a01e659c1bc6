"""The marginal likelihood of each subject, by importance sampling."""

from dataclasses import dataclass
from math import ceil, lgamma

import numpy as np

from amala.models.mixed_effects.model import MixedModel, posterior_precision
from amala.saem.latent_chains import Named

_N_DRAWS = 4000
_ROWS_PER_CALL = 30_000
_FREEDOM = 6
# Drawing this share from the prior bounds the weights, whatever the shape of the posterior.
_PRIOR_SHARE = 0.1


@dataclass(frozen=True)
class Marginal:
    log_likelihood: float
    error: float  # its Monte Carlo standard error
    undefined: np.ndarray  # for each subject, the share of draws about the mode where the function fails


def integrate(model: MixedModel, parameters: Named, modes: np.ndarray, seed: int) -> Marginal:
    """Draw from a mixture of the prior and a Student distribution about each subject's mode."""
    random, dim = np.random.default_rng(seed), modes.shape[1]
    root = np.linalg.cholesky(posterior_precision(parameters))
    inverse_root = np.linalg.inv(root)
    prior_root = np.linalg.cholesky(parameters["spread"])
    prior_constant = -np.log(np.diag(prior_root)).sum() - dim / 2 * np.log(2 * np.pi)
    student_constant = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1) + (
        lgamma((_FREEDOM + dim) / 2) - lgamma(_FREEDOM / 2) - dim / 2 * np.log(_FREEDOM * np.pi)
    )
    copies = min(ceil(_ROWS_PER_CALL / len(model.likelihood.table.y)), _N_DRAWS)
    n_calls = ceil(_N_DRAWS / copies)
    shape = (len(modes), copies)
    log_sums, undefined = np.full((2, len(modes)), -np.inf), np.zeros(len(modes))
    for _ in range(n_calls):
        noise = random.standard_normal((*shape, dim))
        stretch = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (*shape, 1)))
        from_prior = random.random(shape) < _PRIOR_SHARE
        center = -parameters["offset"][:, None]
        near = modes[:, None] + (stretch * noise) @ inverse_root
        z = np.where(from_prior[..., None], center + noise @ prior_root.T, near)

        distance = np.square((z - modes[:, None]) @ root).sum(axis=2)
        student = student_constant[:, None] - (_FREEDOM + dim) / 2 * np.log1p(distance / _FREEDOM)
        prior = prior_constant - np.square((z - center) @ np.linalg.inv(prior_root).T).sum(axis=2) / 2
        proposal = np.logaddexp(np.log1p(-_PRIOR_SHARE) + student, np.log(_PRIOR_SHARE) + prior)
        log_weights = model.log_joint(z.transpose(1, 0, 2), parameters).T + prior_constant - proposal

        peak = np.maximum(log_weights.max(axis=1), -1e300)
        weights = np.exp(log_weights - peak[:, None])
        sums = [power * peak + np.log((weights**power).sum(axis=1)) for power in (1, 2)]
        log_sums = np.logaddexp(log_sums, sums)
        undefined += (np.isinf(log_weights) & ~from_prior).sum(axis=1)
    n_draws = n_calls * copies
    variance = np.sum(np.exp(log_sums[1] - 2 * log_sums[0]) - 1 / n_draws)
    return Marginal(
        float(np.sum(log_sums[0] - np.log(n_draws))),
        float(np.sqrt(max(variance, 0))),
        undefined / (n_draws * (1 - _PRIOR_SHARE)),
    )
