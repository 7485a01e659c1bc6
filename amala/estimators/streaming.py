"""A population that is larger than memory: one block at a time comes from the disk."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from amala.estimators.blocks import BlockRecipe, ImageBlock, Subject
from amala.estimators.spool import Spool
from amala.models.template.population import Result, Task, combine_in_tree


class StreamedPopulation:
    """Each pass writes the states to a new spool, so an interrupted pass spoils nothing."""

    def __init__(self, recipes: Sequence[BlockRecipe], n_threads: int) -> None:
        self._n_threads = n_threads
        self._members: list[tuple[range, Sequence[Subject]]] = []
        self._images = Spool.of(map(self._load, recipes))
        self._spools: list[Spool] = []
        self._states: Spool | None = None
        self._pinned: Spool | None = None

    def reduce(self, task: Task[Result], combine: Callable[[Result, Result], Result]) -> Result:
        self._keep_only(self._states, self._pinned)
        states = Spool()
        self._spools.append(states)

        def run(index: int) -> Result:
            block = ImageBlock(*self._members[index], self._images[index])
            state, result = task(block, self._states[index] if self._states else None, self._n_threads)
            states.append(state)
            return result

        total = combine_in_tree(map(run, range(len(self._images))), len(self._images), combine)
        self._states = states
        return total

    def current(self) -> Iterator[dict[str, np.ndarray]]:
        return (state.to_arrays() for state in self._states or ())

    def snapshot(self) -> Iterator[dict[str, np.ndarray]]:
        self._pinned = self._states
        return self.current()

    def restore(self, states: Iterable[Any]) -> None:
        self._states = Spool.of(states)
        self._spools.append(self._states)

    def close(self) -> None:
        self._keep_only()
        self._images.close()

    def _load(self, recipe: BlockRecipe) -> np.ndarray:
        block = recipe.load(self._n_threads)
        self._members.append((block.indices, block.subjects))
        return block.images

    def _keep_only(self, *wanted: Spool | None) -> None:
        for spool in self._spools:
            if spool not in wanted:
                spool.close()
        self._spools = [spool for spool in self._spools if spool in wanted]
