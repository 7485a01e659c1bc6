"""The place for a run's results: it has it to itself, and replaces nothing unasked."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from amala._errors import InputError
from amala.io.storage import PARTIAL, PathLike, writing

LOCK_NAME = ".amala.lock"


@contextmanager
def locked_folder(path: PathLike) -> Iterator[Path]:
    """Create the folder if need be and keep other runs out. The system frees the lock of a killed run."""
    import filelock

    folder = Path(path)
    if os.path.isfile(folder):
        raise InputError(f"{folder}: is a file, where a folder for the results is needed")
    lock = filelock.FileLock(folder / LOCK_NAME, timeout=0)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(f"{folder}: another run is writing here; wait, or choose another folder") from None
    try:
        for leftover in folder.glob(PARTIAL + "*"):
            with suppress(OSError):
                leftover.unlink()
        yield folder
    finally:
        lock.release()


@contextmanager
def claimed_folder(path: PathLike, results: str, overwrite: bool) -> Iterator[Path]:
    """Lock a folder for a run whose files match the expression `results`.

    Once the run has succeeded, earlier results that it did not replace are removed, since they would pass for
    its own. If it fails before writing anything, a folder that was made for it is removed again.
    """
    is_new, pattern = not os.path.lexists(path), re.compile(results)
    with locked_folder(path) as folder:
        earlier = {file: _stamp(file) for file in sorted(folder.iterdir()) if pattern.fullmatch(file.name)}
        if earlier and not overwrite:
            raise _exists(next(iter(earlier)))
        try:
            yield folder
        except BaseException:
            if is_new and os.listdir(folder) == [LOCK_NAME]:
                with suppress(OSError):
                    (folder / LOCK_NAME).unlink()
                    folder.rmdir()
            raise
        for file, stamp in earlier.items():
            if file.is_file() and _stamp(file) == stamp:
                file.unlink()


def claim_file(path: PathLike, overwrite: bool) -> None:
    """Refuse now a file that could not be written at the end."""
    if os.path.isdir(path):
        raise InputError(f"{path}: is a folder, where the name of a file to write is needed")
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)
    with writing(Path(path)):
        tempfile.TemporaryFile(dir=Path(path).parent).close()


def _exists(path: PathLike) -> InputError:
    return InputError(f"{path}: exists already; write elsewhere, or replace it with --overwrite")


def _stamp(path: Path) -> tuple[int, int]:
    status = path.lstat()
    return status.st_ino, status.st_mtime_ns


def make_folder(output: object) -> Path:
    if not isinstance(output, str | os.PathLike):
        raise InputError(f"output is the path of a folder, not {output!r}")
    folder = Path(output).absolute()  # a worker has a working folder of its own
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder
