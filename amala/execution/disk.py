"""A population that is larger than memory: one block at a time comes from the disk."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from amala._arrays import Arrays, Storable
from amala._core.threads import Result
from amala._errors import InputError, describe
from amala._feedback import warn
from amala.execution.population import Recipe, Task, combine_in_tree

_FOR_LARGE_FILES = "/var/tmp"


def cache_folder() -> str:
    """The usual folder for temporary files is often in memory, and then the one for large ones is taken."""
    if given := os.environ.get("AMALA_CACHE_DIR"):
        return given
    return _on_disk(tempfile.gettempdir())


@cache
def _on_disk(usual: str) -> str:
    is_better = _is_in_memory(usual) and os.access(_FOR_LARGE_FILES, os.W_OK) and not _is_in_memory(_FOR_LARGE_FILES)
    return _FOR_LARGE_FILES if is_better else usual


def _is_in_memory(folder: str) -> bool:
    import psutil

    path, kinds = Path(folder).resolve(), {Path(own.mountpoint): own.fstype for own in psutil.disk_partitions(all=True)}
    return next((kinds[home] for home in (path, *path.parents) if home in kinds), "") in ("tmpfs", "ramfs")


class DiskList:
    """A list in a file without a name: nobody else opens it, and even a kill leaves nothing behind.

    The file lasts as long as something holds the list.
    """

    def __init__(self, values: Iterable[object] = ()) -> None:
        self._ends = [0]
        with _caching():
            self._file = tempfile.TemporaryFile(dir=cache_folder())  # noqa: SIM115
        weakref.finalize(self, _close, self._file)
        for value in values:
            self.append(value)
            del value  # or it would still be in memory while the next is made

    def append(self, value: object) -> None:
        with _caching():
            self._file.seek(self._ends[-1])
            pickle.dump(value, self._file, protocol=5)
            self._file.flush()
            self._ends.append(self._file.tell())

    def __len__(self) -> int:
        return len(self._ends) - 1

    def __getitem__(self, index: int) -> Any:
        self._file.seek(self._ends[index])
        return pickle.load(self._file)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # closing tries again to write what a full disk refused
        file.close()


@contextmanager
def _caching() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{cache_folder()}: cannot hold the fit's cache: {describe(error)}; "
            "set AMALA_CACHE_DIR to a folder with room"
        ) from error


class StreamedPopulation:
    """Each pass writes the states to a new list, so an interrupted pass spoils nothing."""

    def __init__(self, recipes: Sequence[Recipe], n_threads: int) -> None:
        if _is_in_memory(cache_folder()):
            cause = "is kept in memory, so a cache there saves none"
            warn(f"{cache_folder()}: {cause}; set AMALA_CACHE_DIR to a folder on a disk", RuntimeWarning)
        self._n_threads = n_threads
        self._blocks: list[Any] = []  # without their images
        self._images = DiskList(map(self._load, recipes))
        self._states: DiskList | None = None

    def reduce(self, task: Task[Result], combine: Callable[[Result, Result], Result]) -> Result:
        states = DiskList()

        def run(index: int) -> Result:
            block = replace(self._blocks[index], images=self._images[index])
            state, result = task(block, self._states[index] if self._states else None, self._n_threads)
            states.append(state)
            return result

        total = combine_in_tree(map(run, range(len(self._images))), len(self._images), combine)
        self._states = states
        return total

    def current(self) -> Iterator[Arrays]:
        return (state.to_arrays() for state in self._states or ())

    snapshot = current

    def restore(self, states: Iterable[Storable]) -> None:
        self._states = DiskList(states)

    def _load(self, recipe: Recipe) -> np.ndarray:
        block = recipe.load(self._n_threads)
        self._blocks.append(replace(block, images=None))  # type: ignore[type-var]
        return block.images
