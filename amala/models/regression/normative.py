"""What is normal for some covariates: a regression at each voxel, and how far a subject lies from it."""

from dataclasses import dataclass

import numpy as np

from amala._arrays import Arrays

_LEAST_SD = 1e-3
_T_VALUES = np.sinh(np.linspace(-6, 6, 241))


@dataclass(frozen=True, eq=False)
class NormativeModel:
    """A subject's row of the design begins with a 1."""

    coefficients: np.ndarray  # (columns, *shape)
    sd: np.ndarray  # of the residuals
    inverse: np.ndarray  # of X'X
    freedom: np.ndarray

    @staticmethod
    def sums(row: np.ndarray, values: np.ndarray) -> Arrays:
        """Of one subject."""
        return {
            "design": np.outer(row, row),
            "products": np.multiply.outer(row, values),
            "squares": np.square(values, dtype=float),
        }

    @classmethod
    def from_sums(cls, sums: Arrays) -> "NormativeModel":
        inverse = np.linalg.pinv(sums["design"], 1e-8, hermitian=True)
        coefficients, freedom = np.tensordot(inverse, sums["products"], 1), sums["design"][0, 0] - len(inverse)
        variance = (sums["squares"] - (coefficients * sums["products"]).sum(axis=0)) / max(freedom, 1)
        sd = np.sqrt(np.maximum(variance, _LEAST_SD**2))
        return cls(coefficients.astype(np.float16), sd.astype(np.float16), inverse, np.asarray(freedom))

    def scores(self, row: np.ndarray, values: np.ndarray, *, is_member: bool = False) -> np.ndarray:
        """Standard normal for a subject like the others, however few they were. A member is first left out."""
        from scipy.special import ndtri, stdtr

        leverage, freedom = float(row @ self.inverse @ row), float(self.freedom) - is_member
        if freedom < 1 or (is_member and leverage > 1 - 1e-6):
            return np.full(values.shape, np.nan, np.float32)
        expected = np.tensordot(row.astype(np.float32), self.coefficients.astype(np.float32), 1)
        t = (values - expected) / self.sd.astype(np.float32) / np.sqrt(1 - leverage if is_member else 1 + leverage)
        if is_member:
            t *= np.sqrt(freedom / np.maximum(freedom + 1 - t * t, 1e-3))
        normal = -np.sign(_T_VALUES) * ndtri(np.maximum(stdtr(freedom, -np.abs(_T_VALUES)), 1e-300))
        return np.asarray(np.interp(t, _T_VALUES, normal), np.float32)
