"""Where the blocks of a fit are kept and worked on."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from amala.estimators.blocks import BlockRecipe, map_images
from amala.imaging.sources import Source
from amala.models.template.population import MemoryPopulation, Population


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
def connected(client: Any) -> Iterator[Any]:
    yield client


@contextmanager
def open_population(
    recipes: Sequence[BlockRecipe], n_threads: int, client: Any = None
) -> Iterator[ResumablePopulation]:
    yield ResidentPopulation([recipe.load(n_threads) for recipe in recipes], n_threads)


def fingerprints(sources: Sequence[Source], n_threads: int, client: Any = None) -> list[str]:
    return map_images(Source.fingerprint, sources, sources[0].header()[0], n_threads)
