"""How alike two images on one grid are, whatever their noise, shading and grey scale."""

import numpy as np

from amala.imaging.alignment.affine import correlation
from amala.imaging.alignment.pyramid import local_contrast
from amala.imaging.defaults import FINEST_SAMPLES, PREPARATION, THIN
from amala.imaging.smoothing import shrunk


def likeness(image: np.ndarray, other: np.ndarray, spacing: np.ndarray) -> float:
    """The correlation of their local contrasts, where `image` is observed. Both are in working grey levels."""
    lengths = [size * step for size, step in zip(image.shape, spacing, strict=True) if size >= THIN] or spacing
    sample = np.prod(lengths) ** (1 / len(lengths)) / FINEST_SAMPLES
    factors = np.maximum(max(sample, 2 * spacing.min()) / spacing, 1)
    pair = (shrunk(own, factors.tolist()) for own in (image, np.where(np.isnan(image), image, other)))
    sigmas = (PREPARATION.surround * (factors * spacing).min() / (factors * spacing)).tolist()
    return correlation(*(local_contrast(own, sigmas, PREPARATION.faint) for own in pair))
