"""Values parked on disk by this process, for itself."""

import os
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from amala._errors import InputError
from amala.imaging.failures import describe


def cache_folder() -> str:
    return os.environ.get("AMALA_CACHE_DIR") or tempfile.gettempdir()


class Spool:
    """A list in a file without a name: nobody else opens it, and even a kill leaves nothing behind."""

    def __init__(self) -> None:
        self._ends = [0]
        with _caching():
            self._file = tempfile.TemporaryFile(dir=cache_folder())  # noqa: SIM115

    @classmethod
    def of(cls, values: Iterable[Any]) -> "Spool":
        spool = cls()
        try:
            for value in values:
                spool.append(value)
                del value  # or it would still be in memory while the next is made
        except BaseException:
            spool.close()
            raise
        return spool

    def append(self, value: Any) -> None:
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

    def close(self) -> None:
        with suppress(OSError):  # closing tries again to write what a full disk refused
            self._file.close()


@contextmanager
def _caching() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{cache_folder()}: cannot hold the fit's cache: {describe(error)}; "
            "set AMALA_CACHE_DIR to a folder with room"
        ) from error
