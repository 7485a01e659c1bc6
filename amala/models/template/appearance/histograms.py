"""The distribution of an image's grey levels where another has edges, which is where a match is decided."""

import numpy as np

MOST_SAMPLES = 1 << 14  # voxels
_PROFILE, _MATCHED = (np.arange(20) + 0.5) / 20, np.linspace(0.002, 0.998, 64)


def edge_samples(image: np.ndarray, warped: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At observed voxels: the grey levels of both, and the second one's squared slopes, which add up to 1."""
    chosen = np.arange(image.size)
    if image.size > MOST_SAMPLES:  # multiples of the golden ratio spread evenly, and follow no row
        chosen = np.sort(np.arange(MOST_SAMPLES) * (np.sqrt(5) - 1) / 2 % 1 * image.size).astype(np.intp)
    y, x = image.ravel(), warped.ravel()
    chosen = chosen[np.isfinite(y[chosen])]
    if not len(chosen):
        return np.zeros(1), np.zeros(1), np.ones(1)
    weights = np.full(len(chosen), 1e-12)
    for axis, size in enumerate(image.shape):
        stride = int(np.prod(image.shape[axis + 1 :]))
        place = chosen // stride % size
        weights += np.square(x[chosen + stride * (place < size - 1)] - x[chosen - stride * (place > 0)])
    return y[chosen].astype(float), x[chosen].astype(float), weights / weights.sum()


def bend(image: np.ndarray, warped: np.ndarray) -> float:
    """By how many SDs their quantiles differ, beyond what a rising line explains."""
    *values, weights = edge_samples(image, warped)
    found = np.array([_quantiles(own, weights, _PROFILE) for own in values])
    found /= np.maximum(found.std(axis=1, keepdims=True), 1e-12)
    return float(np.std(found[0] - found[1]))


def equalized(image: np.ndarray, warped: np.ndarray) -> np.ndarray:
    """With the other's distribution. Soft tissue in a CT scan then has as much contrast as bone."""
    *values, weights = edge_samples(image, warped)
    own, other = (_quantiles(x, np.sqrt(weights) / np.sqrt(weights).sum(), _MATCHED) for x in values)
    return np.asarray(np.interp(image, own, other), np.float32)


def _quantiles(values: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    return np.asarray(np.interp(shares, np.cumsum(weights[order]), values[order]))
