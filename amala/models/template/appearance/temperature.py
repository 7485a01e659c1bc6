"""How far to distrust the likelihood, whose white noise real residuals are not.

If the noise is larger on edges than elsewhere, or correlated between neighbours or between channels, the gradient of
the log-likelihood varies more than its curvature says, and the posterior is too narrow by their ratio. Each part of
that ratio is 1 for white noise.
"""

from functools import reduce
from operator import iadd

import numpy as np

from amala._arrays import dot
from amala.models.template.appearance.likelihood import Likelihood
from amala.models.template.settings import Settings
from amala.saem.approximation import Statistics


def no_residuals(settings: Settings) -> Statistics:
    forces = {"forces": np.zeros(2 * settings.channels)} if settings.channels else {}
    return {"residuals": np.zeros((*settings.channels, 2 + settings.ndim, 2)), **forces}


def residual_sums(likelihood: Likelihood, images: np.ndarray, z: np.ndarray, n_threads: int = 1) -> Statistics:
    """Each channel's `_ratios`, and the inner products of the forces with which the channels pull."""
    ratios, forces = [], []
    for own, (warped, slopes) in zip(
        likelihood.by_channel(images), likelihood.interpolate(z, True, n_threads), strict=True
    ):
        observed, residuals = np.isfinite(own), np.subtract(own, warped, out=warped)
        np.copyto(residuals, 0, where=~observed)
        if likelihood.channels:
            forces.append((slopes * residuals[:, None]).ravel())
        ratios.append(_ratios(residuals, slopes, observed))
    products = {"forces": np.array([[a @ b for a in forces] for b in forces], dtype=float)} if forces else {}
    return {"residuals": np.reshape(ratios, (*likelihood.channels, -1, 2)), **products}


def temperature_from(likelihood: Likelihood, sums: Statistics) -> tuple[float, np.ndarray | float]:
    """And the channels' cautions: each has its own temperature, and those that say the same count once."""
    settings = likelihood.resolution.settings
    everywhere, on_edges, *correlations = np.transpose(
        sums["residuals"][..., 0] / np.maximum(sums["residuals"][..., 1], 1e-30)
    )
    correlation = np.clip(correlations, 0, 0.95)
    spread = np.prod((1 + correlation) / (1 - correlation), axis=0)
    found = on_edges / np.maximum(everywhere, 1e-30) * spread**settings.temperature_power
    found = np.clip(found, 1, settings.most_temperature)
    if not settings.channels:
        return float(found), 1.0
    is_seen = everywhere > 0
    # Only the common level runs away. Beyond that of the most informative channel, correlation counts in full.
    information = is_seen * sums["residuals"][:, 1, 1] / np.maximum(found * sums["residuals"][:, 0, 0], 1e-30)
    excess = np.maximum(spread / spread[information.argmax()], 1)
    found = np.minimum(found * excess ** (1 - settings.temperature_power), settings.most_temperature)
    mean = float(np.exp(np.log(found).sum() / max(is_seen.sum(), 1)))
    cautions = np.where(is_seen, found / mean, 1)
    weights = 1 / (cautions * likelihood.noise_ratios)
    redundancy = weights @ sums["forces"] @ weights / max(weights**2 @ sums["forces"].diagonal(), 1e-30)
    return mean, cautions * max(float(redundancy), 1)


def _ratios(residuals: np.ndarray, slopes: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """(2 + ndim, 2): numerators and denominators.

    They are of the mean squared residual, the same weighted by the template's squared slope, and the
    correlation between neighbours along each axis. `slopes` is used up.
    """
    edges = reduce(iadd, np.square(slopes, out=slopes).swapaxes(0, 1))
    edges *= observed
    weight = edges.sum()
    edges *= residuals
    sums = [(dot(residuals, residuals), np.count_nonzero(observed)), (dot(residuals, edges), weight)]
    for axis in range(1, residuals.ndim):
        # Flat neighbours also pair the end of a row with the next one's start, which dilutes this a little.
        lag = int(np.prod(residuals.shape[axis + 1 :]))
        flat = residuals.reshape(-1)
        sums.append((dot(flat[lag:], flat[:-lag]), sums[0][0]))
    return np.array(sums, dtype=float)
