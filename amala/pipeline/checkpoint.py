"""The file from which a fit goes on: a zip of one JSON header and .npy arrays, in named parts.

It is written and read one part at a time, so it may be larger than memory. Reading it runs no code.
"""

import json
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from amala._errors import InputError, reading
from amala.io.storage import atomic_path

FORMAT_VERSION = 1
_HEADER = "checkpoint.json"

Arrays = dict[str, np.ndarray]


def write_checkpoint(path: Path, header: Mapping[str, Any], parts: Iterable[tuple[str, Arrays]]) -> None:
    """What was at `path` stays until the last part is on disk."""
    with atomic_path(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        archive.writestr(_HEADER, json.dumps({"version": FORMAT_VERSION, **header}, indent=1))
        for part, arrays in parts:
            for name, array in arrays.items():
                with archive.open(f"{part}/{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


class CheckpointReader:
    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self._path, self._archive = path, archive
        if _HEADER not in archive.namelist():
            raise InputError(f"{path}: is not an amala checkpoint")
        with reading(path):
            self.header: dict[str, Any] = json.loads(archive.read(_HEADER))
        if self.header["version"] > FORMAT_VERSION:
            raise InputError(
                f"{path}: was written by a newer amala (format version {self.header['version']}, "
                f"and this one reads up to {FORMAT_VERSION}); upgrade amala"
            )
        self._names = defaultdict(list)
        for member in archive.namelist():
            part, _, name = member.rpartition("/")
            self._names[part].append(name.removesuffix(".npy"))

    def part(self, part: str) -> Arrays:
        arrays = {}
        for name in self._names[part]:
            with reading(self._path), self._archive.open(f"{part}/{name}.npy") as member:
                arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
        return arrays


@contextmanager
def read_checkpoint(path: Path) -> Iterator[CheckpointReader]:
    """Whatever the block finds missing or misshapen is blamed on the file."""
    with reading(path):
        archive = zipfile.ZipFile(path)
    with archive:
        try:
            yield CheckpointReader(path, archive)
        except InputError:
            raise
        except (KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
            raise InputError(f"{path}: is damaged ({type(error).__name__}: {error})") from error
