"""The accept rule that every sampler shares."""

import numpy as np

from amala._core import langevin
from amala.samplers.chains import Chains


class Metropolis:
    """Accepts or rejects one proposal a chain, and counts the outcomes.

    A proposal whose log density is not finite, or whose ratio is NaN, is rejected and counted apart.
    `accepted` and `probability` describe the latest decision.
    """

    def __init__(self, chains: Chains, log_density: np.ndarray) -> None:
        n_chains = len(chains.position)
        self.log_density = np.array(log_density, dtype=np.float64)
        self.probability = np.zeros(n_chains)
        self.accepted = np.zeros(n_chains, dtype=np.uint8)
        self._streams = chains.streams
        self._counts = np.zeros((n_chains, 2), dtype=np.int64)
        self._n_decisions = 0

    def decide(self, proposed_log_density: np.ndarray, correction: np.ndarray) -> None:
        """`correction` is log q(proposal -> position) - log q(position -> proposal)."""
        proposed = np.ascontiguousarray(proposed_log_density, dtype=np.float64)
        langevin.accept(
            self._streams,
            self.log_density,
            proposed,
            correction,
            self.probability,
            self.accepted,
            self._counts,
        )
        self._n_decisions += 1

    @property
    def acceptance(self) -> np.ndarray:
        return self._counts[:, 0] / max(self._n_decisions, 1)

    @property
    def n_nonfinite(self) -> np.ndarray:
        return self._counts[:, 1]
