"""Where one image is kept: a file, a DICOM series, a row of a stack, or an object in memory."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from amala._errors import reading
from amala.io.readers import arrays, formats
from amala.io.readers.stored import Stored, edition_of

if TYPE_CHECKING:
    from amala.io.readers.dicom import DicomFile

_SELF_CONTAINED = (".nii", ".nii.gz", ".mgz", ".png", ".jpg", ".jpeg")


@dataclass(frozen=True, eq=False)
class Entry:
    origin: str  # what messages call it
    stem: str  # what it pairs by, and what its outputs are named after
    path: Path | None = None  # absolute, so that it holds in a worker with another working folder
    content: Any = None  # an array or a nibabel image, which is read in place of the path
    slices: tuple["DicomFile", ...] = ()  # the files of a DICOM series, with the headers that grouped them
    member: str | None = None  # which array of an .npz file
    row: int | None = None  # which image of a stack
    # Headers already read, so that no file is parsed twice while it stays the same. They are not pickled.
    _headers: dict[tuple[int, ...], Stored] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of_file(cls, path: Path) -> "Entry":
        return cls(str(path), formats.split_name(path)[0], Path(os.path.abspath(path)))

    def __getstate__(self) -> dict:
        return {**self.__dict__, "_headers": {}}

    @property
    def has_own_name(self) -> bool:
        return self.path is not None and self.row is None

    def open(self, has_channels: bool = False) -> Stored:
        """Read the header. `has_channels` says so of an array, which has no header to say it."""
        with reading(self.origin):
            edition = edition_of(self.path) if self.path and self.content is None else ()
            if (key := (has_channels, *edition)) not in self._headers:
                self._headers[key] = self._read_header(has_channels)
        return self._headers[key]

    def _read_header(self, has_channels: bool) -> Stored:
        if isinstance(self.content, np.ndarray):
            return arrays.open_array(self.content, self.origin, has_channels)
        if self.content is not None:
            from amala.io.readers import nifti

            return nifti.open_object(self.content, self.origin)
        if self.slices:
            from amala.io.readers import dicom

            return dicom.open_series(self.slices, self.origin)
        assert self.path is not None
        if formats.reader_of(self.path) == "arrays":
            return arrays.open_part(self.path, self.member, self.row, self.origin, has_channels)
        return formats.open_file(self.path, self.origin)

    def file_digest(self) -> bytes | None:
        """A hash of the file's bytes where they hold the whole image: far quicker than decoding them."""
        if self.path is None or self.content is not None or self.slices:
            return None
        if formats.split_name(self.path)[1] not in _SELF_CONTAINED:
            return None
        with reading(self.origin), self.path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").digest()
