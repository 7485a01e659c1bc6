"""Where the blocks of a fit are kept and worked on."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from amala.estimators.blocks import BlockRecipe
from amala.models.template.population import MemoryPopulation, Population


@contextmanager
def open_population(
    recipes: Sequence[BlockRecipe], n_threads: int, client: Any = None
) -> Iterator[Population]:
    yield MemoryPopulation([recipe.load(n_threads) for recipe in recipes], n_threads)
