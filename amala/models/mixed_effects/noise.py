"""The residual error: its variance is a^2 + b^2 f^2, with one or both terms. `noise` is the pair (a^2, b^2)."""

import numpy as np
from scipy.optimize import nnls

TERMS = {"additive": (True, False), "proportional": (False, True), "combined": (True, True)}


def variance_of(prediction: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return noise[0] + noise[1] * np.square(prediction) if noise[1] else np.broadcast_to(noise[0], prediction.shape)


def shares_of(prediction: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The derivatives of the log variance in a^2 and b^2, along a new first axis."""
    return np.array([np.ones_like(prediction), np.square(prediction)]) / variance_of(prediction, noise)


def slope_of(residuals: np.ndarray, prediction: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The derivative of a row's log-likelihood in f."""
    variance = variance_of(prediction, noise)
    if not noise[1]:
        return residuals / variance
    return (residuals + noise[1] * prediction * (np.square(residuals) / variance - 1)) / variance


def weight_of(prediction: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """A row's information on f, through its mean and its variance; 0 where the function fails."""
    variance = variance_of(prediction, noise)
    weight = 1 / variance + 2 * np.square(noise[1] * prediction / variance)
    return np.where(np.isfinite(weight), weight, 0)


def fit_noise(residuals: np.ndarray, prediction: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """A step of Fisher scoring, which regresses the squared residuals on the terms. With one term it is exact."""
    used, fitted = noise > 0, np.zeros(2)
    shares = shares_of(prediction, noise)[used]
    sizes = np.linalg.norm(shares, axis=1)
    squares = np.square(residuals) / variance_of(prediction, noise)
    fitted[used] = nnls(shares.T / sizes, squares)[0] / sizes
    return fitted
