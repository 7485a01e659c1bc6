"""The simulation step of FAM-EM, which takes the mode in place of a draw."""

from dataclasses import dataclass

import numpy as np

from amala._checks import check_count
from amala.samplers.ascent import ascend
from amala.samplers.base import Observer, Sampler, StepInfo
from amala.samplers.chains import Chains
from amala.samplers.metric import Metric
from amala.samplers.target import Target


@dataclass(frozen=True, kw_only=True)
class Mode(Sampler):
    """Ascends towards the mode and draws nothing. Inside SAEM this is FAM-EM, the fast approximation by modes.

    Parameters
    ----------
    n_ascent_steps : int
        Steps of preconditioned L-BFGS in one ascent. Each evaluates the density and its gradient once.
    """

    n_ascent_steps: int = 15

    def __post_init__(self) -> None:
        check_count("n_ascent_steps", self.n_ascent_steps)

    @property
    def uses_metric(self) -> bool:
        return True

    def advance(
        self,
        target: Target,
        chains: Chains,
        *,
        n_steps: int,
        metric: Metric | None,
        tuning: float,
        n_threads: int = 1,
        observe: Observer | None = None,
    ) -> StepInfo:
        """One ascent, whose end stands for all `n_steps` draws. It always counts as accepted."""
        mode, log_density = ascend(
            target, chains.position, metric=metric, n_steps=self.n_ascent_steps, n_threads=n_threads
        )
        squared_jump = np.square(mode - chains.position).sum(axis=1) / max(n_steps, 1)
        chains.position[:] = mode
        if observe is not None:
            for _ in range(n_steps):
                observe(chains.position, log_density)
        return StepInfo(np.ones(len(mode)), squared_jump, np.zeros(len(mode), np.int64), log_density)
