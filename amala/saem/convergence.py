"""Whether a run can be trusted: what is wrong with it, in sentences that say what to do."""

from collections.abc import Callable

import numpy as np

from amala.samplers.diagnostics import MAX_R_HAT, MIN_ESS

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
