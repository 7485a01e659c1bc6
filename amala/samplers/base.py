"""What every sampler offers to the code that drives it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from amala.samplers.chains import Chains
from amala.samplers.metric import Metric
from amala.samplers.target import Target

# Called with (position, log density) after each step. Both arrays are overwritten by the next one.
Observer = Callable[[np.ndarray, np.ndarray], None]


@dataclass(eq=False)
class StepInfo:
    """For each chain: share accepted, mean squared jump a step, non-finite proposals, last log density."""

    acceptance: np.ndarray
    squared_jump: np.ndarray
    n_nonfinite: np.ndarray
    log_density: np.ndarray
    whitened_gradient: np.ndarray | None = None  # there, in the metric that was offered, if the sampler has it


class Sampler(ABC):
    """The settings of a Markov kernel. Whatever changes during a run is in `Chains`."""

    @property
    def uses_metric(self) -> bool:
        """Whether `advance` looks at its metric, so that building one is worth the time."""
        return False

    @abstractmethod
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
        """Move the chains in place. The target is evaluated afresh, since it may have changed.

        `tuning`, from 0 to 1, is the gain of adaptation: at 0 the kernel is fixed and leaves the target
        invariant. No metric means the identity.
        """
