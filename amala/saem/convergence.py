"""Whether a run can be trusted: what is wrong with it, in sentences that say what to do."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from amala._arrays import Arrays

FEWEST_POINTS = 5
_STANDARD_ERRORS = 3.0
_MAX_CORRELATION = 0.9
_LEAST_ACCEPTANCE = 0.05
_MIN_ITERATIONS = 20
# Squared jumps over scatter: 2 for independent draws, and about 6 / n for a random walk of n iterations.
_MIN_MOBILITY = 0.1
_TOLERANCE = 0.05
_JITTERS = 4.0

Verdict = list[str]  # empty if nothing is wrong


class Moments:
    """Running summaries of each chain, over the iterations that the estimate averages."""

    def __init__(self) -> None:
        self.count = 0
        self.mean = self.acceptance = self.scatter = self.squared_jumps = self._last = np.zeros(())

    def add(self, position: np.ndarray, acceptance: np.ndarray) -> None:
        if self.count:
            self.squared_jumps = self.squared_jumps + np.square(position - self._last)
        self.count += 1
        self._last = position.copy()
        deviation = position - self.mean
        self.mean = self.mean + deviation / self.count
        self.scatter = self.scatter + deviation * (position - self.mean)
        self.acceptance = self.acceptance + (acceptance - self.acceptance) / self.count


def judge_phase(acceptance: np.ndarray, watched: Mapping[str, tuple[np.ndarray, float]]) -> Verdict:
    """Of a short run on images. Each watched trace comes with the change in it that does not matter."""
    verdict, count = [], len(acceptance)
    if acceptance[-1] < _LEAST_ACCEPTANCE:
        verdict.append(
            f"The chains hardly move: {acceptance[-1]:.1%} of the proposals were accepted, so the "
            "deformations stay where they started. Use the default sampler, or a smaller step size."
        )
    if count < FEWEST_POINTS:
        verdict.append("There were too few iterations to tell whether the estimates settled. Raise n_iter (--n-iter).")
    advice = f"Fit again with more iterations, such as n_iter={3 * count} (--n-iter {3 * count})."
    drifting = (name for name, (trace, slack) in watched.items() if is_drifting(trace, slack))
    return verdict + [f"The {name} was still changing at the end. {advice}" for name in drifting]


def judge_history(history: Arrays, slack: Mapping[str, float]) -> Verdict:
    """Of a long run. `slack` is the change in each trace that does not matter; by default 5 % of its size."""
    drifting = ", ".join(name for name, trace in history.items() if _drifts(trace, slack.get(name)))
    advice = "Raise n_iter, or start closer to the answer."
    return [f"the estimate of {drifting} was still drifting at the end. {advice}"] if drifting else []


def judge_chains(moments: Moments, name_row: Callable[[int], str]) -> Verdict:
    if moments.count < _MIN_ITERATIONS:
        return []
    advice = "Check that the model is smooth and its gradient right, and use the default sampler."
    frozen = (moments.squared_jumps == 0).all(axis=1)
    if frozen.any():
        return [
            f"{frozen.sum()} of {len(frozen)} chains never moved after burn-in, "
            f"the first being that of {name_row(int(frozen.argmax()))}. {advice}"
        ]
    mobility = moments.squared_jumps / np.maximum(moments.scatter, np.finfo(float).tiny)
    if np.median(mobility, axis=0).min() < _MIN_MOBILITY:
        return [f"the chains barely moved after burn-in, so the estimates cannot be trusted. {advice}"]
    return []


def _drifts(trace: np.ndarray, slack: float | None) -> bool:
    columns = trace.reshape(len(trace), -1).T
    # Falling step sizes hide a drift, so the window reaches back into burn-in.
    window = columns[:, len(trace) // 3 :]
    for column in window:
        allowed = _TOLERANCE * np.abs(column).mean() if slack is None else slack
        if len(early := column[: len(column) // 4]) > 2:  # how far it wanders about a line during burn-in
            time = np.arange(len(early))
            allowed = max(allowed, _JITTERS * np.std(early - np.polyval(np.polyfit(time, early, 1), time)))
        if is_drifting(column, allowed, fraction=1.0):
            return True
    return False


def is_drifting(trace: ArrayLike, slack: float, *, fraction: float = 0.25) -> bool:
    """Whether a trace, one number an iteration, still moves at its end.

    A line is fitted to the last `fraction` of the trace. It drifts if the line rises or falls by more than
    `slack`, and by more than the scatter about the line explains. A trace that ends non-finite drifts, and one
    of fewer than five points does not.
    """
    values = np.asarray(trace, dtype=float)
    tail = values[-max(FEWEST_POINTS, round(fraction * len(values))) :]
    if not np.isfinite(tail).all():
        return True
    if len(tail) < FEWEST_POINTS:
        return False
    time = np.linspace(-0.5, 0.5, len(tail))
    change = np.sum(time * (tail - tail.mean())) / np.sum(time**2)
    if abs(change) <= slack:
        return False
    residuals = tail - tail.mean() - change * time
    scatter = np.sum(residuals**2)
    if scatter == 0:
        return True
    # A lag-one correlation r multiplies the variance of the slope by (1 + r) / (1 - r).
    correlation = np.clip(np.sum(residuals[1:] * residuals[:-1]) / scatter, 0, _MAX_CORRELATION)
    variance = scatter / (len(tail) - 2) / np.sum(time**2) * (1 + correlation) / (1 - correlation)
    return bool(abs(change) > _STANDARD_ERRORS * np.sqrt(variance))
