"""From what a user names (arrays, files, folders, list files, stacks) to one entry an image."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np

from amala._errors import InputError, reading
from amala.io.inputs import folders
from amala.io.inputs.entries import Entry
from amala.io.inputs.list_files import listed_paths
from amala.io.readers import arrays, formats

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage
    from numpy.typing import ArrayLike

ImageLike: TypeAlias = "str | os.PathLike[str] | ArrayLike | SpatialImage | Entry"
# One of those, which may stand for many images, or several. Among label maps and masks, None is a missing one.
Images: TypeAlias = "ImageLike | Iterable[ImageLike | None]"

_LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".lst", ".list", "")
_USUAL_MEMBERS = {"image": "images", "label map": "labels", "mask": "masks"}
_ARRAY_PART = re.compile(  # stack.npy[3], sets.npz:train, sets.npz:train[:20]
    r"(?P<file>.+\.npy|.+\.npz(?=:|\[))(?:(?<=z):(?P<member>.+?))?(?:\[(?P<rows>-?\d+|(-?\d+)?:(-?\d+)?)\])?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Lister:
    noun: str = "image"  # what messages call the things listed
    ndim: int | None = None  # the axes of one image, where the caller knows them
    has_channels: bool = False  # arrays have one more axis, at the end
    descend: bool = False  # take image files from subfolders too

    def entries(self, inputs: Any) -> list[Entry]:
        if is_path(inputs) or _is_nibabel(inputs):
            inputs = [inputs]
        if hasattr(inputs, "__array__") and np.asarray(inputs).dtype.kind not in "OUS":
            return self._in_stack(np.asanyarray(inputs))
        if not isinstance(inputs, Iterable) or isinstance(inputs, bytes | dict) or hasattr(inputs, "tocsr"):
            raise InputError(f"{self.noun}s must be an array, a path or a list, not a {type(inputs).__name__}")
        items = list(inputs)
        found: list[Entry] = []
        for item in items:
            if isinstance(item, str) and not item:
                raise InputError(f"the path of the {self.noun}s is empty")
            if is_path(item):
                found += self._at(Path(os.path.expanduser(item)), is_alone=len(items) == 1)
            else:
                found.append(self._in_memory(item, len(found)))
        halves = folders.second_halves(list({entry.path for entry in found if entry.path}))
        return folders.with_slices_joined([entry for entry in found if entry.path not in halves])

    def single(self, item: ImageLike, index: int = 0) -> Entry:
        """The one image that a path, an array or a nibabel image stands for."""
        found = self.entries(item) if is_path(item) else [self._in_memory(item, index)]
        if len(found) != 1:
            raise InputError(f"{item!s}: holds {len(found)} {self.noun}s, where one is needed")
        return found[0]

    def _in_memory(self, item: Any, index: int) -> Entry:
        if isinstance(item, Entry):
            return item
        origin, stem = f"{self.noun} {index}", f"image_{index:04d}"
        if _is_nibabel(item):
            if file := item.get_filename():
                return replace(Entry.of_file(Path(file)), content=item)
            return Entry(origin, stem, content=item)
        if type(item).__module__.partition(".")[0] in ("SimpleITK", "ants", "itk"):
            raise InputError(f"{origin}: give the path of its file, a nibabel image or an array")
        try:
            return Entry(origin, stem, content=item if np.ma.isMaskedArray(item) else np.asarray(item))
        except (ValueError, TypeError) as error:
            raise InputError(f"{origin}: is not an array, a path or a nibabel image") from error

    def _in_stack(self, stack: np.ndarray) -> list[Entry]:
        n_axes = stack.ndim - self.has_channels
        if n_axes == self.ndim:
            return [self._in_memory(stack, 0)]
        if n_axes < 3:
            raise InputError(
                f"the array of {self.noun}s has shape {stack.shape}, where (n, height, width) or "
                "(n, x, y, z) is needed; reshape flattened images, and put a single one in a list"
            )
        return [self._in_memory(image, index) for index, image in enumerate(stack)]

    def _at(self, path: Path, is_alone: bool, lists_allowed: bool = True) -> list[Entry]:
        with reading(path):
            if path.is_dir():
                return self._in_folder(path)
            if not os.path.exists(path):
                part = _ARRAY_PART.fullmatch(str(path))
                if part and os.path.isfile(part["file"]):
                    return self._in_array_file(Path(part["file"]), is_alone, part["member"], part["rows"])
                if matches := folders.matching(path):
                    return [entry for match in matches for entry in self._at(match, False, False)]
                raise InputError(f"{path}: no such file or folder")
            if not path.is_file():
                raise InputError(f"{path}: is a pipe or device, not a file")
            if formats.reader_of(path) or formats.is_dicom(path):
                return self._in_image_file(path, is_alone)
            if lists_allowed and path.suffix.lower() in _LIST_SUFFIXES:
                listed = listed_paths(path, self.noun)
                return [entry for each in listed for entry in self._at(each, len(listed) == 1, False)]
        raise InputError(f"{path}: is not a list file (.txt, .csv) or a known format: {formats.KNOWN_FORMATS}")

    def _in_array_file(
        self, path: Path, is_alone: bool, asked: str | None = None, rows: str | None = None
    ) -> list[Entry]:
        """Unless `rows` says, three axes are a stack in a file given alone, and else one volume."""
        with reading(path):
            member = None
            if path.suffix.lower() == ".npz":
                member = arrays.choose_member(path, asked, _USUAL_MEMBERS.get(self.noun, "images"))
            shape = arrays.file_header(path.absolute(), member).shape
        origin, stem = (f"{path}:{asked}", f"{path.stem}_{asked}") if asked else (str(path), path.stem)
        place = Path(os.path.abspath(path))
        if rows is None and len(shape) - self.has_channels <= (self.ndim or (2 if is_alone else 3)):
            return [Entry(origin, stem, place, member=member)]
        return [
            Entry(f"{origin}[{row}]", f"{stem}_{row:04d}", place, member=member, row=row)
            for row in _chosen_rows(rows or ":", shape, origin)
        ]

    def _in_folder(self, folder: Path) -> list[Entry]:
        """Image files in subfolders are not taken unasked: there, labels lie beside images."""
        files, files_below, series = folders.contents(folder)
        if self.descend:
            files += files_below
        is_alone = len(files) == 1 and not series
        found = [entry for file in files for entry in self._in_image_file(file, is_alone)] + series
        if not found and files_below:
            example = folder / files_below[0].relative_to(folder).parent
            raise InputError(f"{folder}: holds no {self.noun}s itself; name the folders that do, such as {example}")
        if not found:
            raise InputError(f"{folder}: holds no {self.noun}s in a known format: {formats.KNOWN_FORMATS}")
        return found

    def _in_image_file(self, path: Path, is_alone: bool) -> list[Entry]:
        is_array = formats.reader_of(path) == "arrays"
        return self._in_array_file(path, is_alone) if is_array else [Entry.of_file(path)]


def is_path(item: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(item, str | os.PathLike)


def is_one_folder(inputs: object) -> bool:
    items = inputs if isinstance(inputs, list | tuple) else [inputs]
    return len(items) == 1 and is_path(items[0]) and os.path.isdir(os.path.expanduser(items[0]))


def _chosen_rows(rows: str, shape: tuple[int, ...], name: str) -> range:
    """One index or a range of them, as Python counts."""
    if len(shape) < 3 or not all(shape):
        raise InputError(f"{name}: has shape {shape}, which is not that of a stack of images")
    ends = [int(end) if end else None for end in rows.split(":")]
    if len(ends) == 1:
        ends.append(int(rows) + 1 or None)
    if not (chosen := range(shape[0])[slice(*ends)]):
        raise InputError(f"{name}: holds images 0 to {shape[0] - 1}, so [{rows}] chooses none")
    return chosen


def _is_nibabel(item: object) -> bool:
    return hasattr(item, "dataobj") and hasattr(item, "affine")
