"""Images that the deformed template explains far worse than the rest, by more than their noise."""

from dataclasses import dataclass

import numpy as np

from amala.models.defaults import (
    FEWEST_FOR_OUTLIERS,
    LEAST_MISMATCH,
    NOISE_CORRELATION,
    NOISE_FLOOR,
    OUTLIER_DEVIATIONS,
    OUTLIER_RATIO,
)
from amala.models.template.appearance.likelihood import Likelihood


def mismatches(likelihood: Likelihood, images: np.ndarray, z: np.ndarray, n_threads: int = 1) -> np.ndarray:
    """(n, 2): each residual's sum of squares, and the part of it that near voxels share, which is not noise.

    Both are over the template's squared differences where the image is observed, so plain background does not count.
    """
    found, axes, ndim = np.empty((len(z), 2)), tuple(range(1, images.ndim)), likelihood.resolution.settings.ndim

    def measure(batch: slice) -> None:
        warped = likelihood.warp(z[batch])
        residuals = images[batch] - warped
        if likelihood.channels:  # a noisy channel must not drown the others
            weights = np.float32(likelihood.noise_ratios).reshape(-1, *[1] * ndim) ** -0.5
            residuals, warped = weights * residuals, weights * warped
        observed = np.isfinite(residuals)
        residuals[~observed] = 0
        sums = np.zeros((4, len(warped)))
        for axis in axes[-ndim:]:
            here, *lagged = ((*[slice(None)] * axis, part) for part in (slice(-2), slice(1, -1), slice(2, None)))
            steps = warped[here] - warped[lagged[1]]
            steps *= observed[here]
            pairs = [(residuals[here], residuals[there]) for there in (here, *lagged)] + [(steps, steps)]
            sums += [np.vecdot(a, b).sum(axis=axes[:-1], dtype=float) for a, b in pairs]
        squares, adjacent, apart, slopes = sums
        shared = np.maximum(apart, adjacent - NOISE_CORRELATION * squares).clip(0)
        found[batch] = np.transpose([squares, shared] / np.maximum(slopes, 1e-12))

    likelihood.resolution.for_batches(measure, len(z), n_threads)
    return found


@dataclass(frozen=True)
class UsualMismatch:
    """Of a population. With too few images to have a usual one, nothing exceeds it."""

    floor: float = np.inf  # a share of the usual noise, under which differences in structure are chance
    median: float = np.inf
    spread: float = 0.0  # the robust SD of the logarithms

    @classmethod
    def of(cls, found: np.ndarray) -> "UsualMismatch":
        if len(found) < FEWEST_FOR_OUTLIERS:
            return cls()
        floor = NOISE_FLOOR * float(np.median(found[:, 0])) + LEAST_MISMATCH
        logs = np.log(found[:, 1] + floor)
        return cls(floor, float(np.exp(np.median(logs))), robust_sd(logs))

    def is_exceeded_by(
        self,
        found: np.ndarray,
        allowance: float = 1.0,
        least: float = OUTLIER_RATIO,
        deviations: float = OUTLIER_DEVIATIONS,
    ) -> np.ndarray:
        """Whether each is both well above the usual one and far outside the spread."""
        ratio = allowance * max(least, np.exp(deviations * self.spread))
        return np.asarray(found[:, 1] + self.floor > ratio * self.median)


def robust_sd(values: np.ndarray) -> float:
    return float(1.4826 * np.median(np.abs(values - np.median(values)))) if len(values) else 0.0
