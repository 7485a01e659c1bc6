"""Independent jobs on a cluster. They stay with the scheduler, so Dask itself repeats those that are lost."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import dask
from distributed import Client, KilledWorker

from amala._core.threads import Item, Result
from amala._errors import InputError
from amala.execution.dask import work
from amala.execution.dask.connection import require_scheduler
from amala.execution.dask.workers import Workers

JOBS_PER_SLOT = 3  # sent ahead of the one that is awaited
WORKERS_KEEP_DYING = (
    "client: the workers keep dying at this job, most often for lack of memory; "
    "give each more, or set a coarser spacing (--spacing)"
)


def spread(
    function: Callable[[Item, int], Result], items: Iterable[Item], client: Client, n_jobs: int | None
) -> Iterator[Result]:
    """`function(item, n_threads)` for each item, in order."""
    workers = Workers(client)
    shared = _submit(client, work.unpack, work.pack(function))
    pending: deque = deque()
    for number, item in enumerate(items):
        slots = workers.slots()
        home = {"workers": [slots[number % len(slots)]], "allow_other_workers": True}
        pending.append(_submit(client, work.apply, shared, work.pack(item), n_jobs, **home))
        if len(pending) > JOBS_PER_SLOT * len(slots):
            yield _result(client, workers, pending.popleft())
    while pending:
        yield _result(client, workers, pending.popleft())


def _submit(client: Client, function: Callable[..., Any], *arguments: Any, **placement: Any) -> Any:
    # The atlas is in the graph on purpose: scattered data would be lost with its worker.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        return client.submit(function, *arguments, pure=False, **placement)


def _result(client: Client, workers: Workers, future: Any) -> Any:
    try:
        with workers.suspected():
            return future.result().value
    except KilledWorker as error:
        raise InputError(WORKERS_KEEP_DYING) from error
    except CancelledError:
        require_scheduler(client)
        raise
