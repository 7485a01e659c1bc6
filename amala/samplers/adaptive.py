"""MALA whose proposal follows the covariance of the chain's own past."""

from dataclasses import dataclass

import numpy as np

from amala._checks import check_positive
from amala._errors import InputError
from amala.samplers.base import Observer, StepInfo
from amala.samplers.chains import Chains
from amala.samplers.dense_diagonal import MAX_DENSE, DenseDiagonal
from amala.samplers.langevin import Langevin
from amala.samplers.metric import Metric
from amala.samplers.target import LatentGaussian, Target

# The moments are projected onto a ball, as the proof of ergodicity asks. It is too wide to matter otherwise.
_RADIUS = 1e15
# The covariances, and the copies alive while they are factored.
_MATRICES_PER_CHAIN = 5


@dataclass(frozen=True, kw_only=True)
class AdaptiveMALA(Langevin):
    """The adaptive MALA of Atchadé (2006): proposal ~ N(x + delta C D, 2 delta C).

    C is a running estimate of each chain's covariance, plus `regularization` times the identity. It starts
    from the identity, or inside a model from the prior's conditional variances. It is dense on the first
    m = min(dim, 1000) coordinates and diagonal on the rest, so it takes O(m^2) memory a chain and O(m^3) time
    to factor, every few steps. D is the gradient, cut where sqrt(D' C D) exceeds `drift_threshold`.

    Parameters
    ----------
    step_size : float, optional
        A fixed delta. By default each chain tunes its own.
    target_acceptance : float
        The acceptance rate that tuning aims at.
    drift_threshold : float, optional
        By default 1000 or 10 sqrt(dim), whichever is larger.
    regularization : float
        The smallest variance that C can have.
    """

    regularization: float = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("regularization", self.regularization)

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
        """The proposal keeps one covariance for the whole call, and learns from its draws afterwards."""
        if "covariance" not in chains.memory:
            _start_moments(chains, target)
        visited = []

        def record(position: np.ndarray, log_density: np.ndarray) -> None:
            if tuning > 0:
                visited.append(position.copy())
            if observe is not None:
                observe(position, log_density)

        info = super().advance(
            target, chains, n_steps=n_steps, metric=None, tuning=tuning, n_threads=n_threads, observe=record
        )
        if visited:
            _update_moments(chains.memory, np.stack(visited, axis=1), tuning)
        return info

    def _choose_metric(self, chains: Chains, offered: Metric | None, n_threads: int) -> Metric:
        dense, diagonal = chains.memory["covariance"], chains.memory["variance"]
        covariance = DenseDiagonal(dense + self.regularization * np.eye(dense.shape[1]), diagonal + self.regularization)
        return Metric.from_covariance(covariance, n_threads)


def _start_moments(chains: Chains, target: Target) -> None:
    import psutil

    n_chains, dim = chains.position.shape
    m = min(dim, MAX_DENSE)
    needed, available = _MATRICES_PER_CHAIN * 8 * n_chains * m**2, psutil.virtual_memory().available
    if needed > available:
        raise InputError(
            f"adaptive MALA needs {needed / 1e9:,.1f} GB for {n_chains} covariances of dimension {m:,}, "
            f"and {available / 1e9:.1f} GB are free; use the default sampler, or fewer coordinates"
        )
    variance = np.ones((n_chains, dim))
    if isinstance(target, LatentGaussian):
        prior = target.precision
        variance /= np.hstack([np.diagonal(prior.dense, axis1=1, axis2=2), prior.diagonal])
    chains.memory["mean"] = chains.position.copy()
    chains.memory["covariance"] = variance[:, :m, None] * np.eye(m)
    chains.memory["variance"] = variance[:, m:].copy()
    chains.memory["n_visited"] = np.zeros(n_chains)


def _update_moments(memory: dict[str, np.ndarray], visited: np.ndarray, tuning: float) -> None:
    """For each draw x of `visited`, (n, steps, dim): C += gain ((x - m)(x - m)' - C), m += gain (x - m)."""
    n_steps, m = visited.shape[1], memory["covariance"].shape[1]
    mean = memory["mean"]
    # The offset keeps the first few draws, which span little, from wiping out the starting covariance.
    gains = tuning * 10 / (memory["n_visited"][:, None] + np.arange(n_steps) + 20 * m + 100)
    memory["n_visited"] += n_steps
    for step in range(n_steps):
        visited[:, step] -= mean
        mean += gains[:, step, None] * visited[:, step]
    # The recursion for C, unrolled into one product: each draw fades by the gains that come after it.
    kept = np.cumprod(1 - gains, axis=1)
    visited *= np.sqrt(gains * kept[:, -1:] / kept)[:, :, None]
    leading, rest = visited[:, :, :m], visited[:, :, m:]
    memory["covariance"] *= kept[:, -1, None, None]
    memory["covariance"] += leading.mT @ leading
    memory["variance"] = kept[:, -1:] * memory["variance"] + np.square(rest).sum(axis=1)
    for name in ("mean", "covariance", "variance"):
        rows = memory[name].reshape(len(mean), -1)
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True) / _RADIUS, 1)
