"""From what a user passes as `client` to a Dask client with workers that can run amala."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeAlias

from amala._build import build, warn_of_other_build
from amala._errors import InputError, describe
from amala._feedback import warn

if TYPE_CHECKING:
    from distributed import Client

Cluster: TypeAlias = "Client | str | None"  # a client, the address of a scheduler, or this process alone
Connected: TypeAlias = "Client | None"

CONNECTION_TIMEOUT = 5.0  # seconds
SILENT_WAIT = 10.0  # seconds without a worker, before the user is told


@contextmanager
def connected(client: Cluster) -> Iterator[Connected]:
    """None stays None. A user's own client is left open."""
    if client is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise InputError("a cluster needs Dask; install it with: pip install 'amala[dask]'") from None
    if isinstance(client, distributed.Client):
        require_scheduler(client)
        yield client
        return
    if not isinstance(client, str) or not client.strip():
        raise InputError(f"client is a distributed.Client or the address of a scheduler, not {client!r}")
    try:
        own = distributed.Client(client, timeout=CONNECTION_TIMEOUT, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        cause = describe(error.__cause__ or error) if isinstance(error, ValueError | TypeError) else "no answer"
        raise InputError(
            f"{client}: cannot reach a Dask scheduler there ({cause}); check the address, such as "
            "tcp://host:8786, and that the scheduler is running"
        ) from error
    with own:
        yield own


def require_scheduler(client: "Client") -> None:
    if client.status != "running":
        raise InputError("client: is closed, or has lost its scheduler")


def worker_slots(client: "Client") -> list[str]:
    """Each worker's address, once for each task that it can run at a time. Waits for a first worker."""
    start, told = time.monotonic(), False
    while True:
        require_scheduler(client)
        if threads := client.nthreads():
            return [address for address in sorted(threads) for _ in range(threads[address])]
        if not told and time.monotonic() - start > SILENT_WAIT:
            warn("The Dask cluster has no workers; waiting for one.", RuntimeWarning)
            told = True
        time.sleep(0.2)


def check_workers(client: "Client") -> None:
    worker_slots(client)
    for address, theirs in client.run(build, on_error="return").items():
        if isinstance(theirs, ImportError):
            raise InputError(f"the worker {address} cannot import amala ({describe(theirs)}); install it there")
        if isinstance(theirs, str):  # otherwise the worker has just left
            warn_of_other_build("A worker runs", theirs)
