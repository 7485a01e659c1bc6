"""Where one image is kept: a file, a DICOM series, a row of a stack, or an object in memory."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from amala.imaging.failures import reading
from amala.imaging.readers import arrays, formats
from amala.imaging.readers.stored import Stored

_SELF_CONTAINED = (".nii", ".nii.gz", ".mgz", ".png", ".jpg", ".jpeg")


@dataclass(frozen=True, eq=False)
class Entry:
    origin: str  # what messages call it
    stem: str  # what it pairs by, and what its outputs are named after
    path: Path | None = None  # absolute, so that it holds in a worker with another working folder
    content: Any = None  # an array or a nibabel image, which is read in place of the path
    slices: tuple[Path, ...] = ()  # the files of a DICOM series
    member: str | None = None  # which array of an .npz file
    row: int | None = None  # which image of a stack
    # The header last read from the path, under the file's time and size then. It is not pickled.
    _headers: dict[tuple[int, int], Stored] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of_file(cls, path: Path) -> "Entry":
        return cls(str(path), formats.split_name(path)[0], Path(os.path.abspath(path)))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_headers": {}}

    @property
    def has_own_name(self) -> bool:
        return self.path is not None and self.row is None

    def open(self, has_channels: bool = False) -> Stored:
        """Read the header. `has_channels` says so of an array, which has no header to say it."""
        with reading(self.origin):
            if isinstance(self.content, np.ndarray):
                return arrays.open_array(self.content, self.origin, has_channels)
            if self.content is not None:
                from amala.imaging.readers import nifti

                return nifti.open_object(self.content, self.origin)
            assert self.path is not None
            if not self.slices and formats.reader_of(self.path) == "arrays":
                array = arrays.file_array(self.path, self.member)
                image = array if self.row is None else array[self.row]
                return arrays.open_array(image, self.origin, has_channels)
            status = self.path.stat()
            edition = (status.st_mtime_ns, status.st_size)
            if edition not in self._headers:
                self._headers[edition] = self._open_files(self.path)
            return self._headers[edition]

    def _open_files(self, path: Path) -> Stored:
        if not self.slices:
            return formats.open_file(path, self.origin)
        from amala.imaging.readers import dicom

        return dicom.open_series(self.slices, self.origin)

    def file_digest(self) -> bytes | None:
        """A hash of the file's bytes where they hold the whole image: far quicker than decoding them."""
        if self.path is None or self.content is not None or self.slices:
            return None
        if formats.split_name(self.path)[1] not in _SELF_CONTAINED:
            return None
        with reading(self.origin), self.path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").digest()
