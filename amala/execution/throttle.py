"""How often a copy of a fit is worth its time."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

LEAST_INTERVAL = 10.0  # seconds
MOST_SHARE = 0.03  # of the fit's time
BYTES_PER_SECOND = 2e8


class Throttle:
    """A copy is taken to cost what its size suggests, or what the last one took if that was more."""

    def __init__(self, n_bytes: float) -> None:
        self.cost = self._least_cost = n_bytes / BYTES_PER_SECOND
        self._last = time.monotonic()

    def is_due(self) -> bool:
        return time.monotonic() - self._last >= max(LEAST_INTERVAL, self.cost / MOST_SHARE)

    @contextmanager
    def copying(self) -> Iterator[None]:
        start = time.monotonic()
        yield
        self._last = time.monotonic()
        self.cost = max(self._last - start, self._least_cost)
