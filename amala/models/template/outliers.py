"""Images that the template cannot explain."""

import numpy as np

FEWEST_IMAGES = 5
RATIO = 2.0
DEVIATIONS = 4.0


def are_outliers(misfit: np.ndarray) -> np.ndarray:
    """Whether each mean squared residual is both well above the typical one and far outside their spread."""
    if len(misfit) < FEWEST_IMAGES:
        return np.zeros(len(misfit), dtype=bool)
    excess = np.log(np.maximum(misfit, 1e-6))
    excess -= np.median(excess)
    spread = 1.4826 * np.median(np.abs(excess))
    return np.asarray(excess > max(np.log(RATIO), DEVIATIONS * spread))
