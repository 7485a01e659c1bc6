"""How far to distrust the likelihood, whose white noise real residuals are not.

If the noise is larger on edges than elsewhere, or correlated between neighbours, the gradient of the
log-likelihood varies more than its curvature says, and the posterior is too narrow by their ratio. Both parts
of that ratio are 1 for white noise.
"""

import numpy as np

from amala.models.template.appearance.likelihood import Likelihood
from amala.models.template.settings import Settings


def residual_sums(likelihood: Likelihood, images: np.ndarray, z: np.ndarray, n_threads: int = 1) -> np.ndarray:
    """(2 + ndim, 2): numerators and denominators.

    They are of the mean squared residual, the same weighted by the template's squared slope, and the
    correlation between neighbours along each axis.
    """
    warped, slopes = likelihood.interpolate(z, True, n_threads)
    observed = np.isfinite(images)
    residuals = np.where(observed, images - warped, 0)
    squares, edges = residuals * residuals, np.einsum("na...,na...->n...", slopes, slopes) * observed
    sums = [(squares.sum(), np.count_nonzero(observed)), (np.vdot(squares, edges), edges.sum())]
    for axis in range(1, residuals.ndim):
        # Flat neighbours also pair the end of a row with the next one's start, which dilutes this a little.
        lag = int(np.prod(residuals.shape[axis + 1 :]))
        flat = residuals.reshape(-1)
        sums.append((np.dot(flat[lag:], flat[:-lag]), sums[0][0]))
    return np.array(sums, dtype=float)


def temperature_from(sums: np.ndarray, settings: Settings) -> float:
    everywhere, on_edges, *correlations = sums[:, 0] / np.maximum(sums[:, 1], 1e-30)
    correlation = np.clip(correlations, 0, 0.95)
    spread = np.prod((1 + correlation) / (1 - correlation))
    found = on_edges / max(everywhere, 1e-30) * spread**settings.temperature_power
    return float(np.clip(found, 1, settings.most_temperature))
