"""What runs on a worker, and the wrapping in which values travel."""

import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import cloudpickle
import numpy as np

from amala._core.threads import single_threaded_blas, thread_count, unbind_thread
from amala.execution.dask.allocator import reusing_memory
from amala.execution.population import fold


class Parcel:
    """Tells Dask a value's true size, and keeps it from looking inside.

    It travels as one string of bytes, so its arrays arrive aligned and writable, as they were sent.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple:
        return unpack, (pack(self.value),)

    def __sizeof__(self) -> int:
        return _array_bytes(self.value, set())


def pack(value: object) -> bytes:
    return bytes(cloudpickle.dumps(value, protocol=5))


def unpack(packed: bytes) -> Parcel:
    return Parcel(pickle.loads(packed))


def _array_bytes(value: object, seen: set[int]) -> int:
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    if hasattr(value, "__dataclass_fields__"):
        value = getattr(value, "__dict__", ())
    parts = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return sum(_array_bytes(part, seen) for part in parts)


class _SharedLimit:
    """BLAS and the allocator each have one setting for the process, so ours stay until the last task has ended."""

    def __init__(self) -> None:
        self._lock, self._limit, self._n_tasks = threading.Lock(), ExitStack(), 0

    @contextmanager
    def threads(self, n_jobs: int | None) -> Iterator[int]:
        """Yield a task's threads: one by default, since a worker runs a task for each of its own."""
        unbind_thread()
        with self._lock:
            if self._n_tasks == 0:
                self._limit.enter_context(single_threaded_blas())
                self._limit.enter_context(reusing_memory())
            self._n_tasks += 1
        try:
            yield thread_count(n_jobs or 1)
        finally:
            with self._lock:
                self._n_tasks -= 1
                if self._n_tasks == 0:
                    self._limit.close()


_LIMIT = _SharedLimit()


def load_block(recipe: Parcel, n_jobs: int | None) -> Parcel:
    with _LIMIT.threads(n_jobs) as n_threads:
        return Parcel(recipe.value.load(n_threads))


def run_task(block: Parcel, state: Parcel | None, task: Parcel, n_jobs: int | None) -> Parcel:
    with _LIMIT.threads(n_jobs) as n_threads:
        return Parcel(task.value(block.value, state and state.value, n_threads))


def take(outcome: Parcel, index: int) -> Parcel:
    """A task's new state (0) or its result (1)."""
    return Parcel(outcome.value[index])


def combine_results(results: Sequence[Parcel], combine: Callable[[Any, Any], Any]) -> Parcel:
    return Parcel(fold((result.value for result in results), combine))


def apply(function: Parcel, item: bytes, n_jobs: int | None) -> Parcel:
    with _LIMIT.threads(n_jobs) as n_threads:
        return Parcel(function.value(unpack(item).value, n_threads))
