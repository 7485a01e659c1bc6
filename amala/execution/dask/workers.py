"""The workers of a cluster, which come, go and pause. Each is checked when it is first seen."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager

from distributed import Client

from amala._build import warn_of_other_build
from amala._errors import InputError
from amala._feedback import warn
from amala.execution.dask.connection import require_scheduler

SILENT_WAIT = 10.0  # seconds without a worker, before the user is told


class Workers:
    def __init__(self, client: Client) -> None:
        self._client, self._seen = client, set[str]()
        require_scheduler(client)
        _require_amala("the scheduler", client.run_on_scheduler(_probe()))  # it unpickles every graph
        self.slots()

    def slots(self) -> list[str]:
        """Each running worker's address, once for each task that it can run at a time. Waits for a first one."""
        start, is_told, bait = time.monotonic(), False, None
        while not (threads := self._running()):
            bait = bait or self._client.submit(int, pure=False)  # an adaptive cluster starts workers for tasks alone
            if not is_told and time.monotonic() - start > SILENT_WAIT:
                warn("The Dask cluster has no workers, or all have paused for lack of memory; waiting.", RuntimeWarning)
                is_told = True
            time.sleep(0.2)
        return [address for address in sorted(threads) for _ in range(threads[address])]

    @contextmanager
    def suspected(self) -> Iterator[None]:
        """A task may fail on a worker that has only just joined, and then that is named."""
        try:
            yield
        except (InputError, CancelledError):
            raise
        except Exception:
            self._running()
            raise

    def _running(self) -> dict[str, int]:
        require_scheduler(self._client)
        found = self._client.scheduler_info(n_workers=-1)["workers"]
        if new := sorted(found.keys() - self._seen):
            answers = self._client.run(_probe(), workers=new, on_error="ignore")  # it may just have left
            for address, answer in answers.items():
                warn_of_other_build("A worker runs", _require_amala(f"the worker {address}", answer))
            self._seen.update(answers)
        return {address: own["nthreads"] for address, own in found.items() if own["status"] == "running"}


def _probe() -> Callable[[], tuple[bool, str]]:
    """A local function travels whole, so it runs where amala is not installed."""

    def probe() -> tuple[bool, str]:
        try:
            from amala._build import build

            return True, build()
        except ImportError as error:
            return False, str(error)

    return probe


def _require_amala(who: str, answer: tuple[bool, str]) -> str:
    if not answer[0]:
        raise InputError(f"{who} cannot import amala ({answer[1]}); install it there")
    return answer[1]
