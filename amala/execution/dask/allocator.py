"""Dask has glibc hand freed memory back at once, so that every temporary array is faulted in anew."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's names for them
_USUAL_MMAP, _LARGEST_MMAP = 1 << 17, 1 << 25


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


@contextmanager
def reusing_memory() -> Iterator[None]:
    """With the thresholds that glibc would reach by itself, and afterwards with the worker's again."""
    trim, libc = os.environ.get("MALLOC_TRIM_THRESHOLD_", ""), _glibc()
    if libc is None or not trim.isdecimal() or int(trim) > _LARGEST_MMAP or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        yield
        return
    libc.mallopt(_MMAP_THRESHOLD, _LARGEST_MMAP)
    libc.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_MMAP)
    try:
        yield
    finally:
        libc.mallopt(_MMAP_THRESHOLD, _USUAL_MMAP)
        libc.mallopt(_TRIM_THRESHOLD, int(trim))
