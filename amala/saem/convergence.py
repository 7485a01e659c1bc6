"""Whether an estimate has settled."""

import numpy as np
from numpy.typing import ArrayLike

FEWEST_POINTS = 5
_STANDARD_ERRORS = 3.0
_MAX_CORRELATION = 0.9


def is_drifting(
    trace: ArrayLike, *, tolerance: float = 0.05, fraction: float = 0.25, scale: float | None = None
) -> bool:
    """Whether a trace, one number an iteration, still moves at its end.

    A line is fitted to the last `fraction` of the trace. It drifts if the line rises or falls by more than
    `tolerance * scale`, and by more than the scatter about the line explains. `scale` defaults to the
    trace's magnitude there; give one for a quantity that may settle near zero. A trace that ends
    non-finite drifts, and one of fewer than five points does not.
    """
    values = np.asarray(trace, dtype=float)
    tail = values[-max(FEWEST_POINTS, round(fraction * len(values))) :]
    if not np.isfinite(tail).all():
        return True
    if len(tail) < FEWEST_POINTS:
        return False
    time = np.linspace(-0.5, 0.5, len(tail))
    change = np.sum(time * (tail - tail.mean())) / np.sum(time**2)
    if abs(change) <= tolerance * (np.abs(tail).mean() if scale is None else scale):
        return False
    residuals = tail - tail.mean() - change * time
    scatter = np.sum(residuals**2)
    if scatter == 0:
        return True
    # A lag-one correlation r multiplies the variance of the slope by (1 + r) / (1 - r).
    correlation = np.clip(np.sum(residuals[1:] * residuals[:-1]) / scatter, 0, _MAX_CORRELATION)
    variance = scatter / (len(tail) - 2) / np.sum(time**2) * (1 + correlation) / (1 - correlation)
    return bool(abs(change) > _STANDARD_ERRORS * np.sqrt(variance))
