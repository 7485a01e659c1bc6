"""Compactness, generalisation and specificity: how good the first k modes are as a model of shape (Davies 2002)."""

from typing import NamedTuple

import numpy as np

FEWEST_SHAPES = 3  # one to leave out, and two for a mode
MOST_MODES = 20
N_SAMPLES = 500


class Curves(NamedTuple):
    """Each has a value for 0, 1, 2 ... modes. Distances are root mean square displacements."""

    compactness: np.ndarray  # the share of the subjects' variance that the modes hold
    generalisation: np.ndarray  # from a subject to the closest shape that the others' modes can make
    specificity: np.ndarray  # from a random shape to the closest subject


def shape_curves(gram: np.ndarray) -> Curves:
    """From the inner products of subjects' shapes."""
    centring = np.eye(len(gram)) - 1 / len(gram)
    values, vectors = np.linalg.eigh(centring @ gram @ centring)
    sizes = np.sqrt(np.maximum(values[::-1], 0))
    shapes, n_modes = vectors[:, ::-1] * sizes, min(len(gram) - 2, MOST_MODES)

    def from_zero(squares: np.ndarray) -> np.ndarray:
        return np.append(0, np.cumsum(squares[:n_modes]))

    errors = []
    for row, shape in enumerate(shapes):
        others = np.delete(shapes, row, axis=0)
        gap, modes = shape - others.mean(axis=0), np.linalg.svd(others - others.mean(axis=0), full_matrices=False)[2]
        errors.append(np.sqrt(np.maximum(gap @ gap - from_zero(np.square(modes @ gap)), 0)))

    samples = np.random.default_rng(0).standard_normal((N_SAMPLES, 1, len(gram))) * sizes / np.sqrt(len(gram) - 1)
    distances = (np.linalg.norm(samples * (np.arange(len(gram)) < k) - shapes, axis=2) for k in range(n_modes + 1))
    nearest = np.array([each.min(axis=1).mean() for each in distances])
    return Curves(from_zero(sizes**2) / max(np.sum(sizes**2), 1e-30), np.mean(errors, axis=0), nearest)
