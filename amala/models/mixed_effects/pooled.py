"""A start for SAEM: one curve through all the rows, and from it a unit for each parameter."""

import numpy as np
from scipy.optimize import least_squares

from amala._errors import InputError
from amala.models.mixed_effects.curve import Curve
from amala.models.mixed_effects.likelihood import CurveLikelihood
from amala.models.mixed_effects.noise import TERMS
from amala.models.mixed_effects.table import Table

# A weak prior keeps a logarithm that the pooled rows barely determine from running off to infinity.
_LOG_PRIOR_SD = 2.0
_MAX_LOG_UNIT = 1.0
_MAX_RELATIVE_ERROR = 0.5
_DIFFERENCE = 1e-5


def fit_pooled(curve: Curve, table: Table, error: str) -> tuple[CurveLikelihood, np.ndarray]:
    """The likelihood centred on the pooled fit, and the noise of that fit.

    A parameter's unit is the change that moves the curve by one residual SD, so a random effect of one
    unit could explain all the scatter by itself.
    """
    proportional = error == "proportional"
    _check_start(curve, table, proportional)
    smallest = np.abs(table.y[table.y != 0]).min(initial=np.inf)
    size = np.sqrt(np.mean(np.square(table.y)))
    if size == 0:
        raise InputError("y is zero in every row")

    def residuals(phi: np.ndarray) -> np.ndarray:
        prediction = curve(table.x, np.repeat(curve.natural(phi)[:, None], len(table.y), axis=1))
        if proportional:  # a difference of logarithms that allows zeros and either sign
            return np.arcsinh(10 * table.y / smallest) - np.arcsinh(10 * prediction / smallest)
        return (table.y - prediction) / size

    def penalized(phi: np.ndarray) -> np.ndarray:
        misfit = residuals(phi)
        departure = (phi - curve.start)[curve.lognormal] / _LOG_PRIOR_SD
        return np.concatenate([misfit, np.sqrt(np.mean(np.square(misfit))) * departure])

    typical = np.where(curve.lognormal | (curve.start == 0), 1.0, np.abs(curve.start))

    def jacobian(phi: np.ndarray) -> np.ndarray:
        steps, center = _DIFFERENCE * np.maximum(typical, np.abs(phi)), penalized(phi)
        slopes = np.array([penalized(phi + step) - center for step in np.diag(steps)]).T / steps
        return np.where(np.isfinite(slopes), slopes, 0)

    # In these coordinates the first trust region is about as wide as the starting values are large.
    origin, axes = curve.start, np.diag(typical)[:, curve.free]
    if curve.free:
        fit = least_squares(
            lambda v: penalized(curve.start + axes @ v),
            np.zeros(len(curve.free)),
            lambda v: jacobian(curve.start + axes @ v) @ axes,
            ftol=1e-6,
            gtol=None,
        )
        origin = curve.start + axes @ fit.x
    spread = np.sqrt(np.mean(np.square(residuals(origin))))
    if spread < 1e-12:
        raise InputError("one curve passes through every y exactly, so there is no variance to estimate")
    sensitivity = np.sqrt(np.mean(np.square(jacobian(origin)[: len(table.y)]), axis=0))
    # Holding one parameter at zero may well switch off another that is held.
    idle = [j for j in curve.fixed if j not in curve.random and not sensitivity[j]]
    sensitivity[idle] = spread
    if not sensitivity.all():
        raise InputError(
            f"the function does not depend on {curve.names[sensitivity.argmin()]!r} near the starting values; "
            "start elsewhere, or leave that parameter out"
        )
    unit = np.minimum(spread / sensitivity, np.where(curve.lognormal, _MAX_LOG_UNIT, np.inf))
    relative = min(spread, _MAX_RELATIVE_ERROR)
    return CurveLikelihood(curve, table, origin, unit), np.square([spread * size, relative]) * TERMS[error]


def _check_start(curve: Curve, table: Table, proportional: bool) -> None:
    prediction = curve.at_start(table.x, len(table.y))
    if not (finite := np.isfinite(prediction)).all():
        row = int(finite.argmin())
        raise InputError(f"the function returns {prediction[row]} for {table.name_row(row)} at the starting values")
    if proportional and not prediction.all():
        raise InputError(
            f"the function returns 0 for {table.name_row(int(np.abs(prediction).argmin()))} at the starting "
            "values, where a proportional error has no variance; drop such rows, or use error='combined'"
        )
