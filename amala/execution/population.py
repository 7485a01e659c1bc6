"""The data of a fit, in blocks that may lie in memory, on disk or on other machines."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, Protocol

import numpy as np

from amala._arrays import Arrays, Storable
from amala._core.threads import Result

FAN_IN = 4
BLOCK_VOXELS, FEWEST_IMAGES, MOST_IMAGES = 1 << 22, 8, 256
MOST_VOXELS = 3 << 23  # for whose sake a block has fewer images than the fewest


class Block(Protocol):
    @property
    def images(self) -> np.ndarray:
        """(n, *shape) in float32, NaN where unobserved."""

    @property
    def indices(self) -> range:
        """Their places in the population."""


class Recipe(Protocol):
    """Cheap to send elsewhere, and gives the same bits wherever it is loaded."""

    def load(self, n_threads: int) -> Block:
        """The block, which is a dataclass."""


# (block, the block's state, n_threads) -> (new state, result). A task pickles, changes none of its
# arguments and has no randomness but the state's, so it can be run anywhere, and run again.
Task = Callable[[Any, Any, int], tuple[Any, Result]]


class Population(Protocol):
    """Keeps a state beside each block, None at first."""

    def reduce(self, task: Task[Result], combine: Callable[[Result, Result], Result]) -> Result:
        """Run the task on every block, and combine the results as `combine_in_tree` does."""


class ResumablePopulation(Population, Protocol):
    """Its states have `to_arrays`, and are handed over one at a time, in the order of the blocks."""

    def current(self) -> Iterable[Arrays]:
        """The states, to be read before the next `reduce`."""

    def snapshot(self) -> Iterable[Arrays]:
        """The states as they are now, at little cost."""

    def restore(self, states: Iterable[Storable]) -> None: ...


def split_into_blocks(n_images: int, n_voxels: int) -> list[range]:
    """The blocks follow from the data alone, never from the machine, because they fix the order of sums."""
    fewest = np.clip(MOST_VOXELS // n_voxels, 1, FEWEST_IMAGES)
    n_blocks = -(-n_images // int(np.clip(BLOCK_VOXELS // n_voxels, fewest, MOST_IMAGES)))
    return [range(n_images * i // n_blocks, n_images * (i + 1) // n_blocks) for i in range(n_blocks)]


def combine_in_tree(results: Iterator[Result], count: int, combine: Callable[[Result, Result], Result]) -> Result:
    """Combine runs of FAN_IN neighbours from left to right, then runs of those, and so on.

    A cluster can follow the same tree, and so round alike. Only one partial sum a level is held at a time.
    """
    if count == 1:
        return next(results)
    n_runs = -(-count // FAN_IN)
    return combine_in_tree((fold(islice(results, FAN_IN), combine) for _ in range(n_runs)), n_runs, combine)


def fold(results: Iterator[Result], combine: Callable[[Result, Result], Result]) -> Result:
    """Unlike functools.reduce, it lets go of each term before the next is made."""
    total = next(results)
    for result in results:
        total = combine(total, result)
        del result
    return total


class MemoryPopulation:
    def __init__(self, blocks: Sequence[Block], n_threads: int) -> None:
        self.blocks, self.n_threads = blocks, n_threads
        self.states: list[Any] = [None] * len(blocks)

    def reduce(self, task: Task[Result], combine: Callable[[Result, Result], Result]) -> Result:
        def run(index: int) -> Result:
            self.states[index], result = task(self.blocks[index], self.states[index], self.n_threads)
            return result

        return combine_in_tree(map(run, range(len(self.blocks))), len(self.blocks), combine)

    def current(self) -> list[Arrays]:
        return [state.to_arrays() for state in self.states]

    snapshot = current

    def restore(self, states: Iterable[Storable]) -> None:
        self.states = list(states)


def runs(count: int, size: int) -> list[slice]:
    """Consecutive runs of at most `size` items, if that is at least one. No items make one empty run."""
    size = max(size, 1)
    return [slice(first, min(first + size, count)) for first in range(0, max(count, 1), size)]
