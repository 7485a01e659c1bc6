"""The likelihood of each subject's rows, given that subject's parameters."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from amala.models.mixed_effects.curve import Curve
from amala.models.mixed_effects.noise import slope_of, variance_of, weight_of
from amala.models.mixed_effects.table import Predictors, Table, take

# Of a parameter's unit. Long enough to survive a function in single precision, or an ODE solver's error.
_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class CurveLikelihood:
    """y = f + an error whose variance `noise` gives, as a function of u = (phi - origin) / unit.

    u is (copies, n_subjects, n_parameters): several draws of every subject cost one call of the function.
    What belongs to rows has shape (copies, n_rows).
    """

    curve: Curve
    table: Table
    origin: np.ndarray
    unit: np.ndarray
    _tiled: dict[int, Predictors] = field(default_factory=dict)

    def natural(self, u: np.ndarray) -> np.ndarray:
        return self.curve.natural(self.origin + self.unit * u)

    def predict(self, u: np.ndarray) -> np.ndarray:
        copies = len(u)
        if copies not in self._tiled:
            self._tiled[copies] = take(self.table.x, np.tile(np.arange(len(self.table.y)), copies))
        values = np.repeat(self.natural(u).transpose(2, 0, 1), self.table.counts, axis=2)
        return self.curve(self._tiled[copies], values.reshape(len(values), -1)).reshape(copies, -1)

    def jacobian(self, u: np.ndarray, indices: Iterable[int], prediction: np.ndarray | None = None) -> np.ndarray:
        """(len(indices), copies, n_rows), and zero where a step leaves the function's domain.

        The differences are central, or, given the prediction at u, forward: half the work, and enough to propose.
        """
        steps = _DIFFERENCE * np.eye(u.shape[-1])[list(indices)]
        if prediction is None:
            slopes = np.array([self.predict(u + step) - self.predict(u - step) for step in steps]) / (2 * _DIFFERENCE)
        else:
            slopes = np.array([self.predict(u + step) - prediction for step in steps]) / _DIFFERENCE
        slopes[~np.isfinite(slopes)] = 0
        return slopes

    def log_likelihood(self, prediction: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """(copies, n_subjects), and -inf where the function is not finite."""
        variance = variance_of(prediction, noise)
        log_variance = np.log(2 * np.pi * (variance if noise[1] else noise[0]))
        values = -self.by_subject(np.square(self.table.y - prediction) / variance + log_variance) / 2
        return np.where(np.isfinite(values), values, -np.inf)

    def score(self, prediction: np.ndarray, jacobian: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The gradient in u, (copies, n_subjects, len(jacobian))."""
        return self.by_subject(jacobian * slope_of(self.table.y - prediction, prediction, noise)).transpose(1, 2, 0)

    def information(self, prediction: np.ndarray, jacobian: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Fisher's information on u, (copies, n_subjects, len(jacobian), len(jacobian))."""
        weighted = jacobian * weight_of(prediction, noise)
        return np.array([self.by_subject(jacobian * row) for row in weighted]).transpose(2, 3, 0, 1)

    def by_subject(self, terms: np.ndarray) -> np.ndarray:
        counts = self.table.counts
        return np.add.reduceat(terms, np.cumsum(counts) - counts, axis=-1)
