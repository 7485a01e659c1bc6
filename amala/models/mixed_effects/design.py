"""The typical parameters of each subject, as a linear function of the population's coefficients."""

import numpy as np

from amala._errors import InputError
from amala.models.mixed_effects.likelihood import CurveLikelihood


class Design:
    """`matrix @ mean` is each subject's typical u. `mean` holds the free parameters, then the covariates' slopes.

    Covariates are centred and scaled, so that the fit does not depend on their units.
    """

    def __init__(self, likelihood: CurveLikelihood) -> None:
        curve, values = likelihood.curve, likelihood.table.covariates
        self._likelihood, free = likelihood, curve.free
        size, n_slopes = len(curve.names), len(curve.covariates)
        self.matrix = np.zeros((len(values), size, len(free) + n_slopes))
        self.matrix[:, free, range(len(free))] = 1
        self._to_phi = np.zeros((size + n_slopes, len(free) + n_slopes))
        self._to_phi[free, range(len(free))] = likelihood.unit[free]
        for k, ((j, name), column) in enumerate(zip(curve.covariates, values.T, strict=True)):
            if np.ptp(column) == 0:
                raise InputError(
                    f"the covariate {name!r} is the same for every subject, so no data determine its effect"
                )
            center = 0.0 if j in curve.fixed else column.mean()  # what is held is the value at zero
            scale = np.sqrt(np.mean(np.square(column - center)))
            self.matrix[:, j, len(free) + k] = (column - center) / scale
            self._to_phi[[j, size + k], len(free) + k] = np.array([-center, 1]) * likelihood.unit[j] / scale

    def population(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """phi where every covariate is zero, and the covariates' coefficients in phi."""
        shift, slopes = np.split(self._to_phi @ mean, [len(self._likelihood.origin)])
        return self._likelihood.origin + shift, slopes
