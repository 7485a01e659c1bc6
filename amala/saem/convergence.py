"""Whether a run can be trusted: what is wrong with it, in sentences that say what to do."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from amala.samplers.diagnostics import MAX_R_HAT, MIN_ESS

FEWEST_POINTS = 5
_STANDARD_ERRORS = 3.0
_MAX_CORRELATION = 0.9
_LEAST_ACCEPTANCE = 0.05
_MIN_ITERATIONS = 20
# An estimate sums over the rows, so a few may mix slowly. The chains of none may be far apart.
_SLOW_SHARE = 0.05
_FAR_APART = 1.5

Verdict = list[str]  # empty if nothing is wrong


class Moments:
    """Running summaries of chains of shape (copies, n, dim). Each diagnostic is (n,), for a row's worst coordinate."""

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

    @property
    def stuck(self) -> np.ndarray:
        return (self.scatter == 0).all(axis=2).any(axis=0)

    @property
    @np.errstate(divide="ignore", invalid="ignore")
    def r_hat(self) -> np.ndarray:
        """The square root of the variance of all the copies together over that within one."""
        return np.fmax.reduce(np.sqrt(self._variance / (self.scatter.mean(axis=0) / self.count)), axis=1)

    @property
    @np.errstate(divide="ignore", invalid="ignore")
    def ess(self) -> np.ndarray:
        """From the lag-one correlation r, as the mean squared jump is 2 (1 - r) times the variance."""
        jumps = np.broadcast_to(self.squared_jumps, self.scatter.shape).mean(axis=0) / (self.count - 1)
        correlation = np.clip(np.nan_to_num(1 - jumps / (2 * self._variance), nan=1), 0, 1).max(axis=1)
        return len(self.mean) * self.count * (1 - correlation) / (1 + correlation)

    @property
    def _variance(self) -> np.ndarray:
        return self.scatter.mean(axis=0) / self.count + self.mean.var(axis=0)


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


def judge_chains(moments: Moments, name_row: Callable[[int], str]) -> Verdict:
    """The gravest fault alone, since it explains the lesser ones."""
    advice = "Check that the model is smooth and its gradient right, and use the default sampler."
    stuck, r_hat, ess = moments.stuck, moments.r_hat, moments.ess
    if moments.count < _MIN_ITERATIONS:
        return ["there were too few iterations after burn-in to tell whether the chains mix. Raise n_iter."]
    if stuck.any():
        return [
            f"a chain never moved after burn-in for {stuck.sum()} of {len(stuck)}, "
            f"the first being {name_row(int(stuck.argmax()))}. {advice}"
        ]
    if np.mean(r_hat > MAX_R_HAT) > _SLOW_SHARE or r_hat.max() > _FAR_APART:
        return [
            f"the chains of {name_row(int(r_hat.argmax()))} disagree: R-hat is {r_hat.max():.2f}. "
            f"They have barely moved, or sit in different modes. Raise n_iter. {advice}"
        ]
    if np.mean(ess < MIN_ESS) > _SLOW_SHARE:
        return [
            f"the effective sample size of {name_row(int(ess.argmin()))} is only {int(ess.min())}. "
            f"Raise n_iter. {advice}"
        ]
    return []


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
