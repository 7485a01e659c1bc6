"""From what a user passes as `client` to a Dask client."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeAlias

from amala._errors import InputError, describe

if TYPE_CHECKING:
    from distributed import Client

Cluster: TypeAlias = "Client | str | None"  # a client, the address of a scheduler, or this process alone
Connected: TypeAlias = "Client | None"

CONNECTION_TIMEOUT = 5.0  # seconds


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
