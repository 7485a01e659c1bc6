"""What SAEM asks of a user's model."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

Named = Mapping[str, Any]


@runtime_checkable
class LatentModel(Protocol):
    """A model with its data, whose complete likelihood is in a curved exponential family.

    The latent variables are an array `z` of shape (n, dim). Its rows are independent given the data, and each
    has a Markov chain of its own. Parameters and statistics are dicts of numbers or arrays. No method may
    change its arguments. A class needs the four methods, and need not inherit from this one.

    Two more are used if they exist:

    curvature(z, parameters) -> array of shape (dim, dim) or (n, dim, dim)
        A positive definite approximation to minus the Hessian of `log_density`, for the sampler's metric.
        Without it, one metric for all rows is learnt during burn-in.
    prior(parameters) -> (mean, covariance)
        The Gaussian prior of a row, from which hybrid Gibbs proposes: (dim,) or (n, dim), and (dim, dim).
        Without it, hybrid Gibbs takes random-walk steps.
    """

    def start(self) -> tuple[Named, ArrayLike]:
        """The first parameters and the first z."""

    def log_density(self, z: np.ndarray, parameters: Named) -> tuple[ArrayLike, ArrayLike]:
        """log p(data, z) of each row, (n,), up to terms free of z, and its gradient in z, (n, dim)."""

    def statistics(self, z: np.ndarray, parameters: Named) -> Named:
        """The sufficient statistics S(z), summed or averaged over the rows."""

    def maximize(self, statistics: Named, parameters: Named) -> Named:
        """The parameters that maximise the complete likelihood, given averaged statistics."""
