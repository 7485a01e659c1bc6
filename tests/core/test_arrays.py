import numpy as np

from amala._arrays import inner_products


def test_inner_products_are_right_whatever_freed_memory_held():
    """Run on ARM with SME too, where the BLAS's own routine for them is wrong."""
    rows = np.random.default_rng(0).standard_normal((300, 81)).astype(np.float32)
    for _ in range(3):
        np.full((300, 300), np.nan, np.float32)
        np.testing.assert_allclose(inner_products(rows), np.einsum("ik,jk", rows, rows, dtype=float), atol=1e-4)
