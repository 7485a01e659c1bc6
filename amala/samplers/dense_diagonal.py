"""Matrices that are dense on their leading coordinates and diagonal on the rest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from amala._core import block_algebra

MAX_DENSE = 1000  # coordinates; a larger block costs more to apply and factor than it gains


@dataclass(eq=False)
class DenseDiagonal:
    """`dense` is (b, m, m) and `diagonal` (b, dim - m), with b = 1 (shared) or one matrix a chain."""

    dense: np.ndarray
    diagonal: np.ndarray

    def __post_init__(self) -> None:
        self.dense = np.ascontiguousarray(self.dense, dtype=np.float64)
        self.diagonal = np.ascontiguousarray(self.diagonal, dtype=np.float64)
        shape = self.dense.shape
        if len(shape) != 3 or shape[1] != shape[2] or self.diagonal.shape[:-1] != shape[:1]:
            raise ValueError(f"expected (b, m, m) and (b, dim - m), got {shape} and {self.diagonal.shape}")

    @classmethod
    def identity(cls, dim: int) -> "DenseDiagonal":
        return cls.from_diagonal(np.ones((1, dim)))

    @classmethod
    def from_diagonal(cls, diagonal: np.ndarray) -> "DenseDiagonal":
        return cls(np.empty((len(diagonal), 0, 0)), diagonal)

    @classmethod
    def from_dense(cls, dense: np.ndarray) -> "DenseDiagonal":
        return cls(dense, np.empty((len(dense), 0)))

    def apply(self, x: np.ndarray, *, transpose: bool = False, n_threads: int = 1) -> np.ndarray:
        """The product with each row of x, (n, dim)."""
        x = np.ascontiguousarray(x, dtype=np.float64)
        out = np.empty_like(x)
        block_algebra.multiply(self.dense, self.diagonal, x, None, out, transpose, False, n_threads)
        return out

    @cached_property
    def inverse(self) -> "DenseDiagonal":
        """Of one positive definite matrix, which must not be changed afterwards."""
        from scipy.linalg.lapack import dpotrf, dpotri

        [dense] = self.dense
        if np.count_nonzero(dense) == len(dense):
            return DenseDiagonal(np.diag(1 / dense.diagonal())[None], 1 / self.diagonal)
        lower = dpotri(dpotrf(dense, lower=True)[0], lower=True)[0]
        return DenseDiagonal((lower + np.tril(lower, -1).T)[None], 1 / self.diagonal)

    def __getstate__(self) -> dict:
        return {"dense": self.dense, "diagonal": self.diagonal}

    def log_determinant(self) -> np.ndarray:
        """log |det| of each matrix, (b,)."""
        return np.linalg.slogdet(self.dense)[1] + np.log(np.abs(self.diagonal)).sum(axis=1)
