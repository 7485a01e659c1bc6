"""The images of a fit, in blocks that may lie in memory, on disk or on other machines."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

Result = TypeVar("Result")


class Block(Protocol):
    @property
    def images(self) -> np.ndarray:
        """(n, *shape) in float32, NaN where unobserved."""

    @property
    def indices(self) -> range:
        """Their places in the population."""


# (block, the block's state, n_threads) -> (new state, result). A task pickles, changes none of its
# arguments and has no randomness but the state's, so it can be run anywhere, and run again.
Task = Callable[[Any, Any, int], tuple[Any, Result]]


class Population(Protocol):
    """Keeps a state beside each block, None at first."""

    def reduce(self, task: Task[Result], combine: Callable[[Result, Result], Result]) -> Result:
        """Run the task on every block, and combine the results from the first block to the last."""


def split_into_blocks(n_images: int, n_voxels: int) -> list[range]:
    """The blocks follow from the data alone, never from the machine, because they fix the order of sums."""
    n_blocks = -(-n_images // int(np.clip(2**22 // n_voxels, 8, 256)))
    return [range(n_images * i // n_blocks, n_images * (i + 1) // n_blocks) for i in range(n_blocks)]


def add_arrays(total: dict[str, np.ndarray], more: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: value + more[name] for name, value in total.items()}


def join_arrays(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([value, second[name]]) for name, value in first.items()}


class MemoryPopulation:
    def __init__(self, blocks: Sequence[Block], n_threads: int) -> None:
        self.blocks, self.n_threads = blocks, n_threads
        self.states: list[Any] = [None] * len(blocks)

    def reduce(self, task: Task[Result], combine: Callable[[Result, Result], Result]) -> Result:
        self.states[0], total = task(self.blocks[0], self.states[0], self.n_threads)
        for index in range(1, len(self.blocks)):
            self.states[index], result = task(self.blocks[index], self.states[index], self.n_threads)
            total = combine(total, result)
        return total
