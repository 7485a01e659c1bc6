"""The change of coordinates in which a target is about round."""

from dataclasses import dataclass

import numpy as np

from amala._core import block_algebra
from amala.samplers.dense_diagonal import DenseDiagonal


@dataclass(eq=False)
class Metric:
    """A precision M = LL', held as the lower triangle `root` = inv(L). Whitened coordinates are u = L'z."""

    root: DenseDiagonal

    @classmethod
    def identity(cls, dim: int) -> "Metric":
        return cls(DenseDiagonal.identity(dim))

    @classmethod
    def from_precision(cls, precision: DenseDiagonal, n_threads: int = 1) -> "Metric":
        root = _cholesky(precision, invert=True, n_threads=n_threads)
        return cls(DenseDiagonal(root, precision.diagonal**-0.5))

    @classmethod
    def from_covariance(cls, covariance: DenseDiagonal, n_threads: int = 1) -> "Metric":
        # inv(M) = root' root, which is a Cholesky factorisation with the coordinates in reverse order.
        backwards = DenseDiagonal(covariance.dense[:, ::-1, ::-1], covariance.diagonal)
        factor = _cholesky(backwards, invert=False, n_threads=n_threads)
        return cls(DenseDiagonal(factor[:, ::-1, ::-1].mT, np.sqrt(covariance.diagonal)))

    def whiten(self, gradient: np.ndarray, n_threads: int = 1, *, out: np.ndarray | None = None) -> np.ndarray:
        """Gradients with respect to z, (n, dim), as gradients with respect to u."""
        return self._multiply(gradient, None, out, False, n_threads)

    def unwhiten(self, gradient: np.ndarray) -> np.ndarray:
        from scipy.linalg import solve_triangular

        m = self.root.dense.shape[1]
        smooth = gradient[:, :m].reshape(len(self.root.dense), -1, m).mT
        solved = [
            solve_triangular(*pair, lower=True, check_finite=False).T
            for pair in zip(self.root.dense, smooth, strict=True)
        ]
        return np.hstack([np.concatenate(solved), gradient[:, m:] / self.root.diagonal])

    def color(
        self,
        step: np.ndarray,
        n_threads: int = 1,
        *,
        origin: np.ndarray | None = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """Steps in u, (n, dim), as steps in z, taken from `origin` if there is one."""
        return self._multiply(step, origin, out, True, n_threads)

    def log_determinant(self) -> np.ndarray:
        """log det M, (b,)."""
        pivots = np.diagonal(self.root.dense, axis1=1, axis2=2)
        return -2 * (np.log(pivots).sum(axis=1) + np.log(self.root.diagonal).sum(axis=1))

    def _multiply(
        self,
        x: np.ndarray,
        origin: np.ndarray | None,
        out: np.ndarray | None,
        transpose: bool,
        n_threads: int,
    ) -> np.ndarray:
        x = np.ascontiguousarray(x, dtype=np.float64)
        if out is None:
            out = np.empty_like(x)
        block_algebra.multiply(self.root.dense, self.root.diagonal, x, origin, out, transpose, True, n_threads)
        return out


def _cholesky(matrix: DenseDiagonal, *, invert: bool, n_threads: int) -> np.ndarray:
    factors, found = block_algebra.cholesky(matrix.dense, invert, n_threads)
    found &= ((matrix.diagonal > 0) & np.isfinite(matrix.diagonal)).all(axis=1)
    if not found.all():
        raise np.linalg.LinAlgError(f"metric {np.argmin(found)} is not finite and positive definite")
    return factors
