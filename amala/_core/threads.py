"""How many threads a computation gets, and a map over them."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

from amala._core.machine import has_openmp
from amala._errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 4096
# Threads beyond the cores gain nothing, and OpenMP ends the process if it cannot start them all.
_ALWAYS_GRANTED = 16
_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def thread_count(n_jobs: int | None = None) -> int:
    """None means OMP_NUM_THREADS or else every core; -1 every core, -2 all but one, and so on."""
    name, asked = "the number of threads (n_jobs, --threads)", os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    if n_jobs is None and asked.strip().isdecimal() and int(asked) > 0:
        name, n_jobs = "OMP_NUM_THREADS", int(asked)
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"{name} must be a whole number other than 0, not {n_jobs!r}")
    if n_jobs is not None and abs(n_jobs) > MOST_THREADS:
        limit = f"at most {MOST_THREADS:,}" if n_jobs > 0 else f"at least {-MOST_THREADS:,}"
        raise InputError(f"{name} must be {limit}, got {n_jobs}; leave it out to use every core")
    # GNU OpenMP hangs in a forked child once the parent has used threads.
    if _forked or not has_openmp():
        return 1
    if n_jobs is not None and n_jobs > 0:
        return min(int(n_jobs), max(os.cpu_count() or 1, _ALWAYS_GRANTED))
    return max(_usable_cores() + 1 + (n_jobs or -1), 1)


def map_threads(function: Callable[[Item], Result], items: Iterable[Item], n_threads: int) -> list[Result]:
    """For work in NumPy or the core that is large enough to let go of the interpreter most of the time."""
    items = list(items)
    if n_threads == 1 or len(items) == 1:
        return list(map(function, items))
    pool = ThreadPoolExecutor(n_threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)  # so that an error or Ctrl-C does not wait for the queue


@cache
def _usable_cores() -> int:
    from joblib import cpu_count  # honours affinity and container limits

    return int(cpu_count())


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS's idle threads fight OpenMP's, and its sums depend on their number."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
