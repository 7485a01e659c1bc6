from types import SimpleNamespace

import numpy as np
import pytest

from amala.samplers.dense_diagonal import DenseDiagonal


@pytest.fixture(scope="session")
def random_blocks():
    """Positive definite block matrices, and the same as full arrays."""

    def make(n_matrices, n_dense, dim, seed=0):
        rng = np.random.default_rng(seed)
        factors = rng.normal(size=(n_matrices, n_dense, n_dense))
        dense = factors @ factors.mT / max(n_dense, 1) + 0.5 * np.eye(n_dense)
        diagonal = rng.uniform(0.5, 2, (n_matrices, dim - n_dense))
        full = np.zeros((n_matrices, dim, dim))
        full[:, :n_dense, :n_dense] = dense
        rest = np.arange(n_dense, dim)
        full[:, rest, rest] = diagonal
        return DenseDiagonal(dense, diagonal), full

    return make


@pytest.fixture(scope="session")
def gaussian():
    """A normal law with the given SDs along random axes, or along the coordinates. `f` takes batches too."""

    def make(scales, *, mean=0.0, rotated=True):
        dim = len(scales)
        axes = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0] if rotated else np.eye(dim)
        whitening = axes / scales

        def f(x):
            white = (x - mean) @ whitening
            return -0.5 * np.square(white).sum(axis=-1), -white @ whitening.T

        return SimpleNamespace(f=f, whiten=lambda x: (x - mean) @ whitening)

    return make
