"""The state of a batch of Markov chains."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from amala._core import langevin

_MEMORY_PREFIX = "memory_"


@dataclass(eq=False)
class Chains:
    """All that a sampler keeps between calls, as plain arrays with the chain axis first.

    `position` is (n, dim). `step_size` is (n,), NaN until a sampler picks its start. `streams` is (n, 4),
    the states of NumPy's SFC64 generator. `memory` holds whatever else a sampler adapts.
    """

    position: np.ndarray
    step_size: np.ndarray
    streams: np.ndarray
    memory: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def start(cls, position: np.ndarray, seed: int, indices: Iterable[int] | None = None) -> "Chains":
        """Chains at a copy of `position`. Chain j's stream depends on (seed, indices[j]) alone."""
        position = np.array(position, dtype=np.float64, order="C")
        states = [
            np.random.SFC64(np.random.SeedSequence(int(seed), spawn_key=(int(index),))).state["state"]["state"]
            for index in (range(len(position)) if indices is None else indices)
        ]
        streams = np.array(states, dtype=np.uint64).reshape(len(position), 4)
        return cls(position, np.full(len(position), np.nan), streams)

    def normal(self, dim: int, n_threads: int = 1) -> np.ndarray:
        """Standard normal draws, (n, dim), each row from its chain's stream."""
        draws = np.empty((len(self.streams), dim))
        langevin.fill_normal(self.streams, draws, n_threads)
        return draws

    def uniform(self) -> np.ndarray:
        """One draw in [0, 1) from each chain's stream."""
        draws = np.empty(len(self.streams))
        langevin.fill_uniform(self.streams, draws)
        return draws

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The arrays themselves, not copies, under flat names."""
        memory = {_MEMORY_PREFIX + name: array for name, array in self.memory.items()}
        return {"position": self.position, "step_size": self.step_size, "streams": self.streams, **memory}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Chains":
        """Chains that own copies of what `to_arrays` gave."""
        copies = {name: np.array(array, order="C") for name, array in arrays.items()}
        memory = {
            name.removeprefix(_MEMORY_PREFIX): array
            for name, array in copies.items()
            if name.startswith(_MEMORY_PREFIX)
        }
        return cls(copies["position"], copies["step_size"], copies["streams"], memory)

    def adopt_tuning(self, other: "Chains") -> None:
        """Take over what a sampler adapted for `other`, whose chains these repeat a whole number of times."""
        copies = len(self.position) // len(other.position)
        self.step_size = np.tile(other.step_size, copies)
        self.memory = {name: np.concatenate([array] * copies) for name, array in other.memory.items()}

    def copy(self) -> "Chains":
        return self.from_arrays(self.to_arrays())
