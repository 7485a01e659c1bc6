"""What a sampler is asked to draw from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from amala._core import block_algebra
from amala.samplers.dense_diagonal import DenseDiagonal

# position (n, dim) -> log density (n,) and gradient (n, dim). The position's memory is reused afterwards.
Target = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# (position, with_gradient) -> log-likelihood, and a gradient that the caller may overwrite, or None.
LogLikelihood = Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray | None]]


@dataclass(eq=False)
class LatentGaussian:
    """A likelihood times the prior N(mean, inv(precision)), without the prior's normalising constant."""

    likelihood: LogLikelihood
    precision: DenseDiagonal
    mean: np.ndarray | None = None
    n_threads: int = 1

    @classmethod
    def split(cls, target: Target, precision: DenseDiagonal, mean: np.ndarray) -> "LatentGaussian":
        """The same density as `target`, written as this prior times whatever is left."""

        def likelihood(position: np.ndarray, with_gradient: bool) -> tuple[np.ndarray, np.ndarray | None]:
            values, gradient = target(position)
            log_prior, pull = np.zeros(len(position)), np.zeros(position.shape) if with_gradient else None
            whole.add_prior(position, log_prior, pull)
            return values - log_prior, None if pull is None else gradient - pull

        whole = cls(likelihood, precision, mean)
        return whole

    def __call__(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradient = self.likelihood(position, True)
        log_density = np.array(values, dtype=np.float64)
        gradient = np.ascontiguousarray(gradient, dtype=np.float64)
        self.add_prior(position, log_density, gradient)
        return log_density, gradient

    def add_prior(self, position: np.ndarray, log_density: np.ndarray, gradient: np.ndarray | None) -> None:
        """Add the prior's terms in place."""
        centered = np.ascontiguousarray(position if self.mean is None else position - self.mean, np.float64)
        block_algebra.add_gaussian(
            self.precision.dense, self.precision.diagonal, centered, log_density, gradient, self.n_threads
        )
