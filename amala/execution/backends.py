"""Where the blocks of a fit are kept and worked on."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import repeat

from amala._core.threads import Item, Result, thread_count
from amala.execution.dask.connection import Cluster, Connected, connected
from amala.execution.disk import StreamedPopulation
from amala.execution.population import MemoryPopulation, Recipe, ResumablePopulation


@contextmanager
def open_population(
    recipes: Sequence[Recipe], state_bytes: float, n_jobs: int | None, cluster: Connected, *, stream: bool
) -> Iterator[ResumablePopulation]:
    """On the cluster if there is one, or else on disk or in memory. Every result has the same bits."""
    n_threads = thread_count(n_jobs)
    if cluster is not None:
        from amala.execution.dask.population import ClusterPopulation

        with closing(ClusterPopulation(recipes, state_bytes, cluster, n_jobs)) as spread_out:
            yield spread_out
    elif stream:
        yield StreamedPopulation(recipes, n_threads)
    else:
        yield MemoryPopulation([recipe.load(n_threads) for recipe in recipes], n_threads)


def run_each(
    function: Callable[[Item, int], Result], items: Iterable[Item], n_jobs: int | None, client: Cluster = None
) -> Iterator[Result]:
    """`function(item, n_threads)` for each item, in order: here, or on the cluster if there is one."""
    with connected(client) as cluster:
        if cluster is None:
            yield from map(function, items, repeat(thread_count(n_jobs)))
        else:
            from amala.execution.dask.spreading import spread

            yield from spread(function, items, cluster, n_jobs)
