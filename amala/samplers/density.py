"""A user's log density as a target, and the checks on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from amala._checks import as_finite_array, check_positive
from amala._errors import InputError

Density = Callable[[np.ndarray], tuple[Any, Any]]


@dataclass(frozen=True)
class UserTarget:
    """Calls `f` on a copy of the position, row by row unless it is vectorised, and checks what it returns."""

    f: Density
    vectorized: bool

    def __call__(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.vectorized:
            return self._evaluate(position)
        values, gradient = np.empty(len(position)), np.empty_like(position)
        for chain, point in enumerate(position):
            values[chain], gradient[chain] = self._evaluate(point)
        return values, gradient

    def check_start(self, position: np.ndarray, name: str) -> np.ndarray:
        """The gradient at `position`, once it and the log density are known to be finite."""
        if not callable(self.f):
            raise InputError(f"f must be a function x -> (log density, gradient), got {type(self.f).__name__}")
        with np.errstate(all="ignore"):
            values, gradient = self(position)
        for chain, (value, slopes) in enumerate(zip(values, gradient, strict=True)):
            place = name if len(position) == 1 else f"{name} (chain {chain})"
            if not np.isfinite(value):
                raise InputError(f"the log density at {place} is {value}; choose a point inside the support")
            if not np.isfinite(slopes).all():
                j = np.argmin(np.isfinite(slopes))
                raise InputError(f"the gradient at {place} is {slopes[j]} in coordinate {j}")
        return gradient

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            answer = self.f(x.copy())
        except OverflowError:  # how `math` reports what NumPy calls inf
            return np.full(x.shape[:-1], np.nan), np.full(x.shape, np.nan)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise InputError(f"f must return the pair (log density, gradient), got {type(answer).__name__}")
        value = _with_shape("log density", answer[0], x.shape[:-1])
        if not self.vectorized and not np.isfinite(value):
            return value, np.full(x.shape, np.nan)
        return value, _with_shape("gradient", answer[1], x.shape)


def _with_shape(name: str, answer: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.asarray(answer)
    except ValueError:  # a ragged list
        array = np.empty(0, dtype=object)
    if array.dtype.kind not in "fiu":
        raise InputError(f"f must return real numbers as the {name}, got {type(answer).__name__} of {array.dtype}")
    # Axes of length one are forgiven: formulas for a one-dimensional target gain and lose them freely.
    if array.shape != shape and array.squeeze().shape != tuple(size for size in shape if size != 1):
        raise InputError(f"f returned a {name} of shape {array.shape}, expected {shape}")
    return array.astype(np.float64).reshape(shape)


def check_gradient(f: Density, x: ArrayLike, *, tolerance: float = 1e-4, vectorized: bool = False) -> float:
    """Compare the gradient that `f` returns at `x` with central differences of its log density.

    Each coordinate is differenced at nine step lengths and the most self-consistent one is used, so the
    scales need not be known. That is 18 evaluations a coordinate. Avoid special points such as 0 or the
    mode, where many wrong gradients are right.

    Parameters
    ----------
    f : callable
        x -> (log density, gradient), as for `amala.sample`.
    x : array of shape (dim,)
    tolerance : float
        The largest relative error allowed in any coordinate.
    vectorized : bool
        Whether `f` takes a batch of points, one a row.

    Returns
    -------
    float
        The largest relative error, beyond the uncertainty of the differences themselves.

    Raises
    ------
    InputError
        If that is above `tolerance`. The message names the worst coordinate and both values.

    Examples
    --------
    >>> import amala
    >>> amala.check_gradient(lambda x: (-x @ x / 2, -x), [0.3, 1.2]) < 1e-6
    True
    """
    check_positive("tolerance", tolerance)
    point = np.atleast_1d(as_finite_array("x", x))
    if point.ndim != 1:
        raise InputError(f"x must be one point of shape (dim,), got {point.shape}")
    target = UserTarget(f, vectorized)
    claimed = target.check_start(point[None], "x")[0]
    measured, uncertainty = np.array([_differentiate(target, point, j) for j in range(len(point))]).T
    size = np.maximum(np.maximum(np.abs(claimed), np.abs(measured)), np.finfo(float).tiny)
    errors = np.maximum(np.abs(claimed - measured) - 4 * uncertainty, 0) / size
    j = errors.argmax()
    if errors[j] > tolerance:
        raise InputError(
            f"the gradient is wrong in {np.sum(errors > tolerance)} of {len(point)} coordinates: "
            f"f gives {claimed[j]:.6g} for coordinate {j}, and differences give {measured[j]:.6g}"
        )
    return float(errors[j])


def _differentiate(target: UserTarget, point: np.ndarray, j: int) -> tuple[float, float]:
    """The derivative along coordinate j, and a bound on its error."""
    steps = max(abs(point[j]), 1) * np.logspace(-1, -9, 9)
    probes = np.tile(point, (2 * len(steps), 1))
    probes[:, j] += np.concatenate([steps, -steps])
    with np.errstate(all="ignore"):
        values = target(probes)[0].reshape(2, -1)
        slopes = (values[0] - values[1]) / (2 * steps)
        single = np.array_equal(values, values.astype(np.float32), equal_nan=True)
        resolution = np.finfo(np.float32 if single else np.float64).eps
        rounding = resolution * (np.abs(values).max(axis=0) + np.abs(slopes * point[j])) / steps
        # Each slope is judged by its distance from the one a step finer.
        uncertainty = np.abs(np.diff(slopes)) + rounding[:-1]
        usable = np.flatnonzero(np.isfinite(uncertainty))
        if len(usable) == 0:
            raise InputError(f"the log density is not finite on both sides of x along coordinate {j}")
        doubt = uncertainty[usable] / np.maximum(np.abs(slopes[usable]), np.finfo(float).tiny)
    # If no step tells the slope from zero, the tightest bound on it is the best there is.
    best = usable[doubt.argmin() if doubt.min() < 0.1 else uncertainty[usable].argmin()]
    return slopes[best], uncertainty[best]
