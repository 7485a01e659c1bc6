"""A regression on the mean of z: z_i ~ N(x_i B, Gamma), where the columns of x are uncorrelated with mean 0 and SD 1.

B has a Gaussian prior. Without one it would wander wherever the images are flat, and take the chains along.
"""

from dataclasses import dataclass, replace

import numpy as np

from amala._arrays import Arrays
from amala.models.template.resolution import Resolution
from amala.saem.approximation import Statistics


@dataclass(frozen=True)
class Effects:
    """It owns B, its statistics and its M-step. Each array is (columns of x, dim)."""

    coefficients: np.ndarray  # B
    shrinkage: np.ndarray  # the share of the least-squares estimate that the prior leaves
    previous: np.ndarray  # B as it was for the latest draws

    @classmethod
    def initial(cls, n_columns: int, resolution: Resolution, coarser: "Effects | None") -> "Effects":
        coefficients = np.zeros((n_columns, resolution.dim))
        if coarser is not None:
            coefficients[:, : coarser.coefficients.shape[1]] = coarser.coefficients
        return cls(coefficients, np.zeros_like(coefficients), coefficients)

    @staticmethod
    def statistics(x: np.ndarray, z: np.ndarray, weights: np.ndarray) -> Statistics:
        design = with_intercept(x).T * weights
        return {
            "design_design": design @ with_intercept(x),
            "design_z": design @ z,
            "design_squares": weights @ (z * z),
        }

    def maximize(self, statistics: Statistics, resolution: Resolution, *, burn_in: bool) -> "Effects":
        """The prior is learnt in burn-in, by James and Stein's rule for each column and each octave of frequency."""
        inverse = np.linalg.pinv(statistics["design_design"], 1e-8, hermitian=True)
        estimate, shrinkage = inverse @ statistics["design_z"], self.shrinkage
        if burn_in:
            freedom = max(statistics["design_design"][0, 0] - len(inverse), 1)
            scatter = (statistics["design_squares"] - (estimate * statistics["design_z"]).sum(axis=0)) / freedom
            octaves = np.log2(resolution.cycles).astype(int)
            chance, *found = (
                np.bincount(octaves, x / resolution.prior_variance) for x in (scatter, *estimate[1:] ** 2)
            )
            ratios = np.outer(inverse.diagonal()[1:], chance) / np.maximum(found, 1e-300)
            shrinkage = np.clip(1 - ratios, 0, 1)[:, octaves]
        return replace(self, coefficients=shrinkage * estimate[1:], shrinkage=shrinkage, previous=self.coefficients)

    def to_arrays(self) -> Arrays:
        return dict(vars(self))


def with_intercept(x: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(x)), x])
