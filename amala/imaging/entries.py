"""Where one image is kept: a file, a DICOM series, a row of a stack, or an object in memory."""

import hashlib
from dataclasses import dataclass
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
            if self.slices:
                from amala.imaging.readers import dicom

                return dicom.open_series(self.slices, self.origin)
            assert self.path is not None
            if formats.reader_of(self.path) == "arrays":
                array = arrays.file_array(self.path, self.member)
                return arrays.open_array(
                    array if self.row is None else array[self.row], self.origin, has_channels
                )
            return formats.open_file(self.path, self.origin)

    def file_digest(self) -> bytes | None:
        """A hash of the file's bytes where they hold the whole image: far quicker than decoding them."""
        if self.path is None or self.content is not None or self.slices:
            return None
        if formats.split_name(self.path)[1] not in _SELF_CONTAINED:
            return None
        with reading(self.origin), self.path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").digest()
