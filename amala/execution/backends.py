"""Where the blocks of a fit are kept and worked on."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import repeat
from typing import Any, Protocol

import numpy as np

from amala._core.threads import Item, Result, thread_count
from amala.execution.dask.connection import connected
from amala.execution.disk import StreamedPopulation
from amala.execution.population import MemoryPopulation, Population, split_into_blocks
from amala.io.inputs.sources import Source
from amala.pipeline.blocks import BlockRecipe, map_images


class ResumablePopulation(Population, Protocol):
    """Its states have `to_arrays`, and are handed over one at a time, in the order of the blocks."""

    def current(self) -> Iterable[dict[str, np.ndarray]]:
        """The states, to be read before the next `reduce`."""

    def snapshot(self) -> Iterable[dict[str, np.ndarray]]:
        """The states as they are now, at little cost. It lasts until a `reduce` follows the next snapshot."""

    def restore(self, states: Iterable[Any]) -> None: ...


class ResidentPopulation(MemoryPopulation):
    def current(self) -> list[dict[str, np.ndarray]]:
        return [state.to_arrays() for state in self.states]

    snapshot = current

    def restore(self, states: Iterable[Any]) -> None:
        self.states = list(states)


@contextmanager
def open_population(
    recipes: Sequence[BlockRecipe], n_jobs: int | None, client: Any = None, *, stream: bool = False
) -> Iterator[ResumablePopulation]:
    """On the cluster if there is one, or else on disk or in memory. Every result has the same bits."""
    n_threads = thread_count(n_jobs)
    with connected(client) as cluster:
        if cluster is not None:
            from amala.execution.dask.population import ClusterPopulation

            with closing(ClusterPopulation(recipes, cluster, n_jobs)) as spread_out:
                yield spread_out
        elif stream:
            with closing(StreamedPopulation(recipes, n_threads)) as streamed:
                yield streamed
        else:
            yield ResidentPopulation([recipe.load(n_threads) for recipe in recipes], n_threads)


def run_each(
    function: Callable[[Item, int], Result], items: Iterable[Item], n_jobs: int | None, client: Any = None
) -> Iterator[Result]:
    """`function(item, n_threads)` for each item, in order: here, or on the cluster if there is one."""
    with connected(client) as cluster:
        if cluster is None:
            yield from map(function, items, repeat(thread_count(n_jobs)))
        else:
            from amala.execution.dask.spreading import spread

            yield from spread(function, items, cluster, n_jobs)


def fingerprints(sources: Sequence[Source], n_jobs: int | None, client: Any = None) -> list[str]:
    runs = split_into_blocks(len(sources), int(np.prod(sources[0].header()[0].shape)))
    batches = (sources[run.start : run.stop] for run in runs)
    return [mark for marks in run_each(_fingerprints, batches, n_jobs, client) for mark in marks]


def _fingerprints(sources: Sequence[Source], n_threads: int) -> list[str]:
    return map_images(Source.fingerprint, sources, sources[0].header()[0], n_threads)
