"""Whether an estimate is still on its way, judged against its Monte Carlo error."""

from typing import NamedTuple

import numpy as np

from amala.saem.schedule import Schedule

FEWEST_POINTS = 3  # a line, and one more for the scatter about it
_LEAST_HORIZON = 10  # iterations: a run of a few is held to what so many more would do
_MOST_CORRELATION = 0.8


class Drift(NamedTuple):
    change: float  # if it went on at its latest pace for as long again
    error: float  # the Monte Carlo error of that

    def exceeds(self, slack: float, n_errors: float) -> bool:
        return not abs(self.change) <= max(slack, n_errors * self.error)


def measure_drift(trace: np.ndarray, n_burn_in: int) -> Drift:
    """From a line through the trace, one number an iteration, since the middle of burn-in.

    Time is the sum of the gains: as they fall, any estimate slows down, whether or not it has arrived.
    """
    schedule = Schedule(len(trace), n_burn_in)
    time = np.cumsum([schedule.stage(k).gain for k in range(1, len(trace) + 1)])
    first, horizon = max(min(n_burn_in // 2, len(trace) - FEWEST_POINTS), 0), max(time[-1], _LEAST_HORIZON)
    time, values = (part[first:] - part[first:].mean() for part in (time, trace))
    if len(values) < FEWEST_POINTS:
        return Drift(np.nan, np.nan)
    slope = time @ values / (time @ time)
    residuals = values - slope * time
    scatter = max(residuals @ residuals, np.finfo(float).tiny)
    # A lag-one correlation r multiplies the variance of the slope by (1 + r) / (1 - r).
    r = np.clip(residuals[1:] @ residuals[:-1] / scatter, 0, _MOST_CORRELATION)
    return Drift(slope * horizon, np.sqrt(scatter / (len(values) - 2) / (time @ time) * (1 + r) / (1 - r)) * horizon)
